import { format } from 'node:util'
import type { Broker, BrokerSender } from '../../types/broker.js'
import type { EmitterOptions } from '../../types/emitter.js'
import { BUILT_IN_KEYS, Targeting } from '../core/groups/targeting.js'
import { groupKeysOf } from '../core/identity/identifier.js'
import { expectKeys, expectOption, isListOf, isName, isRecord } from '../support/expect.js'

type Log = BrokerSender['log']

interface Settings {
  readonly broker: Required<Pick<Broker, 'connectSender'>>
  readonly targeting: Targeting
  readonly log: Log
}

/** Takes what a pino logger takes: perhaps an object of fields, then a message and its values. */
function warn (...args: unknown[]): void {
  const fields = isRecord(args[0]) ? format(args.shift()) : undefined
  process.emitWarning(format(...args), { code: 'FST_WS_AUTH_EMITTER', detail: fields })
}

const PROCESS_WARNINGS: Log = { info () {}, warn, error: warn }

export function readSettings (options: EmitterOptions): Settings {
  expectKeys(options, '', ['broker', 'keys', 'isolate', 'log'])
  const { broker, keys = [], log = PROCESS_WARNINGS } = options
  expectOption(typeof broker?.connect === 'function', 'broker', 'be the broker of the app\'s nodes, such as redisBroker(client)')
  expectOption(typeof broker.connectSender === 'function', 'broker', 'have the method connectSender, which an emitter needs')
  expectOption(isListOf(keys, isName) && !keys.some((key) => BUILT_IN_KEYS.includes(key) || key in Object.prototype), 'keys', 'list keys of the app\'s "claims", such as [\'tenant\']')
  expectOption((['info', 'warn', 'error'] as const).every((level) => typeof log?.[level] === 'function'), 'log', 'be a logger with info, warn and error')
  return { broker: broker as Settings['broker'], targeting: Targeting.of([...groupKeysOf([]), ...keys], options, 'keys: [\'tenant\']'), log }
}
