import { setImmediate } from 'node:timers'
import type { HeartbeatOptions } from '../../../types/options.js'

export interface Beating {
  /** The tick of the first ping that is still unanswered, or 0. Any frame from the peer resets it. */
  silentSince: number
  heartbeatSlot: number
  ping (): void
  dropAsSilent (): void
}

const MAX_SLOTS = 64
const SHORTEST_TICK = 10

/** Pings every connection once an interval, a slot of them at each tick, with no timer per connection. */
export class Heartbeat {
  readonly options: Required<HeartbeatOptions>
  readonly #slots: Array<Set<Beating>>
  readonly #checks = new Set<NodeJS.Timeout>()
  #timer: NodeJS.Timeout | undefined
  #size = 0
  #added = 0
  #tick = 0

  constructor (options: Required<HeartbeatOptions>) {
    this.options = options
    const length = Math.min(MAX_SLOTS, Math.ceil(options.interval / SHORTEST_TICK))
    this.#slots = Array.from({ length }, () => new Set())
  }

  add (item: Beating): void {
    // Backwards from the slot whose turn has just been, so that the first few wait longest for their first ping.
    const { length } = this.#slots
    if (this.#size++ === 0) {
      this.#added = this.#tick = 0
      this.#timer = setInterval(() => this.#beat(), Math.floor(this.options.interval / length)).unref()
    }
    item.heartbeatSlot = (length - this.#added++ % length) % length
    this.#slots[item.heartbeatSlot]!.add(item)
  }

  delete (item: Beating): void {
    if (!this.#slots[item.heartbeatSlot]!.delete(item) || --this.#size > 0) return
    clearInterval(this.#timer)
    for (const check of this.#checks) clearTimeout(check)
    this.#checks.clear()
  }

  #beat (): void {
    const tick = ++this.#tick
    const slot = this.#slots[tick % this.#slots.length]!
    if (slot.size === 0) return
    for (const item of slot) {
      item.silentSince ||= tick
      item.ping()
    }
    const check = setTimeout(() => {
      this.#checks.delete(check)
      // After the event loop has stalled, timers run before the answers that came meanwhile are read.
      setImmediate(() => {
        for (const item of slot) if (item.silentSince !== 0 && item.silentSince <= tick) item.dropAsSilent()
      })
    }, this.options.timeout).unref()
    this.#checks.add(check)
  }
}
