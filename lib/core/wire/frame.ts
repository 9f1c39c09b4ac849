// The frames of RFC 6455, as a server sends them.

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

/** One buffer from the header and the payload that ws has built. */
export function joinParts (header: Buffer, payload: Buffer | string): Buffer {
  const frame = Buffer.allocUnsafe(header.length + Buffer.byteLength(payload))
  frame.set(header)
  if (typeof payload === 'string') frame.write(payload, header.length)
  else frame.set(payload, header.length)
  return frame
}
