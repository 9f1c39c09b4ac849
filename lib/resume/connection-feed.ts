import type { Identity } from '../../types/identity.js'
import type { Envelope } from '../core/connections/envelope.js'
import { CloseCode } from '../protocol/close-codes.js'
import { groupsOf, holderOf } from './audience.js'
import { Feed } from './feed.js'
import type { Kept } from './journal.js'

declare module '../core/connections/connection.js' {
  interface LiveConnection {
    /** Set once its client has asked to be able to resume. */
    feed?: ConnectionFeed
  }
}

declare module '../core/plug-points.js' {
  interface Send {
    kept?: Kept
  }
}

// A route's handler may never settle. A verdict waits this long for it, and longer only while the rooms are not yet the old ones.
const HANDLER_WAIT = 1000
const LONGEST_HANDLER_WAIT = 5000

async function atMost (duration: number, work: Promise<unknown>): Promise<void> {
  let timer: NodeJS.Timeout | undefined
  await Promise.race([work, new Promise((resolve) => { timer = setTimeout(resolve, duration).unref() })])
  clearTimeout(timer)
}

/** A connection's own feed, which also keeps those of its channels. */
export class ConnectionFeed extends Feed {
  /** Set once the client has asked to resume, or for a first checkpoint. */
  hasAsked = false
  /** Until the route's handler has settled, the rooms that it joins are no change. */
  handler: Promise<unknown> | undefined
  slot = 0
  /** Renewals since the last regular one. */
  changes = 0
  #channels: Map<string, Feed> | undefined
  #held: { envelopes: Envelope[], bytes: number } | undefined = { envelopes: [], bytes: 0 }

  feeds (): Feed[] {
    return [this, ...this.#channels?.values() ?? []]
  }

  offer (kept: Kept, now: number): boolean {
    if (this.hasHad(kept)) return false
    const { connection } = this
    const held = this.#held
    if (held === undefined) return connection.write(kept.envelope.message, now)
    if (held.bytes > connection.limits.maxBufferedBytes) connection.exceed('maxBufferedBytes', CloseCode.TryAgainLater)
    else held.envelopes.push(kept.envelope)
    held.bytes += kept.envelope.message.size
    return connection.open
  }

  hasHadIn (channel: string, kept: Kept): boolean {
    return this.#channels?.get(channel)?.hasHad(kept) ?? false
  }

  /** Gives the channel's feed. Call it in the step in which the channel's messages start to be held back. */
  pauseChannel (id: string): Feed {
    const feed = this.#channels?.get(id) ?? new Feed(this.services, this.port, id)
    ;(this.#channels ??= new Map()).set(id, feed)
    feed.pause()
    return feed
  }

  leaveChannel (id: string, isBanned: boolean): void {
    this.#channels?.get(id)?.close(isBanned)
    this.#channels?.delete(id)
  }

  roomsChanged (): void {
    this.groupsChanged(this.handler === undefined || Date.now() - this.connection.connectedAt > HANDLER_WAIT)
  }

  identityChanged (before: Identity): void {
    const groupsChanged = JSON.stringify(groupsOf(before)) !== JSON.stringify(groupsOf(this.connection.identity))
    for (const feed of this.feeds()) {
      if (groupsChanged) feed.groupsChanged(true)
      else this.services.outdated(feed)
    }
  }

  principalEnded (): void {
    this.#held &&= { envelopes: [], bytes: 0 }
  }

  ended (isBanned: boolean): void {
    for (const feed of this.feeds()) feed.close(isBanned)
    this.services.ended(this)
  }

  /** Answers the client's request. With no position it has nothing to wait for. */
  async open (presented: unknown): Promise<void> {
    this.hasAsked = true
    if (presented !== undefined && this.handler !== undefined) await this.#awaitRooms(this.handler, presented)
    const resumed = presented !== undefined && await this.resume(presented, () => { this.#held = { envelopes: [], bytes: 0 } })
    if (!this.isOpen) return
    // What was held goes first then, so that the checkpoint is for the rooms that it has by now.
    if (!resumed) this.#release()
    this.port.send({ type: 'resumed', resumed, checkpoint: this.answer() })
    if (!resumed) return
    await this.replay()
    this.#release()
  }

  #release (): void {
    const now = Date.now()
    for (const { message } of this.#held!.envelopes) this.connection.write(message, now)
    this.#held = undefined
    this.flow()
  }

  async #awaitRooms (handler: Promise<unknown>, presented: unknown): Promise<void> {
    await atMost(HANDLER_WAIT, handler)
    if (this.handler === undefined || this.services.journal.signer.open(presented, holderOf(this.connection, undefined)) !== undefined) return
    await atMost(LONGEST_HANDLER_WAIT - HANDLER_WAIT, handler)
  }
}
