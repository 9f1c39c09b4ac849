import type { RawData, WebSocket } from 'ws'
import { unpooledCopy } from '../../support/buffers.js'

/** Past this the socket is paused, and the rest waits in the peer and the kernel. */
const MAX_HELD_BYTES = 64 * 1024

/** Counted for each message, so that empty ones have a price too. */
export const OVERHEAD = 128

export interface Holder {
  /** Hands over one message, or gives `false` if the connection may no longer have it. */
  deliverHeld (data: RawData, isBinary: boolean): boolean
  /** Holding is over: all was handed over, or (`dropped`) no listener was attached in time. */
  holdEnded (dropped: boolean): void
  dispatch (event: 'close', args: unknown[], listeners: readonly unknown[]): void
}

/** Messages that arrived before the handler had attached its listener. */
export class HeldMessages {
  readonly #socket: WebSocket
  readonly #holder: Holder
  readonly #timeout: number
  readonly #queue: Array<{ data: RawData, isBinary: boolean, cost: number }> = []
  #bytes = 0
  #pauseTimer: NodeJS.Timeout | undefined
  /** A close that came meanwhile, and the listeners that have been told. */
  #close: { args: unknown[], told: readonly unknown[] } | undefined

  /** A full queue is dropped after `timeout` ms: a route that only sends never listens, and must not stay paused. */
  constructor (socket: WebSocket, holder: Holder, timeout: number) {
    this.#socket = socket
    this.#holder = holder
    this.#timeout = timeout
    socket.on('newListener', this.#onNewListener)
  }

  add (data: RawData, isBinary: boolean): void {
    const cost = OVERHEAD + (Buffer.isBuffer(data) ? data.length : MAX_HELD_BYTES)
    this.#queue.push({ data: Buffer.isBuffer(data) ? unpooledCopy(data) : data, isBinary, cost })
    this.#bytes += cost
    if (this.#bytes <= MAX_HELD_BYTES || this.#pauseTimer !== undefined) return
    this.#socket.pause()
    this.#pauseTimer = setTimeout(() => this.#finish(true), this.#timeout).unref()
  }

  /** Close listeners that are attached from now on get the event after the messages. */
  closed (args: unknown[]): void {
    this.#close = { args, told: this.#socket.rawListeners('close') }
  }

  // Deferred, so that the handler can attach its other listeners first.
  readonly #onNewListener = (event: string | symbol): void => {
    if (event === 'message') queueMicrotask(() => this.#release())
  }

  #release (): void {
    if (this.#queue.length === 0) return
    let released = 0
    // A `once` listener takes one message, and the rest wait for the next listener.
    while (released < this.#queue.length && this.#socket.listenerCount('message') > 0) {
      const { data, isBinary, cost } = this.#queue[released++]!
      this.#bytes -= cost
      if (this.#bytes <= MAX_HELD_BYTES) this.#resume()
      if (!this.#holder.deliverHeld(data, isBinary)) released = this.#queue.length
    }
    this.#queue.splice(0, released)
    if (this.#queue.length === 0) this.#finish(false)
  }

  #resume (): void {
    if (this.#pauseTimer === undefined) return
    clearTimeout(this.#pauseTimer)
    this.#pauseTimer = undefined
    this.#socket.resume()
  }

  #finish (dropped: boolean): void {
    this.#queue.length = 0
    this.#socket.off('newListener', this.#onNewListener)
    this.#resume()
    this.#holder.holdEnded(dropped)
    if (this.#close === undefined) return
    const { args, told } = this.#close
    const untold = this.#socket.rawListeners('close').filter((listener) => !told.includes(listener))
    this.#holder.dispatch('close', args, untold)
  }
}
