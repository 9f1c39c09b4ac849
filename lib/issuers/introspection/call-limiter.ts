import { errors } from '../../support/errors.js'

const MAX_IN_FLIGHT = 16
const MAX_WAITING = 1_000

/** Calls that admit nobody, per second. Twice as many may come in a burst. */
const MISSES_PER_ADDRESS = 10
const MISSES_IN_ALL = 100
const BURST = 2_000

/** Addresses beyond this start a sweep. The limit on all misses keeps the live ones well below it. */
const SWEEP_AT = 1_000

const unavailable = (reason: string): Error => new errors.FST_WS_AUTH_PROVIDER_UNAVAILABLE(reason)

/**
 * Keeps callers from flooding the provider. Only a call that admits nobody is counted, so a crowd with good tokens is
 * merely queued. Each miss adds to a debt, which is kept as the time at which it will have been paid off.
 */
export class CallLimiter {
  readonly #maxWait: number
  readonly #waiting: Array<() => void> = []
  readonly #paidOffByAddress = new Map<string, number>()
  #paidOff = 0
  #inFlight = 0

  constructor (maxWait: number) {
    this.#maxWait = maxWait
  }

  /** `call` rejects for a miss. With no `address`, the token has been good before, and others' misses do not hold it up. */
  async run<T> (address: string | undefined, call: () => Promise<T>): Promise<T> {
    this.#assertAllowed(address)
    const askedAt = performance.now()
    await this.#takeTurn()
    try {
      this.#assertAllowed(address)
      if (performance.now() - askedAt > this.#maxWait) throw unavailable('it answers too slowly')
      return await call().catch((error: unknown) => {
        this.#countMiss(address)
        throw error
      })
    } finally {
      const next = this.#waiting.shift()
      if (next === undefined) this.#inFlight--
      else next()
    }
  }

  #takeTurn (): Promise<void> | undefined {
    if (this.#inFlight < MAX_IN_FLIGHT) {
      this.#inFlight++
      return
    }
    if (this.#waiting.length >= MAX_WAITING) throw unavailable('too many tokens are waiting for it')
    return new Promise((resolve) => this.#waiting.push(resolve))
  }

  #assertAllowed (address: string | undefined): void {
    if (address === undefined) return
    const paidOff = Math.max(this.#paidOff, this.#paidOffByAddress.get(address) ?? 0)
    if (paidOff - performance.now() >= BURST) throw unavailable('too many calls to it have admitted nobody')
  }

  #countMiss (address: string | undefined): void {
    if (address === undefined) return
    const now = performance.now()
    const byAddress = this.#paidOffByAddress
    this.#paidOff = Math.max(this.#paidOff, now) + 1000 / MISSES_IN_ALL
    byAddress.set(address, Math.max(byAddress.get(address) ?? 0, now) + 1000 / MISSES_PER_ADDRESS)
    if (byAddress.size < SWEEP_AT) return
    for (const [other, paidOff] of byAddress) if (paidOff <= now) byAddress.delete(other)
  }
}
