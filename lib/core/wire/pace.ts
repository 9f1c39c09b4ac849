import { MAX_DELAY } from '../../support/expect.js'

/** Whatever has to wait while bytes are owed. */
export interface Paced {
  hold (): void
  release (): void
}

/** Keeps bytes to a rate. They may run a second ahead of it; past that, their source is held until it has caught up. */
export class Pace {
  readonly #source: Paced
  /** When the bytes so far will have been paid for. */
  #paidAt = 0
  #timer: NodeJS.Timeout | undefined

  constructor (source: Paced) {
    this.#source = source
  }

  get isHolding (): boolean {
    return this.#timer !== undefined
  }

  count (bytes: number, perSecond: number): void {
    const now = performance.now()
    this.#paidAt = Math.max(this.#paidAt, now) + 1000 * bytes / perSecond
    const wait = this.#paidAt - now - 1000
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
