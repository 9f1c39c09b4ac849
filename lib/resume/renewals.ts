import { cutSelector } from './barriers.js'
import type { ConnectionFeed } from './connection-feed.js'
import type { Feed } from './feed.js'

const MAX_SLOTS = 64
const SHORTEST_TICK = 20
const CUTS_PER_MESSAGE = 256

/** Checkpoints signed in one turn of the event loop. Each takes some tens of microseconds. */
const SIGNED_PER_TURN = 128

/** A connection whose rooms change more often than this between two regular checkpoints has none until the next. */
const MOST_CHANGES = 32

const isSilenced = (feed: Feed): boolean => feed.channel === undefined && feed.connection.feed!.changes > MOST_CHANGES

/** Keeps each client's checkpoints fresh: at once after a change, and once an interval, a slot of them at each tick. */
export class Renewals {
  readonly #slots: Array<Set<ConnectionFeed>>
  readonly #send: (selector: object) => void
  readonly #timer: NodeJS.Timeout
  /** Those that wait for their turn to be signed for. */
  readonly #waiting = new Set<Feed>()
  #signed = 0
  #changed = new Set<Feed>()
  #cuts = new Set<string>()
  #isDue = false
  #added = 0
  #tick = 0

  /** `send` hands the broker an empty message. */
  constructor (interval: number, send: (selector: object) => void, onTick: () => void) {
    const length = Math.min(MAX_SLOTS, Math.ceil(interval / SHORTEST_TICK))
    this.#slots = Array.from({ length }, () => new Set())
    this.#send = send
    this.#timer = setInterval(() => {
      onTick()
      this.#renewSlot()
    }, Math.floor(interval / length)).unref()
  }

  add (feed: ConnectionFeed): void {
    feed.slot = this.#added++ % this.#slots.length
    this.#slots[feed.slot]!.add(feed)
  }

  delete (feed: ConnectionFeed): void {
    this.#slots[feed.slot]!.delete(feed)
  }

  changed (feed: Feed, cut: boolean): void {
    if (isSilenced(feed)) return
    if (cut) this.#cuts.add(feed.cutKey)
    this.#changed.add(feed)
    this.#schedule()
  }

  outdated (feed: Feed): void {
    this.#waiting.add(feed)
    this.#schedule()
  }

  cut (key: string): void {
    this.#cuts.add(key)
    this.#schedule()
  }

  /** The node's history has a hole, which no earlier checkpoint may be used to cross on another node. */
  cutAll (): void {
    for (const slot of this.#slots) for (const trail of slot) for (const feed of trail.feeds()) feed.groupsChanged(true)
  }

  /** Must come before each kept message: its tag would else move on a checkpoint that is for other groups. */
  flush (): void {
    if (!this.#isDue) return
    const [changed, cuts] = [this.#changed, [...this.#cuts]]
    this.#changed = new Set()
    this.#cuts = new Set()
    this.#isDue = false
    // The cuts go first, so that the new checkpoints are past them.
    while (cuts.length > 0) this.#send(cutSelector(cuts.splice(0, CUTS_PER_MESSAGE)))
    for (const feed of changed) {
      if (!feed.isOpen) continue
      if (feed.channel === undefined) feed.connection.feed!.changes++
      if (!isSilenced(feed) && this.#signed < SIGNED_PER_TURN) {
        this.#renew(feed)
      } else {
        // Taking the old checkpoint away needs no signature, and cannot wait.
        feed.tell(undefined)
        this.#waiting.add(feed)
      }
    }
    for (const feed of this.#waiting) {
      if (this.#signed >= SIGNED_PER_TURN) break
      this.#renew(feed)
    }
  }

  close (): void {
    this.flush()
    clearInterval(this.#timer)
  }

  #schedule (): void {
    if (!this.#isDue) queueMicrotask(() => this.flush())
    this.#isDue = true
  }

  #renew (feed: Feed): void {
    this.#waiting.delete(feed)
    if (isSilenced(feed) || !feed.isOpen) return
    if (this.#signed++ === 0) setImmediate(() => this.#nextTurn())
    feed.renew()
  }

  #nextTurn (): void {
    this.#signed = 0
    if (this.#waiting.size > 0) this.#schedule()
  }

  #renewSlot (): void {
    for (const trail of this.#slots[++this.#tick % this.#slots.length]!) {
      const wasSilenced = isSilenced(trail)
      trail.changes = 0
      // Its last changes went without a cut.
      if (wasSilenced) this.changed(trail, true)
      const { socket, limits } = trail.connection
      // A reader that is busy with one large message must not be closed for a routine checkpoint.
      if (socket.bufferedAmount > limits.maxBufferedBytes / 2) continue
      for (const feed of trail.feeds()) this.outdated(feed)
    }
  }
}
