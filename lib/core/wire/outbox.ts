import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { WebSocket } from 'ws'
import { unwrittenBytes } from '../../compat/ws.js'
import { destroyIfIgnored } from './closing.js'
import type { Compression } from './compression.js'
import type { Flusher } from './flusher.js'
import { bytesOf, type Message } from './message.js'

export interface SendOptions {
  binary?: boolean
  compress?: boolean
  fin?: boolean
}

/** A socket on which ws's own members can be reached, without the checks that lead here. */
export interface DirectSocket extends WebSocket {
  readonly bufferedByWs: number
  sendDirect (data: unknown, options?: SendOptions, callback?: unknown): void
}

/** What is known of a socket from its upgrade. */
export interface SocketSetup {
  readonly transport: Duplex
  readonly compression: Compression | undefined
  /** The kind that this copy of ws allows. */
  readonly Outbox: OutboxClass
}

export type OutboxClass = new (socket: DirectSocket, setup: SocketSetup, flusher: Flusher, limit: number) => Outbox

/** A batch of this size gains nothing by waiting for more. */
export const FULL_BATCH = 64 * 1024

/** A ping follows each time that this much has been relayed, since the heartbeat's may wait behind megabytes. */
const RELAYED_PER_PING = 256 * 1024

const kOutbox = Symbol('fastify-ws-auth.outbox')

type Ending = (this: Duplex & { [kOutbox]?: Outbox }, ...args: any[]) => any

/** One wrapper for all transports that share the method, rather than a closure each. */
const endings = new WeakMap<Ending, Ending>()

function flushingFirst (ending: Ending): Ending {
  const wrapper: Ending = function (...args) {
    this[kOutbox]!.flushAll()
    return ending.apply(this, args)
  }
  endings.set(ending, wrapper)
  return wrapper
}

/** For bytes that ws reads only later, by when the caller may have changed them. */
export function snapshot (data: unknown): unknown {
  const bytes = bytesOf(data)
  return bytes === undefined ? data : Buffer.from(bytes)
}

/** The one way out of a socket. It keeps the order of the calls and the limit on what waits. Subclasses write. */
export abstract class Outbox {
  protected readonly socket: DirectSocket
  protected readonly transport: Duplex
  protected readonly compression: Compression | undefined
  protected readonly flusher: Flusher
  protected readonly limit: number
  protected bytesSent = 0
  /** Set while the app sends a message in fragments: the messages that wait for its end. */
  protected postponed: { messages: Message[], bytes: number } | undefined
  /** How much of what waits may be relayed messages. */
  #relayed = 0
  #relayedSincePing = 0

  constructor (socket: DirectSocket, setup: SocketSetup, flusher: Flusher, maxBufferedBytes: number) {
    const { transport, compression } = setup
    this.socket = socket
    this.transport = transport
    this.compression = compression
    this.flusher = flusher
    this.limit = maxBufferedBytes
    // The app can reach the transport, as request.raw.socket, and end it while messages wait here.
    ;(transport as ThisParameterType<Ending>)[kOutbox] = this
    transport.end = endings.get(transport.end) ?? flushingFirst(transport.end)
    transport.destroy = endings.get(transport.destroy) ?? flushingFirst(transport.destroy)
  }

  /** What waits here, beyond what ws counts. */
  get heldBytes (): number {
    return this.postponed?.bytes ?? 0
  }

  /** The app has sent part of a message with `fin: false`. */
  get isMidMessage (): boolean {
    return this.postponed !== undefined
  }

  /** Gives `false`, and sends nothing, if more than the limit is waiting from earlier sends. */
  send (message: Message): boolean {
    if (!this.hasRoom()) return false
    this.sendPastLimit(message)
    return true
  }

  /** For a protocol's own few small messages, which must not close a reader that is busy with a large one. */
  sendPastLimit (message: Message): void {
    if (this.postponed === undefined) return this.takeMessage(message)
    this.postponed.messages.push(message)
    this.postponed.bytes += message.frame.length
  }

  /** Like `send`, for what another client has caused. It takes up no room that other messages could need. */
  sendRelayed (message: Message): boolean {
    if (this.waitingBytes() > this.limit) this.flush()
    const waiting = this.waitingBytes()
    if (waiting > this.limit) return false
    this.sendPastLimit(message)
    this.#relayed = Math.min(this.#relayed, waiting) + message.frame.length
    this.#relayedSincePing += message.size
    if (this.#relayedSincePing >= RELAYED_PER_PING) {
      this.#relayedSincePing = 0
      this.socket.ping()
    }
    return true
  }

  /** Takes the arguments of a `socket.send`. */
  sendForApp (data: unknown, options: SendOptions | undefined, callback: unknown): void {
    const { postponed } = this
    // To ws, `fin: undefined` is false too.
    const isFinal = options === undefined || Boolean(options.fin) || !Object.hasOwn(options, 'fin')
    this.takeAppData(data, options, callback, isFinal && postponed === undefined)
    this.postponed = isFinal ? undefined : postponed ?? { messages: [], bytes: 0 }
    if (isFinal && postponed !== undefined) for (const message of postponed.messages) this.takeMessage(message)
  }

  hasRoom (): boolean {
    const waiting = this.waitingBytes()
    if (waiting < this.#relayed) this.#relayed = waiting
    if (waiting <= this.limit + this.#relayed) return true
    // The reader is not to blame for what was never offered to it.
    this.flush()
    return this.waitingBytes() <= this.limit + this.#relayed
  }

  /** Sets the deadline of a close that has begun. A `peer` that is still reading gets more time. */
  awaitAnswer (peer?: { lastFrameAt (): number, mayStay (transport: Duplex): boolean }): void {
    const { socket, transport } = this
    const raw = transport as Socket
    destroyIfIgnored(transport, peer && {
      bytes: this.bytesSent + socket.bufferedByWs,
      mayStay: () => peer.mayStay(transport),
      signsOfLife: () => [peer.lastFrameAt(), raw.bytesRead, -unwrittenBytes(transport), -socket.bufferedByWs]
    })
  }

  /** Hands everything to the transport, which is about to end. */
  flushAll (): void {
    this.flush()
  }

  /** Writes what has waited for the flusher. */
  abstract flush (): void

  /** Whether a call of `socket.close` with these arguments is ws answering the peer's close. */
  abstract isAnswerToPeer (code: number | undefined, reason: unknown): boolean

  /** All that the kernel has not taken. */
  protected abstract waitingBytes (): number

  protected abstract takeMessage (message: Message): void

  /** `isWhole` says that the data is no fragment. */
  protected abstract takeAppData (
    data: unknown, options: SendOptions | undefined, callback: unknown, isWhole: boolean
  ): void
}
