import { Message } from '../core/wire/message.js'

/** A message's frame, in a block that it may share with its neighbours. */
export interface Stored {
  readonly block: Buffer
  readonly start: number
  readonly end: number
  /** Of the payload. */
  readonly size: number
}

/** What a `Stored` takes on the heap. */
const STORED_COST = 56
/** What a block takes there. */
const BLOCK_COST = 200

export const costOfStored = ({ block, start, end }: Stored): number => STORED_COST + end - start + (end - start === block.length ? BLOCK_COST : 0)

export const messageIn = ({ block, start, end, size }: Stored): Message => new Message(block.subarray(start, end), size)

/**
 * Packs frames into blocks of their own. A slice of Node's shared pool would keep 8 kB alive, whatever its size.
 * Messages are dropped in the order in which they came, so a block is collected with its last one.
 */
export class Payloads {
  readonly #blockSize: number
  #block = Buffer.alloc(0)
  #used = 0

  constructor (maxBytes: number) {
    this.#blockSize = Math.min(256 * 1024, Math.ceil(maxBytes / 64))
  }

  store ({ frame, size }: Message): Stored {
    const { length } = frame
    const isAlone = length > this.#blockSize / 32
    if (!isAlone && this.#used + length > this.#block.length) {
      this.#block = Buffer.allocUnsafeSlow(this.#blockSize)
      this.#used = 0
    }
    const block = isAlone ? Buffer.allocUnsafeSlow(length) : this.#block
    const start = isAlone ? 0 : this.#used
    if (!isAlone) this.#used += length
    block.set(frame, start)
    return { block, start, end: start + length, size }
  }
}
