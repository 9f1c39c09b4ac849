// Messages, and the frames of RFC 6455 as a server sends them.
import { types } from 'node:util'
import { errors } from '../../support/errors.js'
import { expectArgument } from '../../support/expect.js'

// The first byte of a frame, and its bits.
export const FINAL_TEXT = 0x81
export const FINAL_BINARY = 0x82
export const FINAL_CLOSE = 0x88
export const CONTROL_BIT = 0x08
export const COMPRESSED_BIT = 0x40

/** A frame with a copy of `payload`, which has `size` bytes. */
export function buildFrame (firstByte: number, payload: string | Uint8Array, size: number): Buffer {
  const offset = size < 126 ? 2 : size < 65536 ? 4 : 10
  const frame = Buffer.allocUnsafe(offset + size)
  frame[0] = firstByte
  frame[1] = offset === 2 ? size : offset === 4 ? 126 : 127
  if (offset === 4) frame.writeUInt16BE(size, 2)
  else if (offset === 10) frame.writeBigUInt64BE(BigInt(size), 2)
  if (typeof payload === 'string') frame.write(payload, offset)
  else frame.set(payload, offset)
  return frame
}

export function payloadOf (frame: Buffer): Buffer {
  return frame.subarray(frame[1] === 127 ? 10 : frame[1] === 126 ? 4 : 2)
}

/** A view of the value's bytes, if it is any kind of buffer. */
export function bytesOf (value: unknown): Uint8Array | undefined {
  if (value instanceof Uint8Array) return value
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
  return types.isAnyArrayBuffer(value) ? new Uint8Array(value) : undefined
}

/** The bytes in what ws sends or emits: text, any kind of buffer, a Blob, or a list of fragments. */
export function sizeOf (data: unknown): number {
  if (typeof data === 'string') return Buffer.byteLength(data)
  if (Array.isArray(data)) return data.reduce((total, piece) => total + (bytesOf(piece)?.length ?? 0), 0)
  return bytesOf(data)?.length ?? (data as Blob | undefined)?.size ?? 0
}

function toData (value: unknown): string | Uint8Array {
  const raw = typeof value === 'string' ? value : bytesOf(value)
  if (raw !== undefined) return raw
  expectArgument(!(value instanceof Blob), 'a Blob cannot be sent; send await blob.arrayBuffer()')
  let json: string | undefined
  try {
    json = JSON.stringify(value)
  } catch (cause) {
    throw new errors.FST_WS_AUTH_INVALID_ARGUMENT('the message cannot be written as JSON', { cause })
  }
  expectArgument(json !== undefined, `a message must be a string, bytes or a JSON value, not ${typeof value}`)
  return json
}

interface Compressor {
  compress (frame: Buffer): Buffer
}

/** Serialised, framed and compressed once for all who get it. It copies the caller's bytes, which may change later. */
export class Message {
  readonly frame: Buffer
  /** Of the payload, in bytes. */
  readonly size: number
  readonly #text: string | undefined
  #compressed: Map<Compressor, Buffer> | undefined

  /** With `framedSize`, the value is the `frame` of an earlier message of that size, and is not copied. */
  constructor (value: unknown, framedSize?: number) {
    if (framedSize !== undefined) {
      this.frame = value as Buffer
      this.size = framedSize
      return
    }
    const data = toData(value)
    const isText = typeof data === 'string'
    const size = isText ? Buffer.byteLength(data) : data.length
    this.frame = buildFrame(isText ? FINAL_TEXT : FINAL_BINARY, data, size)
    this.size = size
    this.#text = isText ? data : undefined
  }

  get firstByte (): number | undefined {
    return this.frame[this.frame.length - this.size]
  }

  get data (): string | Buffer {
    return this.#text ?? (this.frame[0] === FINAL_TEXT ? payloadOf(this.frame).toString() : payloadOf(this.frame))
  }

  /** The frame for all sockets that share the compressor. The first of them pays for compressing it. */
  compressedBy (compressor: Compressor): Buffer {
    let frame = this.#compressed?.get(compressor)
    if (frame === undefined) (this.#compressed ??= new Map()).set(compressor, frame = compressor.compress(this.frame))
    return frame
  }
}
