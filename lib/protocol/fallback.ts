// How a WebSocket's frames travel over plain HTTP. docs/design/protocol.md describes the requests.

/** The client's secret for one link. It marks a request as the fallback's. */
export const LINK_HEADER = 'ws-auth-link'
/** How many bytes came before, in the request's direction. The request that opens a link has none. */
export const OFFSET_HEADER = 'ws-auth-offset'
/** Stands in for `Sec-WebSocket-Protocol`, which a page cannot set. */
export const PROTOCOLS_HEADER = 'ws-auth-protocols'
/** Browsers drop a header with such a name, so a request that has it comes from no page. */
export const NO_PAGE_HEADER = 'sec-ws-auth'
/** On the refusal of an upgrade that has reached the server whole. */
export const REFUSED_HEADER = 'ws-auth-refused'

/** The media type of a response that carries frames. */
export const FRAMES_TYPE = 'application/vnd.ws-auth'

export const MAX_POST_BYTES = 65_536

// The opcodes of RFC 6455.
export const TEXT = 1
export const BINARY = 2
export const CLOSE = 8
export const PING = 9
export const PONG = 10

/** The start of a client's frame. Its mask is zero: masks protect proxies that cannot tell frames from HTTP. */
export const frameHeader = (opcode: number, size: number): Uint8Array<ArrayBuffer> => {
  const bytes = [size >> 24, size >> 16, size >> 8, size]
  const length = size < 126 ? [128 + size] : size < 65_536 ? [254, size >> 8, size] : [255, 0, 0, 0, 0, ...bytes]
  return Uint8Array.of(128 + opcode, ...length, 0, 0, 0, 0)
}

const join = (pieces: Uint8Array[]) => {
  const whole = new Uint8Array(pieces.reduce((size, piece) => size + piece.length, 0))
  let at = 0
  for (const piece of pieces) {
    whole.set(piece, at)
    at += piece.length
  }
  return whole
}

/** A whole message, or a control frame. */
export type Frame = [opcode: number, payload: Uint8Array<ArrayBuffer>]

/** Gives a function that takes a server's bytes, cut anywhere, and gives what they complete. */
export const createFrameReader = () => {
  const unread: Uint8Array[] = []
  const fragments: Uint8Array[] = []
  let missing = 0
  let messageOpcode: number

  return (chunk: Uint8Array): Frame[] => {
    const frames: Frame[] = []
    unread.push(chunk)
    if ((missing -= chunk.length) > 0) return frames
    let bytes = join(unread.splice(0))
    while (true) {
      const start = bytes[1] === 127 ? 10 : bytes[1] === 126 ? 4 : 2
      // A length that is cut short reads as too small, which only brings the next look forward.
      const end = start + bytes.subarray(start > 2 ? 2 : 1, start).reduce((size, byte) => size * 256 + byte, 0)
      if ((missing = end - bytes.length) > 0) break
      const opcode = bytes[0]! & 15
      if (opcode >= CLOSE) {
        frames.push([opcode, bytes.slice(start, end)])
      } else {
        messageOpcode = opcode || messageOpcode
        fragments.push(bytes.subarray(start, end))
        if (bytes[0]! & 128) frames.push([messageOpcode, join(fragments.splice(0))])
      }
      bytes = bytes.subarray(end)
    }
    if (bytes.length) unread.push(bytes)
    return frames
  }
}
