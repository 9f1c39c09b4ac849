// A hub's options, and what its connections on this node share.
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { HubOptions } from '../../types/hub.js'
import { DEFAULT_CALL_LIMITS, MethodTable, readCallLimits } from '../calls/methods.js'
import type { LiveConnection, SocketRoute } from '../core/connections/connection.js'
import type { Core } from '../core/core.js'
import { expectFunctionIfGiven, expectKeys, expectOption, isDuration } from '../support/expect.js'
import { DEFAULT_LIMITS, expectInt32Limit, readLimits } from '../support/limits.js'
import { JsonProtocol } from './json.js'
import { loadMessagePack } from './message-pack.js'
import { type HubProtocol, protocolOf } from './protocol.js'

/** By default a message may hold this many records of the largest size, up to `LARGEST_DEFAULT_BATCH` in all. */
const RECORDS_PER_BATCH = 64
const LARGEST_DEFAULT_BATCH = 8 * 1024 * 1024

const OPTIONS = [
  'policy', 'methods', 'around', 'messagePack', 'json', 'onConnected', 'onDisconnected', 'keepAliveInterval',
  'clientResultTimeout', 'limits'
]

type Settings = Readonly<ReturnType<typeof readSettings>>

export function readSettings (url: string, options: HubOptions) {
  const isPath = typeof url === 'string' && /^\/[^*?]*$/.test(url)
  expectOption(isPath, 'url', 'be a hub\'s path, such as \'/chat\', with no wildcard or optional parameter')
  const hub = `hub ${url}`
  expectKeys(options, hub, OPTIONS)
  const { messagePack = false, json = {}, onConnected, onDisconnected } = options
  const { keepAliveInterval = 15_000, clientResultTimeout = 10_000, limits = {} } = options
  expectOption(typeof messagePack === 'boolean', `${hub}.messagePack`, 'be true or false')
  expectKeys(json, `${hub}.json`, ['replacer', 'reviver'])
  const callbacks = { onConnected, onDisconnected, 'json.replacer': json.replacer, 'json.reviver': json.reviver }
  for (const [name, value] of Object.entries(callbacks)) expectFunctionIfGiven(value, `${hub}.${name}`)
  for (const [name, value] of Object.entries({ keepAliveInterval, clientResultTimeout })) {
    expectOption(isDuration(value), `${hub}.${name}`, 'be a positive number of milliseconds')
  }

  expectKeys(limits, `${hub}.limits`, [...Object.keys({ ...DEFAULT_CALL_LIMITS, ...DEFAULT_LIMITS }), 'maxBatchBytes'])
  const { maxBatchBytes } = limits
  if (maxBatchBytes !== undefined) expectInt32Limit(maxBatchBytes, `${hub}.limits.maxBatchBytes`)
  const among = (known: object): object => Object.fromEntries(Object.entries(limits).filter(([name]) => name in known))
  return {
    // A policy that is there but undefined fails at boot: skipping it could widen access.
    routeOptions: 'policy' in options ? { policy: options.policy } : {},
    callLimits: readCallLimits(among(DEFAULT_CALL_LIMITS), `${hub}.limits`),
    routeLimits: readLimits(among(DEFAULT_LIMITS), `${hub}.limits`),
    methods: new MethodTable(options, hub, { calledWith: 'invoke() or send()', ignoreCase: true, uploads: true }),
    maxBatchBytes,
    messagePack,
    json,
    onConnected,
    onDisconnected,
    keepAliveInterval,
    clientResultTimeout
  }
}

/** The transports over plain HTTP, which the fallback adds. */
interface HttpTransports {
  /** Gives what negotiate lists for them. */
  offer (request: FastifyRequest, reply: FastifyReply): object[]
  /** Takes a plain GET whose caller has passed the hub's policy. */
  serve (request: FastifyRequest, reply: FastifyReply): Promise<void>
  carries (connection: LiveConnection): boolean
}

export class HubHost {
  readonly core: Core
  readonly settings: Settings
  /** By the name that a handshake gives. */
  readonly protocols = new Map<string, HubProtocol>()
  /** The socket's route, known at the end of the boot. */
  route!: SocketRoute
  http: HttpTransports | undefined
  #pingTimer: NodeJS.Timeout | undefined

  constructor (core: Core, settings: Settings) {
    this.core = core
    this.settings = settings
    this.protocols.set('json', new JsonProtocol(settings.json, settings.callLimits.maxDepth))
  }

  get transferFormats (): string[] {
    return this.settings.messagePack ? ['Text', 'Binary'] : ['Text']
  }

  /** Runs at the end of the boot, when every policy and shared schema is known. */
  async compile (app: FastifyInstance, route: SocketRoute): Promise<void> {
    const { methods, messagePack, callLimits: { maxDepth } } = this.settings
    this.route = route
    methods.compile(app, this.core.gatekeeper, route.url)
    if (messagePack) this.protocols.set('messagepack', await loadMessagePack(maxDepth, `hub ${route.url}.messagePack`))
  }

  /** The largest WebSocket message. ws gathers a message whole, so the default follows limits that the app lowered. */
  batchLimit (maxPayload: number, limitOfWs: number | undefined): number {
    const byDefault = Math.min(RECORDS_PER_BATCH * maxPayload, LARGEST_DEFAULT_BATCH, limitOfWs || Infinity)
    return Math.max(maxPayload, this.settings.maxBatchBytes ?? byDefault)
  }

  /** Clients do not count WebSocket pings, so one timer sends the protocol's own for as long as there are any. */
  keepAlive (): void {
    this.#pingTimer ??= setInterval(() => {
      const connections = this.core.cluster.node.select({ to: 'all', hub: this.route.url })
      for (const connection of connections) {
        const protocol = protocolOf(connection)
        if (protocol !== undefined) connection.writeControl(protocol.ping)
      }
      if (connections.length > 0) return
      clearInterval(this.#pingTimer)
      this.#pingTimer = undefined
    }, this.settings.keepAliveInterval).unref()
  }
}
