import { constants, inflateRawSync } from 'node:zlib'

const WINDOW = 32 * 1024
const TRAILER = Buffer.from([0, 0, 0xff, 0xff])

/** What a client has inflated so far. Clients that get the same compressed bytes share a history, and so the work. */
export class History {
  static empty = new History(Buffer.alloc(0), Buffer.alloc(0))
  #window
  #next

  constructor (window, text, compressed) {
    this.#window = window
    this.text = text
    this.compressed = compressed
  }

  /** The history after one more message, which is its `text`. */
  after (compressed) {
    if (this.#next?.compressed.equals(compressed)) return this.#next
    const dictionary = this.#window.length > 0 ? this.#window : undefined
    const text = inflateRawSync(Buffer.concat([compressed, TRAILER]), {
      dictionary, finishFlush: constants.Z_SYNC_FLUSH
    })
    return (this.#next = new History(
      Buffer.concat([this.#window, text]).subarray(-WINDOW),
      text,
      Buffer.from(compressed)
    ))
  }
}
