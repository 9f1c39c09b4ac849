// Keeps introspection from flooding the provider, and its answers from filling the heap.
import { errors } from '../support/errors.js'
import { refilledAt } from '../support/rates.js'

const MAX_IN_FLIGHT = 16
const MAX_WAITING = 1_000

/** Misses, which are calls that admit nobody, per second. Twice as many may come in a burst. */
const MISSES_PER_ADDRESS = 10
const MISSES_IN_ALL = 100
const BURST = 2_000

/** Addresses beyond this start a sweep. The limit on all misses keeps the live ones well below it. */
const SWEEP_AT = 1_000

const unavailable = (reason: string): Error => new errors.FST_WS_AUTH_PROVIDER_UNAVAILABLE(reason)

/** Only a miss takes from the token buckets, so a crowd with good tokens is merely queued. */
export class CallLimiter {
  readonly #maxWait: number
  readonly #waiting: Array<() => void> = []
  readonly #refilledAtByAddress = new Map<string, number>()
  #refilledAt = 0
  #inFlight = 0

  constructor (maxWait: number) {
    this.#maxWait = maxWait
  }

  /** `call` rejects for a miss. A token that has been good before has no `address`, so no miss holds it up. */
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
    const fullAt = Math.max(this.#refilledAt, this.#refilledAtByAddress.get(address) ?? 0)
    if (fullAt - performance.now() >= BURST) throw unavailable('too many calls to it have admitted nobody')
  }

  #countMiss (address: string | undefined): void {
    if (address === undefined) return
    const now = performance.now()
    const byAddress = this.#refilledAtByAddress
    this.#refilledAt = refilledAt(this.#refilledAt, now, 1, MISSES_IN_ALL)
    byAddress.set(address, refilledAt(byAddress.get(address) ?? 0, now, 1, MISSES_PER_ADDRESS))
    if (byAddress.size < SWEEP_AT) return
    for (const [other, fullAt] of byAddress) if (fullAt <= now) byAddress.delete(other)
  }
}

/** About what an entry takes besides its text. */
const ENTRY_SIZE = 200

interface Entry {
  readonly text: string
  /** When the provider was asked, on the monotonic clock. */
  readonly askedAt: number
}

/** Texts by a token's hash. The oldest make way once `maxSize` characters are held. */
export class AnswerCache {
  readonly #entries = new Map<string, Entry>()
  #free: number

  constructor (maxSize: number) {
    this.#free = maxSize
  }

  get (key: string): Entry | undefined {
    return this.#entries.get(key)
  }

  set (key: string, entry: Entry): void {
    this.delete(key)
    this.#entries.set(key, entry)
    this.#free -= entry.text.length + ENTRY_SIZE
    while (this.#free < 0) this.delete(this.#entries.keys().next().value!)
  }

  delete (key: string): void {
    const entry = this.#entries.get(key)
    if (entry === undefined) return
    this.#entries.delete(key)
    this.#free += entry.text.length + ENTRY_SIZE
  }
}
