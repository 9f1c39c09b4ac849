import type { Delivery } from '../../types/broker.js'
import { TimerWheel } from '../support/timer-wheel.js'
import type { ConnectionFeed, Feed } from './feed.js'
import { cutKey } from './keys.js'

const SHORTEST_TICK = 20
const CUTS_PER_MESSAGE = 256

/** Checkpoints signed in one turn of the event loop. Each takes some tens of microseconds. */
const SIGNED_PER_TURN = 128

/** A connection whose rooms change more often than this between two regular checkpoints has none until the next. */
const MOST_CHANGES = 32

const changesTooOften = (feed: Feed): boolean =>
  feed.channel === undefined && feed.connection.feed!.changes > MOST_CHANGES

/** Keeps each client's checkpoints fresh: at once after a change, and otherwise once an interval. */
export class CheckpointScheduler {
  readonly wheel: TimerWheel<ConnectionFeed>
  readonly #send: (delivery: Delivery) => void
  /** Those that wait for their turn to be signed for. */
  readonly #waiting = new Set<Feed>()
  #signed = 0
  #changed = new Set<Feed>()
  #cuts = new Set<string>()
  #isDue = false

  constructor (interval: number, send: (delivery: Delivery) => void, onTick: () => void) {
    this.#send = send
    this.wheel = new TimerWheel(interval, SHORTEST_TICK, (slot) => {
      onTick()
      for (const feed of slot) this.#renewRegularly(feed)
    })
  }

  /** Has the feed's checkpoint replaced or taken away before the next message, after a cut if one is asked for. */
  replace (feed: Feed, cut: boolean): void {
    if (changesTooOften(feed)) return
    if (cut) this.cut(feed)
    this.#changed.add(feed)
    this.#schedule()
  }

  /** For a feed whose last checkpoint does no harm meanwhile. */
  renewSoon (feed: Feed): void {
    this.#waiting.add(feed)
    this.#schedule()
  }

  /** Voids the checkpoints that the feed has given out, on every node. */
  cut ({ connection, channel }: Feed): void {
    this.#cuts.add(cutKey(connection.id, channel))
    this.#schedule()
  }

  /** The node's history has a hole, which no earlier checkpoint may be used to cross on another node. */
  cutAll (): void {
    for (const slot of this.wheel.slots) {
      for (const own of slot) for (const feed of own.feeds()) feed.groupsChanged(true)
    }
  }

  /** Must come before each kept message: its tag would else move on a checkpoint that is for other groups. */
  flush (): void {
    if (!this.#isDue) return
    const [changed, cuts] = [this.#changed, [...this.#cuts]]
    this.#changed = new Set()
    this.#cuts = new Set()
    this.#isDue = false
    // The cuts go first, so that the new checkpoints are past them. Such a message reaches nobody, on any release.
    while (cuts.length > 0) this.#send({ selector: { to: [], cut: cuts.splice(0, CUTS_PER_MESSAGE) }, data: '' })
    for (const feed of changed) {
      if (!feed.isOpen) continue
      if (feed.channel === undefined) feed.connection.feed!.changes++
      if (!changesTooOften(feed) && this.#signed < SIGNED_PER_TURN) {
        this.#renew(feed)
      } else {
        // Taking the old checkpoint away needs no signature, and cannot wait.
        feed.sendCheckpoint(undefined)
        this.#waiting.add(feed)
      }
    }
    for (const feed of this.#waiting) {
      if (this.#signed >= SIGNED_PER_TURN) break
      this.#renew(feed)
    }
  }

  #schedule (): void {
    if (!this.#isDue) queueMicrotask(() => this.flush())
    this.#isDue = true
  }

  #renew (feed: Feed): void {
    this.#waiting.delete(feed)
    if (changesTooOften(feed) || !feed.isOpen) return
    if (this.#signed++ === 0) setImmediate(() => this.#nextTurn())
    feed.renew()
  }

  #nextTurn (): void {
    this.#signed = 0
    if (this.#waiting.size > 0) this.#schedule()
  }

  #renewRegularly (own: ConnectionFeed): void {
    const hasMissedCuts = changesTooOften(own)
    own.changes = 0
    if (hasMissedCuts) this.replace(own, true)
    const { socket, limits } = own.connection
    // A reader that is busy with one large message must not be closed for a routine checkpoint.
    if (socket.bufferedAmount > limits.maxBufferedBytes / 2) return
    for (const feed of own.feeds()) this.renewSoon(feed)
  }
}
