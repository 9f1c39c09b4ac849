import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Place, Revocation } from '../../../types/broker.js'
import type { LiveConnection } from '../connections/connection.js'
import type { Monitor } from '../connections/monitor.js'
import { Parcel } from '../connections/parcel.js'
import { type Registry, REVOCATION_KEYS } from '../connections/registry.js'
import { channelIdOf, channelNameOf } from '../groups/channel-key.js'
import type { GroupIndex } from '../groups/group-index.js'
import type { Selector } from '../groups/selector.js'
import { covers, reachesIssuer, type Revocations, subjectNamesOf, subjectOf } from '../identity/revocations.js'
import { CloseCode } from '../../protocol/close-codes.js'
import type { Resumer } from '../../resume/resumer.js'
import type { Message } from '../wire/message.js'
import { Departed } from './departed.js'
import { deliverEvent } from './hub-delivery.js'
import type { PresenceExchange } from './presence-exchange.js'

/** Reauthorizations under way per call: each may be a database query, and each has its own deadline. */
const REAUTHORIZE_AT_ONCE = 64
/** After this many each, they let the event loop run: policies that wait for nothing would else all run in one turn. */
const REAUTHORIZE_IN_A_ROW = 4

/** Acts on those of this process's connections that a selector or a revocation names. */
export class LocalNode {
  /** Set once a channel has presence. */
  presence: PresenceExchange | undefined
  readonly resumer: Resumer | undefined
  readonly departed = new Departed()
  readonly #registry: Registry<LiveConnection>
  readonly #index: GroupIndex<LiveConnection>
  readonly #revocations: Revocations
  readonly #monitor: Monitor

  constructor (registry: Registry<LiveConnection>, revocations: Revocations, monitor: Monitor, resumer?: Resumer) {
    this.resumer = resumer
    this.#registry = registry
    this.#index = registry.index
    this.#revocations = revocations
    this.#monitor = monitor
  }

  /** The open connections that a selector names, with none whose token has expired. */
  select (selector: Selector): LiveConnection[] {
    const now = Date.now()
    return this.#find(selector).filter((connection) => connection.open && !connection.expireIfDue(now))
  }

  /** A raw send reaches no hub, and a hub's send no other connection. With no `place`, this node has just sent it. */
  deliver (selector: Selector, message: Message, place?: Place): void {
    const kept = this.resumer?.keep(selector, message, place)
    const now = Date.now()
    const { hub } = selector
    const channel = channelIdOf(selector)
    let sent = 0
    if (hub !== undefined) {
      sent = deliverEvent(this.#find(selector), message, selector.details, now)
    } else if (channel === undefined) {
      for (const connection of this.#find(selector)) {
        if (connection.route.hub !== undefined) continue
        if (kept === undefined || connection.trail === undefined ? connection.deliver(message, now) : connection.trail.offer(kept, now)) sent++
      }
    } else {
      const parcel = kept?.parcel ?? new Parcel(message, { c: channelNameOf(channel), j: selector.json && 1 })
      for (const connection of this.#find(selector)) {
        if (!(kept && connection.trail?.hasHadIn(channel, kept)) && connection.deliverToChannel(channel, parcel, selector, now)) sent++
      }
    }
    this.#monitor.counts.messagesSent += sent
  }

  revoke (revocation: Revocation): void {
    if (!this.#revocations.add(revocation)) return
    this.presence?.revoked(revocation)
    for (const connection of this.#namedBy(revocation)) {
      if (!this.#revocations.reachesTenant(revocation, connection)) continue
      // An issuer whose clock runs ahead dates its tokens after the revocation. An open connection proves them older.
      const wasOpen = connection.connectedAt <= revocation.at && reachesIssuer(revocation, connection)
      if (wasOpen || covers(revocation, connection)) connection.close(CloseCode.Unauthorized, 'token revoked')
    }
  }

  #namedBy (revocation: Revocation): LiveConnection[] {
    const { kind, value } = revocation
    const sub = subjectOf(revocation)
    if (sub !== undefined) return [...this.#registry.withSubject(sub), ...this.departed].filter((connection) => subjectNamesOf(connection).includes(value))
    const key = REVOCATION_KEYS[kind]
    return [...this.#index.find([[key, [value]]]), ...[...this.departed].filter((connection) => [...connection.valuesOf(key)].includes(value))]
  }

  revocations (): Iterable<Revocation> {
    return this.#revocations
  }

  /** `connections` are what the selector has found. */
  async reauthorize (selector: Selector, connections: readonly LiveConnection[]): Promise<void> {
    this.#registry.noteReauthorize(selector, connections)
    // A connection that has closed cannot be judged again.
    this.departed.shutOut(selector)
    const queue = connections.values()
    const work = async (): Promise<void> => {
      let done = 0
      for (const connection of queue) {
        if (connection.open) await connection.renewal.reauthorize()
        else connection.close()
        if (++done % REAUTHORIZE_IN_A_ROW === 0) await nextTurn()
      }
    }
    await Promise.all(Array.from({ length: Math.min(REAUTHORIZE_AT_ONCE, connections.length) }, work))
  }

  #find ({ to, except, hub }: Selector): LiveConnection[] {
    let found: LiveConnection[]
    if (hub !== undefined && to.length > 0) found = this.#index.find(to === 'all' ? [['route', [hub]]] : [...to, ['route', [hub]]])
    else found = to === 'all' ? this.#index.everyMember('connection') : this.#index.find(to)
    if (hub !== undefined) found = found.filter(({ route }) => route.hub === hub)
    for (const clauses of except ?? []) {
      const isExcepted = this.#index.matcher(clauses)
      found = found.filter((connection) => !isExcepted(connection))
    }
    return found
  }
}
