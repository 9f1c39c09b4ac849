// Copies of bytes that are kept for a while. A small buffer is often a view of a whole read or of Node's shared pool,
// and would keep all of that alive, so that a cap on bytes would not bound the memory.

const EMPTY = Buffer.alloc(0)

/** A copy that shares its memory with nothing. */
export function unpooledCopy (bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length)
  copy.set(bytes)
  return copy
}

/** Copies small pieces, one after another, into blocks. A block is collected with the last view of it. */
export class BlockPacker {
  /** The block that has the latest piece, and where that piece ends. */
  block: Buffer = EMPTY
  end = 0
  readonly #blockSize: number

  constructor (blockSize: number) {
    this.#blockSize = blockSize
  }

  fits (size: number): boolean {
    return this.end + size <= this.block.length
  }

  /** Takes a piece no larger than a block. Gives where in `block` it starts. */
  pack (piece: Uint8Array): number {
    if (!this.fits(piece.length)) {
      this.block = Buffer.allocUnsafeSlow(this.#blockSize)
      this.end = 0
    }
    const start = this.end
    this.block.set(piece, start)
    this.end += piece.length
    return start
  }
}
