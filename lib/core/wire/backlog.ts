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
  #block: Buffer | undefined
  #start = 0
  #end = 0

  add (chunk: Buffer): void {
    this.bytes += chunk.length
    if (chunk.length >= LARGE_CHUNK) {
      this.#seal()
      this.#chunks.push(chunk)
      return
    }
    if (this.#block === undefined || this.#end + chunk.length > BLOCK_SIZE) {
      this.#seal()
      this.#block = Buffer.allocUnsafeSlow(BLOCK_SIZE)
      this.#start = this.#end = 0
    }
    this.#end += chunk.copy(this.#block, this.#end)
  }

  chunks (): readonly Buffer[] {
    this.#seal()
    return this.#chunks
  }

  #seal (): void {
    if (this.#end > this.#start) this.#chunks.push(this.#block!.subarray(this.#start, this.#end))
    this.#start = this.#end
  }
}
