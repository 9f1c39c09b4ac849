/** From this size on, handing a buffer over costs less than copying it. */
export const LARGE_CHUNK = 4096

/**
 * The frames that a socket is due in this turn, as a chain back to the turn's empty batch. Sockets that are sent the
 * same frames end up at the same link, so a burst is joined into one buffer once and not once per socket.
 */
export class Batch {
  readonly bytes: number
  readonly #length: number
  readonly #previous: Batch | undefined
  readonly #frame: Buffer | undefined
  #next: Batch | undefined
  #chunks: readonly Buffer[] | undefined

  constructor (previous?: Batch, frame?: Buffer) {
    this.#previous = previous
    this.#frame = frame
    this.bytes = previous === undefined ? 0 : previous.bytes + frame!.length
    this.#length = previous === undefined ? 0 : previous.#length + 1
  }

  append (frame: Buffer): Batch {
    const next = this.#next
    if (next !== undefined && next.#frame === frame) return next
    return (this.#next = new Batch(this, frame))
  }

  /** What to write, in order: one buffer, unless the frames are large. */
  chunks (): readonly Buffer[] {
    if (this.#chunks !== undefined) return this.#chunks
    const frames = new Array<Buffer>(this.#length)
    for (let link = this as Batch; link.#length > 0; link = link.#previous!) frames[link.#length - 1] = link.#frame!
    const worthJoining = frames.length > 1 && this.bytes < frames.length * LARGE_CHUNK
    return (this.#chunks = worthJoining ? [Buffer.concat(frames, this.bytes)] : frames)
  }
}
