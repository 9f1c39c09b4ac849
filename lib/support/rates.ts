// The two ways to limit a rate: a count in each window of time, and a token bucket.
import { MAX_DELAY } from './expect.js'

/** V8 keeps a number this small inside its object. When the time wraps, every 12 days, one window ends early. */
const TIME_MASK = 2 ** 30 - 1

/** Counts events in fixed windows. What exists once per connection extends it, and so needs no second object. */
export class RateWindow {
  #start = 0
  #count = 0

  /** Goes up with the time of the last event, to within a window. */
  get windowStart (): number {
    return this.#start
  }

  /** Counts an event at `now`, from `Date.now()`. Gives how many its window of `length` ms has had. */
  countInWindow (now: number, length: number): number {
    const time = now & TIME_MASK
    if (Math.abs(time - this.#start) >= length) {
      this.#start = time
      this.#count = 0
    }
    return ++this.#count
  }

  /** Takes the last event off the count. */
  uncount (): void {
    this.#count--
  }
}

/**
 * A token bucket as one number: the time at which all that was taken will have flowed back, at `perSecond`.
 * Gives that time once `amount` more is taken. How far it may lie ahead of `now` is the size of the bucket.
 */
export function refilledAt (previous: number, now: number, amount: number, perSecond: number): number {
  return Math.max(previous, now) + 1000 * amount / perSecond
}

/** Whatever has to wait while it is over its rate. */
export interface Throttled {
  hold (): void
  release (): void
}

/** Keeps bytes to a rate. They may run a second ahead of it; past that, their source is held until it has caught up. */
export class Throttle {
  readonly #source: Throttled
  #refilledAt = 0
  #timer: NodeJS.Timeout | undefined

  constructor (source: Throttled) {
    this.#source = source
  }

  get isHolding (): boolean {
    return this.#timer !== undefined
  }

  count (bytes: number, perSecond: number): void {
    const now = performance.now()
    this.#refilledAt = refilledAt(this.#refilledAt, now, bytes, perSecond)
    const wait = this.#refilledAt - now - 1000
    if (wait <= 0) return
    if (!this.isHolding) this.#source.hold()
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => {
      this.#timer = undefined
      this.#source.release()
    }, Math.min(wait, MAX_DELAY)).unref()
  }

  /** The source is gone, and needs no release. */
  stop (): void {
    clearTimeout(this.#timer)
  }
}
