import type { FastifyInstance } from 'fastify'
import type { LiveConnection, SocketRoute } from '../core/connections/connection.js'
import type { Core } from '../core/core.js'
import type { Gatekeeper } from '../core/policy/gatekeeper.js'
import { JsonProtocol } from './json-protocol.js'
import { MessagePackProtocol } from './message-pack/protocol.js'
import type { HubProtocol } from './protocol.js'
import { type HubRecord, protocolError } from './records.js'
import type { Settings } from './settings.js'

interface Pingable {
  readonly connection: LiveConnection
  readonly protocol: HubProtocol | undefined
}

/** What one hub's connections on this node share. */
export class HubHost {
  readonly cluster: Core['cluster']
  readonly gatekeeper: Gatekeeper
  readonly counts: { messagesReceived: number }
  readonly shutdown: { readonly timeout: number, waitFor (task: Promise<unknown>): void }
  readonly settings: Settings
  readonly json: HubProtocol
  /** The socket's route, known at the end of the boot. */
  route!: SocketRoute
  /** By the name that a handshake gives. */
  readonly #protocols = new Map<string, HubProtocol>()
  readonly #sessions = new Set<Pingable>()
  #pingTimer: NodeJS.Timeout | undefined

  constructor ({ cluster, gatekeeper, monitor, shutdown }: Core, settings: Settings) {
    this.cluster = cluster
    this.gatekeeper = gatekeeper
    this.counts = monitor.counts
    this.shutdown = shutdown
    this.settings = settings
    this.json = new JsonProtocol(settings.json, settings.limits.maxDepth)
    this.#protocols.set('json', this.json)
  }

  /** Runs at the end of the boot, when every policy and shared schema is known. */
  async compile (app: FastifyInstance, route: SocketRoute): Promise<void> {
    const { methods, messagePack, limits } = this.settings
    this.route = route
    methods.compile(app, this.gatekeeper, route.url)
    if (messagePack) this.#protocols.set('messagepack', await MessagePackProtocol.load(limits.maxDepth, `hub ${route.url}.messagePack`))
  }

  /** Reads a handshake request. Version 2 differs only by stateful reconnect, which negotiate never grants. */
  protocolFor ({ protocol: name, version }: HubRecord): HubProtocol {
    if (typeof name !== 'string') protocolError('the first record must be a handshake request')
    const protocol = this.#protocols.get(name.toLowerCase())
    if (protocol === undefined) protocolError(`this hub speaks only the "${[...this.#protocols.keys()].join('" or "')}" protocol`)
    if (version !== 1 && version !== 2) protocolError(`this hub speaks only versions 1 and 2 of the "${name.toLowerCase()}" protocol`)
    return protocol
  }

  /** Clients do not count WebSocket pings, so one timer sends all of them the protocol's own. */
  keepAlive (session: Pingable): void {
    this.#sessions.add(session)
    this.#pingTimer ??= setInterval(() => {
      for (const { connection, protocol } of this.#sessions) connection.writeControl(protocol!.ping)
    }, this.settings.keepAliveInterval).unref()
  }

  forget (session: Pingable): void {
    if (!this.#sessions.delete(session) || this.#sessions.size > 0) return
    clearInterval(this.#pingTimer)
    this.#pingTimer = undefined
  }
}
