import type { HeartbeatOptions, WsAuthOptions } from '../types/options.js'
import {
  expectFunctionIfGiven, expectKeys, expectOption, isDuration, isDurationOrZero, isName, isRecord
} from './support/expect.js'

const OPTION_NAMES: ReadonlyArray<keyof WsAuthOptions> = [
  'jwt', 'jwtNamespace', 'issuers', 'schemes', 'websocket', 'tokenFrom', 'claims', 'requiredClaims', 'transformClaims',
  'isolate', 'maxTokenLifetime', 'policies', 'resolvePolicy', 'defaultPolicy', 'origins', 'heartbeat', 'limits',
  'coalesce', 'shutdownTimeout', 'broker', 'resume'
]

/** Fastify hands its own `register` options to every plugin, and ignores them for one with no scope of its own. */
const REGISTER_OPTIONS = ['prefix', 'logLevel', 'logSerializers']

/** Checks the shape of the top level. Each part checks the inside of its own option. */
export function checkOptions (options: WsAuthOptions): void {
  for (const name of REGISTER_OPTIONS) {
    expectOption(!(name in options), name,
      'be given to a plugin that wraps fastify-ws-auth and its routes: here it has no effect')
  }
  expectOption(!('fallback' in options), 'fallback', 'be left out; call addFallback(app) of fastify-ws-auth/fallback')
  expectKeys(options, '', OPTION_NAMES)

  const expectIfGiven = (name: keyof WsAuthOptions, holds: (value: unknown) => boolean, mend: string): void => {
    expectOption(options[name] === undefined || holds(options[name]), name, mend)
  }
  for (const name of ['jwt', 'schemes', 'websocket', 'policies'] as const) expectIfGiven(name, isRecord, 'be an object')
  for (const name of ['transformClaims', 'resolvePolicy'] as const) expectFunctionIfGiven(options[name], name)
  expectIfGiven('jwtNamespace', isName, 'be the namespace of one of the app\'s @fastify/jwt instances')
  expectIfGiven('issuers', Array.isArray, 'be an array of { issuer, audience }')
  expectIfGiven('shutdownTimeout', isDurationOrZero, 'be a number of milliseconds')
  expectIfGiven('broker', (value) => isRecord(value) && typeof value.connect === 'function',
    'be a broker, such as redisBroker(client) or postgresBroker(pool)')
}

export function readHeartbeat (heartbeat: WsAuthOptions['heartbeat'] = {}): Required<HeartbeatOptions> | undefined {
  if (heartbeat === false) return undefined
  expectKeys(heartbeat, 'heartbeat', ['interval', 'timeout'])
  const { interval = 25_000, timeout = 20_000 } = heartbeat
  for (const [name, value] of Object.entries({ interval, timeout })) {
    expectOption(isDuration(value), `heartbeat.${name}`,
      'be a positive number of milliseconds; heartbeat: false turns pings off')
  }
  return { interval, timeout }
}
