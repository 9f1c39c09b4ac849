import type { ServerResponse } from 'node:http'
import type { WriteCallback } from '../compat/ws.js'
import { BINARY, CLOSE, createFrameReader, type Frame, frameHeader, PING, PONG, TEXT } from '../protocol/fallback.js'
import { type Receipt, Tunnel } from './tunnel.js'

/** Clients send a ping of SignalR's every 15 s. One that has sent nothing for this long gets no more pongs. */
const LONGEST_SILENCE = 60_000

export const toFrame = (opcode: number, payload: Uint8Array): Buffer =>
  Buffer.concat([frameHeader(opcode, payload.length), payload])

/** What a DELETE stands for: a close with 1000. */
export const GOODBYE = toFrame(CLOSE, Uint8Array.of(1000 >> 8, 1000 & 255))

const toEvent = (payload: Uint8Array): Buffer =>
  Buffer.from(`data: ${Buffer.from(payload).toString().replace(/\r\n?|\n/g, '\ndata: ')}\n\n`)

/** SignalR's clients know no frames. This gives them the messages, and answers pings and closes in their name. */
export class HubTunnel extends Tunnel {
  readonly #sendsEvents: boolean
  readonly #read = createFrameReader()
  #heardAt = performance.now()

  constructor (response: ServerResponse, sendsEvents: boolean) {
    super(response)
    this.#sendsEvents = sendsEvents
  }

  protected get type (): string {
    return this.#sendsEvents ? 'text/event-stream' : 'application/octet-stream'
  }

  /** A comment. Some browsers open an EventSource only at its first bytes. */
  protected greeting (): Buffer | undefined {
    return this.#sendsEvents ? Buffer.from(':\n\n') : undefined
  }

  override receive (frame: Buffer): Receipt {
    this.#heardAt = performance.now()
    if (!frame.equals(GOODBYE)) return super.receive(frame)
    this.feed(frame)
    this.destroy()
    return this.bytesWritten
  }

  /** A client cancels its poll before it sends DELETE, and polls again after a timeout. */
  protected override abandoned (): void {
    if (this.stage !== 'polling') super.abandoned()
  }

  protected override carry (bytes: Buffer, done: WriteCallback): void {
    const frames = this.#read(bytes)
    const messages = frames.filter(([opcode]) => opcode === TEXT || opcode === BINARY).map(([, payload]) => payload)
    const carried: WriteCallback = (error) => {
      // No peer answers within the server's own write.
      if (messages.length < frames.length) setImmediate(() => this.#answer(frames))
      done(error)
    }
    // The end of the tunnel tells the client of a close. A ping has to wait for a poll, which is the sign of life.
    if (messages.length === 0 && frames.some(([opcode]) => opcode === CLOSE)) return carried()
    super.carry(Buffer.concat(this.#sendsEvents ? messages.map(toEvent) : messages), carried)
  }

  #answer (frames: readonly Frame[]): void {
    const isAlive = !this.#sendsEvents || performance.now() - this.#heardAt < LONGEST_SILENCE
    for (const [opcode, payload] of frames) {
      if (opcode === CLOSE) this.feed(toFrame(CLOSE, payload))
      // A paused socket would only gather pongs.
      else if (opcode === PING && isAlive && this.readableLength === 0) this.feed(toFrame(PONG, payload))
    }
  }
}
