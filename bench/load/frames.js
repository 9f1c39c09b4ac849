export const TEXT = 1
export const COMPRESSED_TEXT = 0x41
export const BINARY = 2
export const CLOSE = 8
export const PING = 9
export const PONG = 10

// Not zeros, for which ws skips the unmasking.
const MASK = [0x37, 0xfa, 0x21, 0x3d]

/** A client's frame, of less than 64 KiB. */
export function maskedFrame (opcode, payload) {
  const { length } = payload
  const start = length < 126 ? 6 : 8
  const frame = Buffer.allocUnsafe(start + length)
  frame[0] = 0x80 | opcode
  frame[1] = 0x80 | Math.min(length, 126)
  if (length >= 126) frame.writeUInt16BE(length, 2)
  frame.set(MASK, start - 4)
  for (let i = 0; i < length; i++) frame[start + i] = payload[i] ^ MASK[i & 3]
  return frame
}

/**
 * Calls `reader.frame(opcode, bytes, start, end)` for each whole frame from a server, and gives where the rest begins.
 */
export function readFrames (bytes, from, to, reader) {
  while (to - from >= 2) {
    const short = bytes[from + 1]
    const start = from + (short < 126 ? 2 : short === 126 ? 4 : 10)
    if (start > to) break
    const end = start +
      (short < 126 ? short : short === 126 ? bytes.readUInt16BE(from + 2) : bytes.readUInt32BE(from + 6))
    if (end > to) break
    // A fragment comes out as an opcode that nobody knows.
    reader.frame(bytes[from] ^ 0x80, bytes, start, end)
    from = end
  }
  return from
}
