import type { LiveConnection } from './connection.js'

type Expiring = Pick<LiveConnection, 'expiresAt' | 'queuePosition' | 'isLive'>

/** Timers do not follow the wall clock when it jumps, and cannot span a long-lived token. */
const LONGEST_SLEEP = 60_000

/** Closes per turn, so that a mass expiry does not stall the event loop. Sends check the time meanwhile. */
const SLICE = 64

/** One timer for all connections: a binary heap with the earliest expiry on top. */
export class ExpiryQueue {
  readonly #heap: Expiring[] = []
  #timer: NodeJS.Timeout | undefined
  #wakeAt = Infinity

  add (item: Expiring): void {
    if (item.expiresAt === Infinity) return
    this.#settle(item, this.#heap.push(item) - 1)
    if (item.expiresAt < this.#wakeAt) this.#sleep()
  }

  delete (item: Expiring): void {
    const position = item.queuePosition
    if (position < 0) return
    item.queuePosition = -1
    const last = this.#heap.pop()!
    if (last !== item) this.#settle(last, position)
    if (this.#heap.length === 0) this.#sleep()
  }

  #sleep (): void {
    clearTimeout(this.#timer)
    this.#wakeAt = Infinity
    const [first] = this.#heap
    if (first === undefined) return
    const now = Date.now()
    this.#wakeAt = Math.min(first.expiresAt, now + LONGEST_SLEEP)
    this.#timer = setTimeout(() => this.#wake(), Math.max(0, Math.ceil(this.#wakeAt - now))).unref()
  }

  #wake (): void {
    const now = Date.now()
    // An item that is due closes, and deletes itself from the queue.
    for (let closed = 0; closed < SLICE && this.#heap[0]?.isLive(now) === false;) closed++
    this.#sleep()
  }

  /** Puts `item` into the hole at `position`, moving the hole up or down until the order holds. */
  #settle (item: Expiring, position: number): void {
    const heap = this.#heap
    while (position > 0) {
      const parent = (position - 1) >> 1
      if (heap[parent]!.expiresAt <= item.expiresAt) break
      this.#place(heap[parent]!, position)
      position = parent
    }
    for (let child = 2 * position + 1; child < heap.length; child = 2 * position + 1) {
      if (child + 1 < heap.length && heap[child + 1]!.expiresAt < heap[child]!.expiresAt) child++
      if (heap[child]!.expiresAt >= item.expiresAt) break
      this.#place(heap[child]!, position)
      position = child
    }
    this.#place(item, position)
  }

  #place (item: Expiring, position: number): void {
    this.#heap[position] = item
    item.queuePosition = position
  }
}
