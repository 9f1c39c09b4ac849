const WINDOW = 10_000
const MAX_PER_WINDOW = 20

/** Each refresh that a client asks for costs a signature check, and perhaps a query. */
export class RefreshBudget {
  static readonly limit = `${MAX_PER_WINDOW} refreshes in ${WINDOW / 1000} s`
  #windowStart = 0
  #spent = 0

  /** Gives `false` past the limit. */
  spend (): boolean {
    const now = Date.now()
    if (Math.abs(now - this.#windowStart) >= WINDOW) {
      this.#windowStart = now
      this.#spent = 0
    }
    return ++this.#spent <= MAX_PER_WINDOW
  }
}
