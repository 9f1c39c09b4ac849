import { hash } from 'node:crypto'
import { Message } from '../../core/wire/message.js'
import { channelNameOf, type PresenceUpdate, toChannelId, type WireMember } from '../../protocol/channels.js'
import { envelopeHead } from '../../protocol/envelope.js'
import type { Subscription } from '../subscription.js'
import type { Entry } from './reports.js'
import { Roster } from './roster.js'

/** How long a user may be away and not have left: five seconds, and the time for the news of their return to travel. */
export const GRACE = 5_300

/** How long the first list waits for the other nodes. One that has just died would keep it waiting for seconds. */
const PATIENCE = 1_000

export const digest = (...parts: unknown[]): string => hash('sha256', JSON.stringify(parts), 'base64url').slice(0, 16)

export const isOfTenant = (channelId: string, tenant: string | undefined): boolean => {
  return channelId === toChannelId(channelNameOf(channelId), tenant)
}

const toWire = ([key, user, info]: Entry): WireMember => [key, user, info]

/** One channel's presence on this node: who is there, and the subscribers who are told. */
export class Room {
  readonly id: string
  readonly roster = new Roster()
  /** The other nodes have said who they have. */
  loaded = false
  readonly #maxListed: number
  readonly #madeAt: number
  /** Those who have the list, and get changes to it. */
  readonly #informed = new Set<Subscription>()
  readonly #newcomers = new Set<Subscription>()

  constructor (id: string, maxListed: number, now: number) {
    this.id = id
    this.#maxListed = maxListed
    this.#madeAt = now
  }

  get isEmpty (): boolean {
    return this.#informed.size + this.#newcomers.size + this.roster.own.size === 0
  }

  get hasNewcomers (): boolean {
    return this.#newcomers.size > 0
  }

  /** One that is here already gets the whole list again. */
  watch (subscription: Subscription): void {
    this.#informed.delete(subscription)
    this.#newcomers.add(subscription)
  }

  unwatch (subscription: Subscription): void {
    this.#informed.delete(subscription)
    this.#newcomers.delete(subscription)
  }

  announceChanges (): void {
    const before = this.roster.shown.size
    const { joined, left } = this.roster.settle()
    const count = this.roster.shown.size
    if (this.#informed.size === 0 || joined.length + left.length === 0) return
    if (count <= this.#maxListed && before > this.#maxListed) {
      for (const subscription of this.#informed) this.watch(subscription)
    } else if (count <= this.#maxListed || count !== before) {
      const message = this.#frame(count > this.#maxListed ? { count } : { count, joined: joined.map(toWire), left })
      const time = Date.now()
      for (const { connection } of this.#informed) connection.write(message, time)
    }
  }

  /** Gives newcomers the list until about `budget` bytes are on their way, and says how many are. */
  greet (now: number, budget: number): number {
    if (!this.hasNewcomers || budget <= 0 || (!this.loaded && now - this.#madeAt < PATIENCE)) return 0
    const { shown } = this.roster
    const count = shown.size
    // A node that left before this room was made took its word on users who are still on their way back.
    const settling = Math.max(0, this.#madeAt + GRACE - now)
    const message = this.#frame(count > this.#maxListed ? { count } : { count, members: Array.from(shown.values(), toWire), scope: digest(this.id), settling })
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
