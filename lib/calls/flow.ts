import type { LiveConnection } from '../core/connections/connection.js'
import { CloseCode } from '../protocol/close-codes.js'
import type { CallPeer } from './peer.js'

/** A stream that has written this much waits for the socket, which also lets the event loop turn. */
const HIGH_WATER = 64 * 1024

/** Counted for each record that waits, so that tiny ones have a price too. */
const OVERHEAD = 128

/** Keeps either side of a connection from running far ahead of the other. */
export class Flow {
  readonly #peer: CallPeer
  readonly #connection: LiveConnection
  readonly #maxPendingBytes: number
  #pendingBytes = 0
  /** Set while more than the limit is pending. */
  #full: { readonly room: Promise<void>, readonly open: () => void, readonly stallTimer: NodeJS.Timeout } | undefined
  #draining: Promise<void> | undefined

  constructor (peer: CallPeer, maxPendingBytes: number) {
    this.#peer = peer
    this.#connection = peer.connection
    this.#maxPendingBytes = maxPendingBytes
  }

  /** Counts a record that the app has not taken yet. Past the limit, the rest waits in the peer. */
  hold (bytes: number): void {
    const connection = this.#connection
    this.#pendingBytes += bytes + OVERHEAD
    if (this.#pendingBytes <= this.#maxPendingBytes || this.#full !== undefined) return
    connection.socket.brake.hold()
    // What the app waits for may lie behind what is no longer read.
    const stallTimer = setTimeout(() => connection.exceed('maxPendingBytes', CloseCode.TooManyRequests), connection.limits.handshakeTimeout).unref()
    let open!: () => void
    const room = new Promise<void>((resolve) => { open = resolve })
    this.#full = { room, open, stallTimer }
  }

  free (bytes: number): void {
    this.#pendingBytes -= bytes + OVERHEAD
    const full = this.#full
    if (full === undefined) return
    if (this.#pendingBytes > this.#maxPendingBytes) {
      full.stallTimer.refresh()
      return
    }
    this.#full = undefined
    clearTimeout(full.stallTimer)
    full.open()
    this.#connection.socket.brake.release()
  }

  /** Gives a promise while more than the limit is pending. */
  room (): Promise<void> | undefined {
    return this.#full?.room
  }

  /** Gives a promise if the next call should wait, since its reply might take the connection past `maxBufferedBytes`. */
  backlog (): Promise<void> | undefined {
    const { open, socket: { bufferedAmount }, limits: { maxBufferedBytes } } = this.#connection
    const isAtRisk = bufferedAmount > maxBufferedBytes / 2 && bufferedAmount < maxBufferedBytes
    return open && isAtRisk && this.#peer.flush !== undefined ? this.#drain() : undefined
  }

  /** Gives a promise if a stream should wait before it writes. One that has just waited gives way only to a real backlog. */
  congestion (hasWaited: boolean): Promise<void> | undefined {
    const { open, socket, route } = this.#connection
    const half = route.limits.maxBufferedBytes / 2
    if (!open || socket.bufferedAmount <= Math.min(half, hasWaited ? 16 * HIGH_WATER : HIGH_WATER)) return undefined
    return this.#drain()
  }

  #drain (): Promise<void> {
    return (this.#draining ??= new Promise((resolve) => this.#peer.flush!((error) => {
      this.#draining = undefined
      if (error && this.#connection.open) this.#connection.socket.terminate()
      resolve()
    })))
  }
}
