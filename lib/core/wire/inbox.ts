import type { AsyncResource } from 'node:async_hooks'
import type { RawData, WebSocket } from 'ws'
import { CloseCode } from '../../protocol/close-codes.js'
import { emptyContext, isPending } from '../../support/async.js'
import { RateWindow, Throttle, type Throttled } from '../../support/rates.js'
import { logThrown } from '../../support/failure.js'
import { HeldMessages, type Holder } from './held-messages.js'
import { sizeOf } from './message.js'
import type { WireOwner } from './owner.js'

type Listener = (...args: unknown[]) => unknown
type Socket = WebSocket & { readonly backpressure: Throttled }

/** The one way in from a socket: what ws emits passes the checks here before any listener sees it. */
export class Inbox extends RateWindow implements Holder {
  readonly #socket: Socket
  readonly #owner: WireOwner
  /** Made on first use: an idle connection needs none. */
  #context: AsyncResource | undefined
  /** Until a listener has stayed on, a message that finds none is held. */
  #holding = true
  #held: HeldMessages | undefined
  #throttle: Throttle | undefined

  constructor (socket: Socket, owner: WireOwner) {
    super()
    this.#socket = socket
    this.#owner = owner
  }

  /** Goes up with the time at which the peer last sent a frame, to within a second. */
  get lastFrameAt (): number {
    return this.windowStart
  }

  /** Whether messages are waiting for a listener. */
  get holdsMessages (): boolean {
    return this.#held !== undefined
  }

  message (data: RawData, isBinary: boolean): void {
    if (!this.#admit()) return
    const { maxBytesPerSecond = Infinity } = this.#owner.limits
    if (maxBytesPerSecond !== Infinity) this.throttle(sizeOf(data), maxBytesPerSecond)
    this.#ownContext().runInAsyncScope(this.#receive, this, data, isBinary)
  }

  controlFrame (event: 'ping' | 'pong', args: unknown[]): void {
    if (this.#admit()) this.dispatch(event, args)
  }

  /** The token may have expired or been revoked while the message was held, so the owner is asked again. */
  deliverHeld (data: RawData, isBinary: boolean): boolean {
    if (!this.#owner.isStillAuthorized()) return false
    this.#ownContext().runInAsyncScope(this.#deliver, this, data, isBinary)
    return true
  }

  holdEnded (dropped: boolean): void {
    this.#held = undefined
    if (!dropped) return
    this.#holding = false
    this.#owner.log.warn('dropped the messages held for this connection: its handler attached no message listener')
  }

  closed (args: unknown[]): void {
    this.#throttle?.stop()
    this.#held?.closed(args)
    this.dispatch('close', args)
  }

  /** Counts bytes that have been read. What is over the rate waits in the peer. */
  throttle (bytes: number, perSecond: number): void {
    (this.#throttle ??= new Throttle(this.#socket.backpressure)).count(bytes, perSecond)
  }

  /** For every event but a message. */
  dispatch (event: 'ping' | 'pong' | 'close' | 'error', args: unknown[], listeners?: readonly unknown[]): void {
    listeners ??= this.#socket.rawListeners(event)
    if (listeners.length > 0) this.#ownContext().runInAsyncScope(this.#call, this, listeners, args)
  }

  /** Contains the rejection of what a listener returned. */
  watch (result: unknown): void {
    if (isPending(result)) result.then(undefined, (error) => this.#contain(error))
  }

  #admit (): boolean {
    const now = Date.now()
    // A frame that the owner refuses has still been read, so it counts too.
    const isAllowed = this.#owner.mayReceive(now)
    if (this.countInWindow(now, 1000) <= this.#owner.limits.maxMessagesPerSecond) return isAllowed
    this.#owner.exceed('maxMessagesPerSecond', CloseCode.TooManyRequests)
    return false
  }

  #receive (data: RawData, isBinary: boolean): void {
    if (this.#owner.intercept(data, isBinary)) return
    if (this.#holding && (this.#held !== undefined || this.#socket.listenerCount('message') === 0)) {
      (this.#held ??= new HeldMessages(this.#socket, this, this.#owner.limits.handshakeTimeout)).add(data, isBinary)
    } else {
      this.#deliver(data, isBinary)
    }
  }

  #deliver (data: RawData, isBinary: boolean): void {
    this.#call(this.#socket.rawListeners('message'), [data, isBinary])
    if (this.#holding && this.#held === undefined) this.#holding = this.#socket.listenerCount('message') === 0
  }

  // Not emit(), which lets a throw escape into ws and never sees a rejection.
  #call (listeners: readonly unknown[], args: unknown[]): void {
    for (const listener of listeners) {
      try {
        this.watch((listener as Listener).apply(this.#socket, args))
      } catch (error) {
        this.#contain(error)
      }
    }
  }

  /** Keeps a listener's failure to its own connection. */
  #contain (error: unknown): void {
    logThrown(this.#owner.log, error, 'a WebSocket listener failed')
    this.#owner.close(CloseCode.ServerError, 'server error')
  }

  /** Another connection's code can set off an event here. Listeners must not see its AsyncLocalStorage stores. */
  #ownContext (): AsyncResource {
    return (this.#context ??= emptyContext())
  }
}
