import { types } from 'node:util'
import { errors } from '../../support/errors.js'
import { expectArgument } from '../../support/expect.js'
import type { Compression } from './compression.js'
import { buildFrame, FINAL_BINARY, FINAL_TEXT, payloadOf } from './frame.js'

/** A view of the value's bytes, if it is any kind of buffer. */
export function bytesOf (value: unknown): Uint8Array | undefined {
  if (value instanceof Uint8Array) return value
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
  return types.isAnyArrayBuffer(value) ? new Uint8Array(value) : undefined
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

/** A message, serialised, framed and compressed once for all who get it. It copies the caller's bytes, which may change before the write. */
export class Message {
  readonly frame: Buffer
  /** Of the payload, in bytes. */
  readonly size: number
  readonly #text: string | undefined
  #compressed: Map<Compression, Buffer> | undefined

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

  /** The frame for sockets on these terms. The first of them pays for compressing it. */
  frameUnder (compression: Compression): Buffer {
    if (this.size < compression.threshold) return this.frame
    let frame = this.#compressed?.get(compression)
    if (frame === undefined) (this.#compressed ??= new Map()).set(compression, frame = compression.compress(this.frame))
    return frame
  }
}
