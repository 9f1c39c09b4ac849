import {
  divertFrames, type FrameParts, type FrameSink, peerHasClosed, writeAtOnce, type WriteCallback
} from '../../compat/ws.js'
import { BlockPacker } from '../../support/buffers.js'
import { errors } from '../../support/errors.js'
import { type Batch, type Flusher, LARGE_CHUNK } from './flusher.js'
import { bytesOf, CONTROL_BIT, FINAL_CLOSE, type Message, sizeOf } from './message.js'
import { type DirectSocket, FULL_BATCH, Outbox, type SendOptions, snapshot, type SocketSetup } from './outbox.js'

/** One buffer from the header and the payload that ws has built. */
function joinParts (header: Buffer, payload: Buffer | string): Buffer {
  const frame = Buffer.allocUnsafe(header.length + Buffer.byteLength(payload))
  frame.set(header)
  if (typeof payload === 'string') frame.write(payload, header.length)
  else frame.set(payload, header.length)
  return frame
}

/** What waits for a reader that has fallen behind. Small chunks are packed, so a cap on bytes bounds the memory. */
class Backlog extends BlockPacker {
  bytes = 0
  readonly callbacks: WriteCallback[] = []
  readonly #chunks: Buffer[] = []
  /** The bytes at the end of the block that are not among the chunks yet. */
  #unsealed = 0

  add (chunk: Buffer): void {
    this.bytes += chunk.length
    if (chunk.length >= LARGE_CHUNK) {
      this.seal().push(chunk)
      return
    }
    if (!this.fits(chunk.length)) this.seal()
    this.pack(chunk)
    this.#unsealed += chunk.length
  }

  /** Gives the chunks, with all that is packed so far among them. */
  seal (): Buffer[] {
    if (this.#unsealed > 0) this.#chunks.push(this.block.subarray(this.end - this.#unsealed, this.end))
    this.#unsealed = 0
    return this.#chunks
  }
}

/** Writes the transport itself: every frame, ours or one that ws built, waits here in call order for the flusher. */
export class BatchingOutbox extends Outbox implements FrameSink {
  #pending: Batch | undefined
  /** How large the pending batch may grow before a send needs a closer look. */
  #room = 0
  /** Sends that ws holds while it compresses or reads a Blob. A shared frame must not overtake them. */
  #heldByWs = 0
  /** The frame that ws is building at this moment is ours to compress. */
  #compressesNext = false
  #callbacks: WriteCallback[] | undefined
  #backlog: Backlog | undefined

  constructor (socket: DirectSocket, setup: SocketSetup, flusher: Flusher, maxBufferedBytes: number) {
    super(socket, setup, flusher, maxBufferedBytes)
    divertFrames(socket, this)
  }

