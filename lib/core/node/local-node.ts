// A node applies each send, command and revocation to its own connections at once, here. A selection then hands it to
// the broker, which brings it to the same code on the other nodes. A single node is no special case.
import { randomUUID } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { FastifyBaseLogger } from 'fastify'
import type { BrokerNode, BrokerValue, Place, Revocation } from '../../../types/broker.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { expectArgument, isRecord } from '../../support/expect.js'
import type { LiveConnection } from '../connections/connection.js'
import { toRoomName } from '../connections/rooms.js'
import type { Core } from '../core.js'
import { namespaceOf, readSelector, type Selector, selects } from '../groups/selector.js'
import { covers, isRevocation, reachesIssuer, type Revocations, withTenant } from '../identity/revocations.js'
import type { Send } from '../plug-points.js'
import { checkClose } from '../wire/closing.js'
import { Message } from '../wire/message.js'

/** Reauthorizations under way per call: each may be a database query, and each has its own deadline. */
const REAUTHORIZE_AT_ONCE = 64
/** After this many each, they let the event loop run: policies that wait for nothing would all run in one turn. */
const REAUTHORIZE_IN_A_ROW = 4

/** `{ name, selector, ...arguments }`, perhaps from another node. */
export type Command = Readonly<Record<string, unknown>>

type NodeParts = Pick<Core, 'registry' | 'monitor' | 'features'> & { readonly revocations: Revocations }

/** Acts on those of this process's connections that a selector or a revocation names. */
export class LocalNode {
  readonly #parts: NodeParts

  constructor (parts: NodeParts) {
    this.#parts = parts
  }

  /** The open connections that a selector names, with none whose token has expired. */
  select (selector: Selector): LiveConnection[] {
    const now = Date.now()
    return this.#find(selector).filter((connection) => connection.isLive(now))
  }

