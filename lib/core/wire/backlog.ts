import { BlockPacker } from '../../support/buffers.js'
import { LARGE_CHUNK } from './batch.js'
import type { WriteCallback } from '../../compat/ws.js'

const BLOCK_SIZE = 4 * LARGE_CHUNK

/**
 * What waits for a reader that has fallen behind. Small chunks are packed into blocks: queued one by one, each would
 * pin a slab of Node's buffer pool, and a cap on their bytes would not bound the memory.
 */
export class Backlog {
  bytes = 0
  readonly callbacks: WriteCallback[] = []
  readonly #chunks: Buffer[] = []
  readonly #packer = new BlockPacker(BLOCK_SIZE)
  /** The bytes at the end of the packer's block that are not among the chunks yet. */
  #unsealed = 0

  add (chunk: Buffer): void {
    this.bytes += chunk.length
    if (chunk.length >= LARGE_CHUNK) {
      this.#seal()
      this.#chunks.push(chunk)
      return
    }
    if (!this.#packer.fits(chunk.length)) this.#seal()
    this.#packer.pack(chunk)
    this.#unsealed += chunk.length
  }

  chunks (): readonly Buffer[] {
    this.#seal()
    return this.#chunks
  }

  #seal (): void {
    const { block, end } = this.#packer
    if (this.#unsealed > 0) this.#chunks.push(block.subarray(end - this.#unsealed, end))
    this.#unsealed = 0
  }
}