  override get heldBytes (): number {
    return (this.#pending?.bytes ?? 0) + (this.#backlog?.bytes ?? 0) + (this.postponed?.bytes ?? 0)
  }

  override send (message: Message): boolean {
    const pending = this.#pending
    const isSimple = this.compression === undefined && this.#heldByWs === 0 && this.postponed === undefined
    if (pending === undefined || !isSimple || pending.bytes + message.frame.length >= this.#room) {
      return super.send(message)
    }
    this.#pending = pending.append(message.frame)
    return true
  }

  takeFrame ([header, payload]: FrameParts, callback: WriteCallback | undefined): void {
    const frame = payload === undefined ? header : joinParts(header, payload)
    if (this.#heldByWs > 0 && (header[0]! & CONTROL_BIT) === 0) this.#heldByWs--
    this.#push(this.#compressesNext ? this.compression!.compress(frame) : frame)
    if (callback !== undefined) (this.#callbacks ??= []).push(callback)
    if (header[0] === FINAL_CLOSE) this.flushAll()
  }

  flush (): void {
    const pending = this.#pending
    if (pending === undefined) return
    const callbacks = this.#callbacks
    this.#pending = this.#callbacks = undefined
    this.bytesSent += pending.bytes

    const backlog = this.#backlog
    if (backlog === undefined) return this.#write(pending.chunks(), callbacks, this.transport.writableLength > 0)
    for (const chunk of pending.chunks()) backlog.add(chunk)
    for (const callback of callbacks ?? []) backlog.callbacks.push(callback)
  }

  override flushAll (): void {
    this.flush()
    this.#writeBacklog(false)
  }

  isAnswerToPeer (): boolean {
    return peerHasClosed(this.socket)
  }

  protected waitingBytes (): number {
    return this.heldBytes + (this.#heldByWs > 0 ? this.socket.bufferedByWs : this.transport.writableLength)
  }

  protected takeMessage (message: Message): void {
    const { compression } = this
    const compress = compression !== undefined && message.size >= compression.threshold
    const needsWs = this.#heldByWs > 0 || (compress && !compression.isStateless(message.size))
    if (needsWs) this.#leaveToWs(message.data, { compress })
    else this.#push(compress ? message.compressedBy(compression) : message.frame)
  }

  protected takeAppData (data: unknown, options: SendOptions | undefined, callback: unknown, isWhole: boolean): void {
    const { compression } = this
    const isAtHand = typeof data === 'string' || bytesOf(data) !== undefined
    if (this.#heldByWs > 0 || !isAtHand) return this.#leaveToWs(snapshot(data), options, callback)
    if (compression === undefined) return this.socket.sendDirect(data, options, callback)
    if (!isWhole || !compression.isStateless(sizeOf(data))) return this.#leaveToWs(snapshot(data), options, callback)

    // The compressor that ws would make for this socket takes 300 kB, and stays until the close.
    this.#compressesNext = Boolean({ compress: true, ...options }.compress)
    try {
      this.socket.sendDirect(data, { ...options, compress: false }, callback)
    } finally {
      this.#compressesNext = false
    }
  }

  #leaveToWs (data: unknown, options: SendOptions | undefined, callback?: unknown): void {
    this.#heldByWs++
    try {
      this.socket.sendDirect(data, options, callback)
    } catch (error) {
      this.#heldByWs--
      throw error
    }
  }

  #push (frame: Buffer): void {
    let pending = this.#pending
    if (pending === undefined) {
      this.#room = Math.min(FULL_BATCH, this.limit - this.waitingBytes())
      pending = this.flusher.schedule(this)
    }
    this.#pending = pending.append(frame)
    if (pending.bytes < FULL_BATCH && this.#pending.bytes >= FULL_BATCH) this.flusher.hurry(this)
  }

  #writeBacklog (stillBehind: boolean): void {
    const backlog = this.#backlog
    this.#backlog = undefined
    if (backlog !== undefined && backlog.bytes > 0) this.#write(backlog.seal(), backlog.callbacks, stillBehind)
  }

  /** For a reader that is `behind`, what follows goes to a backlog until this write is through. */
  #write (chunks: readonly Buffer[], callbacks: readonly WriteCallback[] | undefined, behind: boolean): void {
    const transport = this.transport
    if (!transport.writable) {
      for (const callback of callbacks ?? []) process.nextTick(callback, new errors.FST_WS_AUTH_CONNECTION_CLOSED())
      return
    }
    const done = behind || callbacks !== undefined ? this.#afterWrite(callbacks, behind) : undefined
    if (chunks.length === 1) {
      const chunk = chunks[0]!
      const written = done === undefined ? writeAtOnce(transport, chunk) : 0
      if (written < chunk.length) transport.write(written === 0 ? chunk : chunk.subarray(written), done)
      return
    }
    transport.cork()
    chunks.forEach((chunk, index) => transport.write(chunk, index === chunks.length - 1 ? done : undefined))
    transport.uncork()
  }

  #afterWrite (callbacks: readonly WriteCallback[] | undefined, behind: boolean): WriteCallback {
    const backlog = behind ? (this.#backlog = new Backlog(4 * LARGE_CHUNK)) : undefined
    return (error) => {
      if (backlog !== undefined && this.#backlog === backlog) this.#writeBacklog(true)
      for (const callback of callbacks ?? []) callback(error)
    }
  }
}