  deliver (selector: Selector, message: Message, place?: Place): void {
    const { features, monitor } = this.#parts
    const send: Send = { selector, message, place, recipients: this.#find(selector), now: Date.now() }
    let sent: number | undefined
    for (const feature of features) sent ??= feature.onSend?.(send)
    if (sent === undefined) {
      sent = 0
      for (const connection of send.recipients) if (connection.deliver(message, send.now)) sent++
    }
    monitor.counts.messagesSent += sent
  }

  revoke (revocation: Revocation): void {
    const { revocations, registry, features } = this.#parts
    if (!revocations.add(revocation)) return
    for (const connection of registry.namedBy(revocation)) {
      if (!revocations.reachesTenant(revocation, connection)) continue
      // An issuer whose clock runs ahead dates its tokens after the revocation. An open connection proves them older.
      const wasOpen = connection.connectedAt <= revocation.at && reachesIssuer(revocation, connection)
      if (wasOpen || covers(revocation, connection)) connection.kick(CloseCode.Unauthorized, 'token revoked')
    }
    for (const feature of features) feature.onRevoke?.(revocation)
  }

  /** Stops hearing, and working for, the connections that have closed already. */
  kickFinishing (selector: Selector): void {
    for (const connection of this.#parts.registry.finishing) if (selects(selector, connection)) connection.kick()
  }

  /** Runs a command, and checks its arguments. It takes effect within the call. */
  run (command: Command): unknown {
    for (const feature of this.#parts.features) {
      const answer = feature.onCommand?.(command)
      if (answer !== undefined) return answer
    }
    const selector = readSelector(command.selector)
    const connections = this.select(selector)
    switch (command.name) {
      case 'count':
        return connections.length
      case 'list':
        return connections.map((connection) => connection.toJSON())
      case 'join': {
        const room = toRoomName(command.room)
        const full = connections.filter(({ rooms }) => !rooms.add(room))
        return full.length
      }
      case 'leave': {
        const room = toRoomName(command.room)
        for (const { rooms } of connections) rooms.leave(room)
        return null
      }
      case 'close':
        checkClose(command.code, command.reason)
        this.kickFinishing(selector)
        for (const connection of connections) connection.kick(command.code as number, command.reason as string)
        return null
      case 'reauthorize':
        return this.#reauthorize(selector, connections)
      // The stored name of a command for one session. The nodes that do not have it give `null`.
      case 'hub':
        return connections[0]?.session?.onCommand?.(command) ?? null
    }
    expectArgument(false, 'the broker carried a command that is not known')
  }

  /**
   * The face that this node shows to its broker. All that comes in is checked, so a bad entry cannot widen an audience.
   * `trustsTenants` says whether a revocation that comes now is sure not to have replaced another tenant's.
   */
  toBrokerNode (log: FastifyBaseLogger, trustsTenants: () => boolean): BrokerNode {
    let hasWarned = false
    return {
      id: randomUUID(),
      log,
      deliver: ({ selector, data }, place) => {
        expectArgument(typeof data === 'string' || data instanceof Uint8Array,
          'the broker carried a message that is neither text nor bytes')
        this.deliver(readSelector(selector), new Message(data), place)
      },
      answer: async (command) => {
        expectArgument(isRecord(command), 'the broker carried a command that is not known')
        return await this.run(command)
      },
      revoke: (revocation) => {
        expectArgument(isRevocation(revocation), 'the broker carried a revocation that cannot be read')
        const tenant = trustsTenants() ? revocation.tenant : undefined
        if (revocation.tenant && tenant === undefined && !hasWarned) {
          hasWarned = true
          log.warn('a tenant\'s stored revocations hold for every tenant here, since the broker lacks "storesTenants"')
        }
        this.revoke(withTenant(revocation, tenant))
      },
      revocations: () => this.#parts.revocations,
      missed: (cause, selector) => {
        // What was missed may have been a close or a revocation.
        if (selector === undefined) this.kickFinishing({ to: 'all' })
        // Another library's sockets take no messages from the broker.
        const connections = this.#audienceOf(selector).filter(({ route }) => route.protocol === undefined)
        if (connections.length > 0 || selector === undefined) {
          log.error({ connections: connections.length }, 'closing the connections that have missed messages: %s', cause)
        }
        const end = selector === undefined ? 'kick' : 'close'
        for (const connection of connections) connection[end](CloseCode.TryAgainLater, 'messages were missed')
      }
    }
  }

  /** Whom a message to `value` would reach, or everybody if that cannot be told. */
  #audienceOf (value: BrokerValue): LiveConnection[] {
    try {
      const selector = readSelector(value)
      return this.select(selector).filter((connection) => connection.isIn(namespaceOf(selector)))
    } catch {
      return this.select({ to: 'all' })
    }
  }

  async #reauthorize (selector: Selector, connections: readonly LiveConnection[]): Promise<null> {
    const { registry } = this.#parts
    registry.reauthorizeLog = registry.reauthorizeLog.append(selector, connections)
    // A connection that has closed cannot be judged again.
    this.kickFinishing(selector)
    const queue = connections.values()
    const work = async (): Promise<void> => {
      let done = 0
      for (const connection of queue) {
        if (connection.open) await connection.renewal.reauthorize()
        else connection.kick()
        if (++done % REAUTHORIZE_IN_A_ROW === 0) await nextTurn()
      }
    }
    await Promise.all(Array.from({ length: Math.min(REAUTHORIZE_AT_ONCE, connections.length) }, work))
    return null
  }

  #find (selector: Selector): LiveConnection[] {
    const { to, except = [] } = selector
    const { registry } = this.#parts
    const namespace = namespaceOf(selector)
    let found: LiveConnection[]
    if (namespace === undefined || to.length === 0) {
      found = to === 'all' ? registry.all() : registry.index.find(to)
    } else {
      // A namespace is its route's URL.
      const onRoute = registry.index.find([...to === 'all' ? [] : to, ['route', [namespace]]])
      found = onRoute.filter((connection) => connection.isIn(namespace))
    }
    for (const clauses of except) {
      const isExcepted = registry.index.matcher(clauses)
      found = found.filter((connection) => !isExcepted(connection))
    }
    return found
  }
}
