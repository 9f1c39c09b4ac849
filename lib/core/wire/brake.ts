import { Throttle, type Throttled } from '../../support/rates.js'

/** The plugin's reasons not to read a socket. They are counted apart from the app's `pause()`, so that none undoes another. */
export class Brake implements Throttled {
  readonly #changed: () => void
  #holds = 0
  #throttle: Throttle | undefined

  constructor (changed: () => void) {
    this.#changed = changed
  }

  get isOn (): boolean {
    return this.#holds > 0
  }

  hold (): void {
    if (++this.#holds === 1) this.#changed()
  }

  release (): void {
    if (--this.#holds === 0) this.#changed()
  }

  /** Counts bytes that have been read. What is over the rate waits in the peer. */
  pace (bytes: number, perSecond: number): void {
    (this.#throttle ??= new Throttle(this)).count(bytes, perSecond)
  }

  /** The socket has closed. */
  stop (): void {
    this.#throttle?.stop()
  }
}
