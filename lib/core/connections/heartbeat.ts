import { setImmediate } from 'node:timers'
import type { HeartbeatOptions } from '../../../types/options.js'
import { TimerWheel } from '../../support/timer-wheel.js'
import type { LiveConnection } from './connection.js'

const SHORTEST_TICK = 10

/** Pings every connection once an interval, with no timer per connection. */
export class Heartbeat {
  readonly options: Required<HeartbeatOptions>
  readonly #wheel: TimerWheel<LiveConnection>
  readonly #checks = new Set<NodeJS.Timeout>()
  #size = 0

  constructor (options: Required<HeartbeatOptions>) {
    this.options = options
    this.#wheel = new TimerWheel(options.interval, SHORTEST_TICK, (slot, tick) => this.#beat(slot, tick))
  }

  add (connection: LiveConnection): void {
    if (this.#size++ === 0) this.#wheel.start()
    connection.heartbeatSlot = this.#wheel.add(connection)
  }

  delete (connection: LiveConnection): void {
    if (!this.#wheel.delete(connection, connection.heartbeatSlot) || --this.#size > 0) return
    this.#wheel.stop()
    for (const check of this.#checks) clearTimeout(check)
    this.#checks.clear()
  }

  #beat (slot: Set<LiveConnection>, tick: number): void {
    if (slot.size === 0) return
    for (const connection of slot) {
      connection.silentSince ||= tick
      connection.ping()
    }
    const check = setTimeout(() => {
      this.#checks.delete(check)
      // After the event loop has stalled, timers run before the answers that came meanwhile are read.
      setImmediate(() => {
        for (const connection of slot) {
          if (connection.silentSince !== 0 && connection.silentSince <= tick) connection.dropAsSilent()
        }
      })
    }, this.options.timeout).unref()
    this.#checks.add(check)
  }
}
