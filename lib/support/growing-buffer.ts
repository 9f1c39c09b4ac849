/** Bytes gathered piece by piece into one buffer, which grows only as they arrive. */
export class GrowingBuffer {
  length = 0
  protected buffer: Buffer
  readonly #allocate: (size: number) => Buffer

  /** What is kept for long should stay out of Node's shared pool, as it does by default. */
  constructor (capacity = 0, allocate: (size: number) => Buffer = Buffer.allocUnsafeSlow) {
    this.#allocate = allocate
    this.buffer = allocate(capacity)
  }

  get bytes (): Buffer {
    return this.buffer.subarray(0, this.length)
  }

  /** The caller keeps the length within `maxBytes`, and the buffer then grows no further than that. */
  append (piece: Uint8Array, maxBytes?: number): this {
    const start = this.extend(piece.length, maxBytes)
    this.buffer.set(piece, start)
    return this
  }

  /** Adds `size` bytes for the caller to fill, and gives where they start. It may replace `buffer`. */
  protected extend (size: number, maxBytes = Infinity): number {
    const start = this.length
    const needed = start + size
    if (needed > this.buffer.length) {
      const larger = this.#allocate(Math.min(Math.max(needed, 2 * this.buffer.length), maxBytes))
      this.buffer.copy(larger, 0, 0, start)
      this.buffer = larger
    }
    this.length = needed
    return start
  }
}
