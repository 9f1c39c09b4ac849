import type { Core } from '../../core/core.js'
import type { Credential } from '../../core/identity/credential.js'
import type { Cluster } from '../../core/node/selection.js'
import { detached, withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { logThrown } from '../../support/failure.js'
import type { Subscription } from '../subscription.js'
import { KeptSeats } from './kept-seats.js'
import { Peers, type Rooms } from './peers.js'
import { asAway, type Entry } from './reports.js'
import { digest, GRACE, Room } from './room.js'
import { isSameInfo } from './roster.js'

/** Changes are batched, and leave this often. */
const TICK = 100

const MAX_INFO_BYTES = 1024

/** Of whole lists, per tick. A crowd that arrives at once gets its lists over several ticks. */
const GREETING_BYTES = 8 * 1024 * 1024

/** One user's place in one room on this node, shared by their connections. */
interface Seat {
  readonly room: Room
  readonly key: string
  /** What each subscription gave last, and for which token. The latest comes last. Empty while the seat is only kept. */
  readonly infos: Map<Subscription, { readonly entry: Entry, readonly credential: Credential }>
}

/** Who is in which channel. It has a timer only while this node has somebody in one, or news for the others. */
export class Presence implements Rooms {
  readonly byId = new Map<string, Room>()
  /** Milliseconds on a clock that neither a freeze nor a change of the date can move far. */
  now = 0
  readonly #log: Cluster['log']
  readonly peers: Peers
  /** By channel and key. */
  readonly #seats = new Map<string, Seat>()
  readonly #kept: KeptSeats<Seat>
  readonly #seatOf = new Map<Subscription, Seat>()
  readonly #busy = new Set<Room>()
  #timer: NodeJS.Timeout | undefined
  #tickedAt = 0

  constructor ({ cluster, gatekeeper, registry }: Pick<Core, 'cluster' | 'gatekeeper' | 'registry'>) {
    this.#log = cluster.log
    this.#kept = new KeptSeats({ gatekeeper, registry }, {
      vacate: (seat) => this.#vacate(seat),
      expel: ({ room, key }) => this.#expel(room.id, key)
    })
    this.peers = new Peers(cluster, this)
  }

  /** What the others will see of the subscriber; `undefined` for one who is no member. */
  async infoOf ({ connection: { identity }, declaration: { presence } }: Subscription): Promise<unknown> {
    if (presence === undefined || identity.user === undefined) return undefined
    const json = JSON.stringify(await presence(identity)) ?? 'null'
    if (Buffer.byteLength(json) > MAX_INFO_BYTES) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED(`of ${MAX_INFO_BYTES} bytes of presence info`)
    return JSON.parse(json)
  }

  enter (subscription: Subscription, info: unknown): void {
    const { id, declaration, connection: { identity } } = subscription
    if (declaration.presence === undefined) return
    const room = this.byId.get(id) ?? this.#makeRoom(id, declaration.maxListedMembers)
    room.watch(subscription)
    this.changed(room)
    if (identity.user === undefined) return
    const key = digest(identity.issuer, identity.user)
    const seat = this.#seats.get(key + id) ?? { room, key, infos: new Map() }
    this.#seats.set(key + id, seat)
    this.#kept.delete(seat)
    this.#seatOf.set(subscription, seat)
    this.#offer(seat, subscription, info)
  }

  /** The info follows the identity. If it cannot be made, the old info stays. */
  identityChanged (subscription: Subscription): void {
    const seat = this.#seatOf.get(subscription)
    if (seat === undefined) return
    const { connection } = subscription
    const { identity } = connection
    withDeadline(connection.limits.handshakeTimeout, () => this.infoOf(subscription)).then((info) => {
      if (connection.identity === identity && !subscription.hasEnded()) this.#offer(seat, subscription, info)
    }, (err: unknown) => logThrown(this.#log, err, 'presence failed for a new identity; the old info stays'))
  }

  leave (subscription: Subscription, isExpelled: boolean): void {
    const { id, declaration, connection: { identity: { issuer, user } } } = subscription
    if (declaration.presence === undefined) return
    const room = this.byId.get(id)
    if (room !== undefined) {
      room.unwatch(subscription)
      this.changed(room)
      this.#release(subscription)
    }
    if (!isExpelled || user === undefined) return
    // One who is refused on the way back has no seat here, and perhaps no room, but another node may keep a seat.
    this.#expel(id, digest(issuer, user))
    this.#startTicking()
  }

  dropAway (channelId: string, key: string): void {
    const room = this.byId.get(channelId)
    if (room === undefined) return
    const seat = this.#seats.get(key + channelId)
    if (seat?.infos.size === 0) this.#vacate(seat)
    room.roster.dropAway(key)
    this.changed(room)
  }

  loaded (room: Room): void {
    room.loaded = true
    for (const key of room.roster.own.keys()) {
      // A date in the future is from a clock that is ahead. What was given here could not take it into account.
      if (room.roster.latestAt(key) <= Date.now()) continue
      const seat = this.#seats.get(key + room.id)!
      for (const [subscription, { entry }] of [...seat.infos]) this.#show(seat, subscription, entry[2])
    }
  }

  changed (room: Room): void {
    this.#busy.add(room)
  }

  close (): void {
    clearInterval(this.#timer)
    this.peers.sayGoodbye()
    this.byId.clear()
  }

  #makeRoom (id: string, maxListed: number): Room {
    const room = new Room(id, maxListed, this.now)
    this.byId.set(id, room)
    this.peers.want(room)
    this.#startTicking()
    return room
  }

  #startTicking (): void {
    if (this.#timer !== undefined) return
    this.#tickedAt = Date.now()
    this.#timer = detached(() => setInterval(() => this.#tick(), TICK).unref())
  }

  /** The same info for the same token, as after a `reauthorize`, is no news and must not displace a later one. */
  #offer (seat: Seat, subscription: Subscription, info: unknown): void {
    const before = seat.infos.get(subscription)
    const isRepeat = before?.credential === subscription.connection.credential && isSameInfo(before.entry[2], info)
    if (!isRepeat) this.#show(seat, subscription, info)
  }

  #show (seat: Seat, subscription: Subscription, info: unknown): void {
    const { room, key, infos } = seat
    const { identity, credential } = subscription.connection
    // Later than all that this node has heard of the user, whatever the other nodes' clocks say.
    const entry: Entry = [key, identity.user!, info, Math.max(Date.now(), room.roster.latestAt(key) + 1)]
    infos.delete(subscription)
    infos.set(subscription, { entry, credential })
    this.#setOwn(seat, entry)
  }

  /** The seat falls back to the info of the user's other subscriptions here. With none left, it is kept for a while. */
  #release (subscription: Subscription): void {
    const seat = this.#seatOf.get(subscription)
    if (seat === undefined) return
    const { entry } = seat.infos.get(subscription)!
    this.#seatOf.delete(subscription)
    seat.infos.delete(subscription)
    if (seat.room.roster.own.get(seat.key) !== entry) return
    this.#setOwn(seat, [...seat.infos.values()].at(-1)?.entry ?? asAway(entry))
    if (seat.infos.size === 0) this.#kept.keep(seat, subscription, this.now + TICK + GRACE)
  }

  /** From now on, only a live subscription lists the user, on any node. */
  #expel (channelId: string, key: string): void {
    this.dropAway(channelId, key)
    this.peers.expelled(channelId, key)
  }

  #vacate (seat: Seat): void {
    this.#kept.delete(seat)
    this.#seats.delete(seat.key + seat.room.id)
    this.#setOwn(seat, undefined)
  }

  #setOwn ({ room, key }: Seat, entry: Entry | undefined): void {
    room.roster.setOwn(key, entry)
    this.peers.ownChanged(room, key)
    this.changed(room)
  }

  #tick (): void {
    const time = Date.now()
    this.now += Math.min(Math.max(time - this.#tickedAt, TICK), 10 * TICK)
    this.#tickedAt = time
    this.#kept.tick(this.now)
    this.peers.tick(this.#seats.size > 0)

    let budget = GREETING_BYTES
    for (const room of [...this.#busy]) {
      room.announceChanges()
      const sent = room.greet(this.now, budget)
      budget -= sent
      // One that has had its turn goes to the back.
      if (sent > 0 || !room.hasNewcomers) this.#busy.delete(room)
      if (room.hasNewcomers || room.roster.hasChanges) this.#busy.add(room)
      else if (room.isEmpty && this.byId.get(room.id) === room) this.byId.delete(room.id)
    }
    if (this.byId.size > 0) return
    clearInterval(this.#timer)
    this.#timer = undefined
  }
}
