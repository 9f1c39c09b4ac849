import { Message } from '../../core/wire/message.js'
import { channelNameOf, type PresenceUpdate, toChannelId, type WireMember } from '../../protocol/channels.js'
import { envelopeHead } from '../../protocol/envelope.js'
import { digestOf } from '../../support/digest.js'
import type { Subscription } from '../subscription.js'
import type { Presence } from './presence.js'
import { isAway, type MemberEntry, preferredOf } from './report.js'

/** How long a user may be away and not have left: five seconds, and the time for the news of their return to travel. */
export const GRACE = 5_300

/** How long the first list waits for the other nodes. One that has just died would keep it waiting for seconds. */
const FIRST_LIST_WAIT = 1_000

export const digest = (...parts: unknown[]): string => digestOf(JSON.stringify(parts), 16)

export const isOfTenant = (channelId: string, tenant: string | undefined): boolean =>
  channelId === toChannelId(channelNameOf(channelId), tenant)

export const isSameInfo = (one: unknown, other: unknown): boolean =>
  one === other || JSON.stringify(one) === JSON.stringify(other)

export const asAway = ([key, user, info, at]: MemberEntry): MemberEntry => [key, user, info, at, true]

const toWire = ([key, user, info]: MemberEntry): WireMember => [key, user, info]

/** Who is in one channel, put together from each node's members, and the subscribers here who are told of it. */
export class MemberList {
  readonly id: string
  /** This node's members, by key. */
  readonly own = new Map<string, MemberEntry>()
  /** The other nodes have said who they have. */
  isLoaded = false
  readonly #presence: Presence
  readonly #maxListed: number
  readonly #madeAt: number
  /** Each other node's members, as of one of its notes. */
  readonly #byPeer = new Map<string, { version: number, readonly entries: Map<string, MemberEntry> }>()
  /** The list as subscribers have it, and the keys that may differ from it. */
  readonly #shown = new Map<string, MemberEntry>()
  readonly #changed = new Set<string>()
  /** The subscribers who have the list and get changes to it, and those who wait for it. */
  readonly #informed = new Set<Subscription>()
  readonly #newcomers = new Set<Subscription>()

  constructor (presence: Presence, { id, declaration }: Subscription) {
    this.id = id
    this.#presence = presence
    this.#maxListed = declaration.maxListedMembers
    this.#madeAt = presence.now
  }

  /** One that is here already gets the whole list again. */
  watch (subscription: Subscription): void {
    this.unwatch(subscription)
    this.#newcomers.add(subscription)
  }

  unwatch (subscription: Subscription): void {
    this.#informed.delete(subscription)
    this.#newcomers.delete(subscription)
    this.#presence.busyLists.add(this)
  }

  setOwn (key: string, entry: MemberEntry | undefined): void {
    this.#set(this.own, key, entry)
    this.#presence.peers.ownChanged(this, key)
  }

  /** Applies a peer's note, unless an answer has already told of a later state. */
  amend (peer: string, version: number, present: readonly MemberEntry[] = [], gone: readonly string[] = []): void {
    let known = this.#byPeer.get(peer)
    if (known === undefined) this.#byPeer.set(peer, known = { version: -1, entries: new Map() })
    if (version <= known.version) return
    known.version = version
    for (const entry of present) this.#set(known.entries, entry[0], entry)
    for (const key of gone) this.#set(known.entries, key, undefined)
  }

  entriesOf (peer: string): Map<string, MemberEntry> {
    return this.#byPeer.get(peer)?.entries ?? new Map()
  }

  dropPeer (peer: string): void {
    const entries = this.entriesOf(peer)
    for (const key of entries.keys()) this.#set(entries, key, undefined)
    this.#byPeer.delete(peer)
  }

  markAway (peer: string): void {
    const entries = this.entriesOf(peer)
    for (const [key, entry] of entries) this.#set(entries, key, asAway(entry))
  }

  /** Drops the entries that other nodes keep for a user who is away from them. */
  dropAway (key: string): void {
    for (const { entries } of this.#byPeer.values()) if (isAway(entries.get(key))) this.#set(entries, key, undefined)
  }

  /** The highest `at` of a user's entries, this node's included; 0 if there is none. */
  latestAt (key: string): number {
    let latest = this.own.get(key)?.[3] ?? 0
    for (const { entries } of this.#byPeer.values()) latest = Math.max(latest, entries.get(key)?.[3] ?? 0)
    return latest
  }

  /** Sends the changes, then whole lists up to about `budget` bytes. Gives the bytes of those lists. */
  flush (budget: number): number {
    const { busyLists, lists } = this.#presence
    this.#sendChanges()
    const sent = this.#sendWholeLists(budget)
    // A list that has had its turn goes to the back.
    if (sent > 0 || this.#newcomers.size === 0) busyLists.delete(this)
    if (this.#newcomers.size + this.#changed.size > 0) busyLists.add(this)
    else if (this.#informed.size + this.own.size === 0 && lists.get(this.id) === this) lists.delete(this.id)
    return sent
  }

  #set (entries: Map<string, MemberEntry>, key: string, entry: MemberEntry | undefined): void {
    if (entry === undefined) entries.delete(key)
    else entries.set(key, entry)
    this.#changed.add(key)
    this.#presence.busyLists.add(this)
  }

  #sendChanges (): void {
    const before = this.#shown.size
    const joined: WireMember[] = []
    const left: string[] = []
    for (const key of this.#changed) {
      let entry = this.own.get(key)
      for (const { entries } of this.#byPeer.values()) entry = preferredOf(entry, entries.get(key))
      const shown = this.#shown.get(key)
      if (entry === undefined) {
        if (this.#shown.delete(key)) left.push(key)
      } else if (shown === undefined || !isSameInfo(shown[2], entry[2])) {
        this.#shown.set(key, entry)
        joined.push(toWire(entry))
      }
    }
    this.#changed.clear()
    if (this.#informed.size === 0 || joined.length + left.length === 0) return

    const count = this.#shown.size
    const isListed = count <= this.#maxListed
    if (isListed && before > this.#maxListed) {
      for (const subscription of this.#informed) this.watch(subscription)
    } else if (isListed || count !== before) {
      const message = this.#frame(isListed ? { count, joined, left } : { count })
      const time = Date.now()
      for (const { connection } of this.#informed) connection.write(message, time)
    }
  }

  #sendWholeLists (budget: number): number {
    const age = this.#presence.now - this.#madeAt
    if (this.#newcomers.size === 0 || budget <= 0 || (!this.isLoaded && age < FIRST_LIST_WAIT)) return 0
    const count = this.#shown.size
    const members = count <= this.#maxListed ? Array.from(this.#shown.values(), toWire) : undefined
    // A node that stopped before this list was made cannot say which of its users are still on their way back.
    const settling = Math.max(0, GRACE - age)
    const message = this.#frame(members ? { count, members, scope: digest(this.id), settling } : { count })
    const time = Date.now()
    let sent = 0
    for (const subscription of this.#newcomers) {
      if (sent >= budget) break
      this.#newcomers.delete(subscription)
      this.#informed.add(subscription)
      subscription.connection.write(message, time)
      sent += message.size
    }
    return sent
  }

  #frame (update: PresenceUpdate): Message {
    return new Message(envelopeHead({ c: channelNameOf(this.id), j: 1, m: 1 }) + JSON.stringify(update))
  }
}
