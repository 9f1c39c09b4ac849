import { FINAL_BINARY, payloadOf } from './frame.js'
import type { Message } from './message.js'
import { FULL_BATCH, Outbox, type SendOptions, sizeOf, snapshot } from './outbox.js'

/** Sends through the public API of ws alone. Each socket frames and compresses for itself, and a cork gathers its writes. */
export class PublicOutbox extends Outbox {
  #corked = false
  /** The listener through which ws reads the transport. Bun reads without one. */
  readonly #reader = this.transport.listeners('data').at(-1)

  flush (): void {
    if (!this.#corked) return
    this.#corked = false
    this.transport.uncork()
  }

  /** ws stops reading before it answers a close or a bad frame. Only to a close does it answer with no code, or with bytes. */
  isAnswerToPeer (code: number | undefined, reason: unknown): boolean {
    const stoppedReading = this.#reader !== undefined && !this.transport.listeners('data').includes(this.#reader)
    return stoppedReading && (code === undefined || Buffer.isBuffer(reason))
  }

  protected waitingBytes (): number {
    return this.heldBytes + this.socket.bufferedByWs
  }

  protected takeMessage ({ frame, size }: Message): void {
    const compress = size >= (this.compression?.threshold ?? Infinity)
    this.#send(payloadOf(frame), { binary: frame[0] === FINAL_BINARY, compress })
  }

  protected takeAppData (data: unknown, options: SendOptions | undefined, callback: unknown): void {
    this.#send(snapshot(data), options, callback)
  }

  #send (data: unknown, options: SendOptions | undefined, callback?: unknown): void {
    const { transport } = this
    if (!this.#corked) {
      this.#corked = true
      transport.cork()
      this.flusher.schedule(this)
    }
    const before = transport.writableLength
    this.socket.sendDirect(data, options, callback)
    this.bytesSent += sizeOf(data)
    if (before < FULL_BATCH && transport.writableLength >= FULL_BATCH) this.flusher.hurry(this)
  }
}
