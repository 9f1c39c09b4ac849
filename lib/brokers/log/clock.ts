import type { BrokerSender, Revocation } from '../../../types/broker.js'

/** Milliseconds from which two clocks disagree, rather than jitter. */
const SKEW = 1000

/** A reading that took longer than this is too stale to turn the clock back. */
const PROMPT_REPLY = 50

/**
 * The store's clock, as the pulses show it. A user's revocation covers the tokens that were issued before its date, so
 * a process whose clock is slow would spare the newest ones. Its revocations take their date from here.
 */
export class StoreClock {
  readonly #storeName: string
  readonly #log: BrokerSender['log']
  /** The store's time minus `performance.now()`. The reply's travel makes it a little low, never high. */
  #origin = -Infinity
  #warned = false
  readonly #awaitingReading: Array<() => void> = []

  constructor (storeName: string, log: BrokerSender['log']) {
    this.#storeName = storeName
    this.#log = log
  }

  /** `askedAt` is the `performance.now()` of the call that has just given `time`. */
  observe (time: number, askedAt: number): void {
    const now = performance.now()
    const isPrompt = now - askedAt < PROMPT_REPLY
    this.#origin = isPrompt ? time - now : Math.max(this.#origin, time - now)
    for (const correctLate of this.#awaitingReading.splice(0)) correctLate()
    const behind = Math.floor(this.#origin + now) - Date.now()
    if (this.#warned || !isPrompt || Math.abs(behind) < SKEW) return
    this.#warned = true
    const problem = `The clocks of this machine and of ${this.#storeName} disagree`
    this.#log.warn({ behind }, `${problem}: synchronize them. Revocations are dated by the later one`)
  }

  /** Gives the same object unless this machine is behind. Before the first reading, a correction goes to `onLate`. */
  correct (revocation: Revocation, onLate: (corrected: Revocation) => void): Revocation {
    const [now, moment] = [Date.now(), performance.now()]
    const corrected = (): Revocation => moveOn(revocation, now, Math.floor(this.#origin + moment) - now)
    if (this.#origin === -Infinity) {
      this.#awaitingReading.push(() => {
        const late = corrected()
        if (late !== revocation) onLate(late)
      })
    }
    return corrected()
  }
}

/** `now` is when the revocation was made, by a clock that was `behind`. */
function moveOn (revocation: Revocation, now: number, behind: number): Revocation {
  if (behind <= 0) return revocation
  const { at, until } = revocation
  return {
    ...revocation,
    // A date ahead of this machine's clock is from another clock, such as a provider's, and lacks less or nothing.
    at: Math.max(at, Math.min(at, now) + behind),
    // `until` is part of the stored record, which jitter would turn into many.
    ...(until !== undefined && behind >= SKEW && { until: until + behind })
  }
}
