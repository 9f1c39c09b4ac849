import { constants, deflateRawSync, type ZlibOptions } from 'node:zlib'
import type { PerMessageDeflateOptions } from 'ws'
import { buildFrame, COMPRESSED_BIT, payloadOf } from './message.js'

/** The default of ws. */
const THRESHOLD = 1024

/** A larger message would stall the event loop. ws compresses it on the thread pool, for each socket. */
const LARGEST_AT_ONCE = 1024 * 1024

/** A flush ends in four fixed bytes, which RFC 7692 leaves off the wire. */
const TRAILER_BYTES = 4

/** The terms of permessage-deflate, as one object for all sockets that agreed on the same. */
export class Compression {
  /** The smallest message worth compressing. */
  readonly threshold: number
  readonly #keepsContext: boolean
  readonly #zlibOptions: ZlibOptions

  constructor (options: PerMessageDeflateOptions, keepsContext: boolean, windowBits: number) {
    this.threshold = options.threshold ?? THRESHOLD
    this.#keepsContext = keepsContext
    const zlibOptions = options.zlibDeflateOptions as ZlibOptions
    this.#zlibOptions = { ...zlibOptions, windowBits, finishFlush: constants.Z_SYNC_FLUSH }
  }

  /** Whether a message of this size can do without the socket's own compressor. */
  isStateless (size: number): boolean {
    return !this.#keepsContext && size <= LARGEST_AT_ONCE
  }

  /** The compressed form of a whole message's frame, or that frame if it is no larger. */
  compress (frame: Buffer): Buffer {
    const payload = payloadOf(frame)
    if (payload.length < this.threshold) return frame
    const deflated = deflateRawSync(payload, this.#zlibOptions)
    const size = deflated.length - TRAILER_BYTES
    return size < payload.length ? buildFrame(frame[0]! | COMPRESSED_BIT, deflated.subarray(0, size), size) : frame
  }
}

/**
 * A frame can serve many sockets only if it does not refer to what each of them got before.
 * The app's `false` leaves the choice to the client. Given `false`, ws would refuse a client that asks for no context.
 */
export function preferringSharedFrames (options: PerMessageDeflateOptions): PerMessageDeflateOptions {
  return { ...options, serverNoContextTakeover: (options.serverNoContextTakeover ?? true) || undefined }
}

const known = new WeakMap<PerMessageDeflateOptions, Map<string, Compression>>()

/** Reads what was agreed from the header lines of the 101 response. */
export function agreedCompression (options: PerMessageDeflateOptions, headers: string[]): Compression | undefined {
  const terms = headers.find((line) => /^sec-websocket-extensions:.*permessage-deflate/i.test(line))
  if (terms === undefined) return undefined
  const keepsContext = !terms.includes('server_no_context_takeover')
  const windowBits = Number(/server_max_window_bits=(\d+)/.exec(terms)?.[1] ?? constants.Z_MAX_WINDOWBITS)

  const byTerms = known.get(options) ?? new Map<string, Compression>()
  const key = `${keepsContext} ${windowBits}`
  if (!byTerms.has(key)) known.set(options, byTerms.set(key, new Compression(options, keepsContext, windowBits)))
  return byTerms.get(key)
}
