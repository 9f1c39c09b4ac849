import { isAnsweringClose, readerOf } from '../../compat/ws.js'
import { FINAL_BINARY, type Message, payloadOf, sizeOf } from './message.js'
import { FULL_BATCH, Outbox, type SendOptions, snapshot } from './outbox.js'

/** Sends through the public API of ws alone. Each socket frames and compresses for itself; a cork gathers writes. */
export class PublicOutbox extends Outbox {
  #corked = false
  readonly #reader = readerOf(this.transport)

  flush (): void {
    if (!this.#corked) return
    this.#corked = false
    this.transport.uncork()
  }

  isAnswerToPeer (code: number | undefined, reason: unknown): boolean {
    return isAnsweringClose(this.transport, this.#reader, code, reason)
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
