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
