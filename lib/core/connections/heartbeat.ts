import { setImmediate } from 'node:timers'
import type { HeartbeatOptions } from '../../../types/options.js'
import { TimerWheel } from '../../support/timer-wheel.js'

export interface Beating {
  /** The tick of the first ping that is still unanswered, or 0. Any frame from the peer resets it. */
  silentSince: number
  heartbeatSlot: number
  ping (): void
  dropAsSilent (): void
}

const SHORTEST_TICK = 10

/** Pings every connection once an interval, with no timer per connection. */
export class Heartbeat {
  readonly options: Required<HeartbeatOptions>
  readonly #wheel: TimerWheel<Beating>
  readonly #checks = new Set<NodeJS.Timeout>()
  #size = 0

  constructor (options: Required<HeartbeatOptions>) {
    this.options = options
    this.#wheel = new TimerWheel(options.interval, SHORTEST_TICK, (slot, tick) => this.#beat(slot, tick))
  }

  add (item: Beating): void {
    if (this.#size++ === 0) this.#wheel.start()
    item.heartbeatSlot = this.#wheel.add(item)
  }

  delete (item: Beating): void {
    if (!this.#wheel.delete(item, item.heartbeatSlot) || --this.#size > 0) return
    this.#wheel.stop()
    for (const check of this.#checks) clearTimeout(check)
    this.#checks.clear()
  }

  #beat (slot: Set<Beating>, tick: number): void {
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
