import { inspect } from 'node:util'
import type { RawData, WebSocket } from 'ws'
import { CloseCode } from '../../protocol/close-codes.js'
import { inCallersContext } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { Brake } from './brake.js'
import type { Inbox } from './inbox.js'
import type { DirectSocket, Link, Outbox, SendOptions } from './outbox.js'
import type { WireOwner } from './owner.js'

export const kOwner = Symbol('fastify-ws-auth.owner')
export const kLink = Symbol('fastify-ws-auth.link')

interface SocketOwner extends WireOwner {
  readonly inbox: Inbox
  readonly outbox: Outbox
}

export interface GuardedSocket extends DirectSocket {
  [kOwner]: SocketOwner | undefined
  /** What the upgrade left for the outbox, until that is opened. */
  [kLink]: Link | undefined
  readonly brake: Brake
}

type AnyMethod = (this: WebSocket, ...args: any[]) => any
type EventHandler = AnyMethod | { handleEvent: AnyMethod }

const watchedHandlers = new WeakMap<EventHandler, AnyMethod>()
const handlersBehind = new WeakMap<AnyMethod, EventHandler>()

/** `addEventListener` and `onmessage` throw away what a handler returns, so an async one could take the process down. */
function watched (handler: EventHandler): AnyMethod {
  let wrapper = watchedHandlers.get(handler)
  if (wrapper === undefined) {
    wrapper = function (event) {
      const result: unknown = typeof handler === 'function' ? handler.call(this, event) : handler.handleEvent.call(handler as never, event)
      ;(this as GuardedSocket)[kOwner]?.inbox.watch(result)
    }
    watchedHandlers.set(handler, wrapper)
    handlersBehind.set(wrapper, handler)
  }
  return wrapper
}

/** Has `socket.protocol` name the app's subprotocol, which travels inside the one that ws agreed on. */
export function setProtocol (socket: WebSocket, protocol: string): void {
  Object.defineProperty(socket, 'protocol', { value: protocol, enumerable: true, configurable: true })
}

/**
 * The socket class for ws's `WebSocket` option. Handlers get an ordinary socket, whose traffic passes through its
 * owner's checks. Until it has an owner, it behaves as `Base` does. With `autoPong`, it answers pings in place of ws.
 */
export function guardedSocketClass (Base: typeof WebSocket, autoPong: boolean): typeof WebSocket {
  const base = Base.prototype as unknown as Record<'send' | 'ping' | 'pong' | 'addEventListener' | 'removeEventListener', AnyMethod>

  class Guarded extends Base implements GuardedSocket {
    // Private, so that nothing that walks the socket's properties finds them.
    #owner: SocketOwner | undefined
    #link: Link | undefined
    #reportingBadFrame = false
    #brake: Brake | undefined
    #pausedByApp = false

    get [kOwner] (): SocketOwner | undefined { return this.#owner }
    set [kOwner] (owner) { this.#owner = owner }
    get [kLink] (): Link | undefined { return this.#link }
    set [kLink] (link) { this.#link = link }

    /** The transport leads to the request and its token, so a log gets the socket's state and no more. */
    toJSON (): object {
      if (this.#owner === undefined) return this
      const { readyState, protocol, extensions, bufferedAmount, isPaused } = this
      return { readyState, protocol, extensions, bufferedAmount, isPaused }
    }

    [inspect.custom] (): object {
      return this.toJSON()
    }

    override emit (event: string | symbol, ...args: unknown[]): boolean {
      const owner = this[kOwner]
      if (event === 'ping' && autoPong && this.readyState === this.OPEN) this.pong(args[0])
      if (owner === undefined) return super.emit(event, ...args)
      switch (event) {
        case 'message':
          owner.inbox.message(args[0] as RawData, args[1] as boolean)
          return true
        case 'ping':
        case 'pong':
          owner.inbox.controlFrame(event, args)
          return true
        case 'close':
          this.#brake?.stop()
          owner.ended(args[0] as number, String(args[1]))
          owner.inbox.closed(args)
          return true
        case 'error':
          this.#reportingBadFrame = owner.shutOut
          owner.inbox.failed(args)
          this.#reportingBadFrame = false
          return true
        default:
          return super.emit(event, ...args)
      }
    }

    override send (data: unknown, options?: unknown, callback?: unknown): void {
      const owner = this[kOwner]
      if (owner === undefined) return base.send.call(this, data, options, callback)
      if (typeof options === 'function') [options, callback] = [undefined, options]
      callback = inCallersContext(callback)
      // If this closes the socket, ws answers the send as it answers any after a close.
      if (!owner.maySend()) return base.send.call(this, data, options, callback)
      if (!owner.outbox.isMidMessage) owner.beginMessage(data)
      owner.outbox.sendForApp(data, (options ?? undefined) as SendOptions | undefined, callback)
    }

    sendDirect (data: unknown, options?: SendOptions, callback?: unknown): void {
      base.send.call(this, data, options, callback)
    }

    get bufferedByWs (): number {
      return Reflect.get(Base.prototype, 'bufferedAmount', this)
    }

    get brake (): Brake {
      return (this.#brake ??= new Brake(() => this.#pauseOrResume()))
    }

    override pause (): void {
      this.#pausedByApp = true
      super.pause()
    }

    override resume (): void {
      this.#pausedByApp = false
      this.#pauseOrResume()
    }

    /** A closing socket is not held back: the peer's answer has to be read. */
    #pauseOrResume (): void {
      if (this.#pausedByApp || (this.#brake?.isOn && this.#owner?.open)) super.pause()
      else super.resume()
    }

    override ping (...args: unknown[]): void {
      base.ping.apply(this, args.map(inCallersContext))
    }

    override pong (...args: unknown[]): void {
      if (this[kOwner]?.outbox.hasRoom() !== false) return base.pong.apply(this, args.map(inCallersContext))
      // A peer may be reading one large message, so it is not closed. Nor may its pings grow the backlog.
      const done = args.find((argument) => typeof argument === 'function')
      if (done !== undefined) process.nextTick(done, new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxBufferedBytes'))
    }

    override close (code?: number, reason?: string | Buffer): void {
      const owner = this[kOwner]
      if (owner === undefined || !owner.open) return super.close(code, reason)
      const byPeer = owner.outbox.isAnswerToPeer(code, reason)
      // ws enforces this limit for us, and gives no reason.
      if (code === CloseCode.MessageTooBig && !byPeer) reason ??= 'maxPayload'
      owner.closeWith(code, String(reason ?? ''), byPeer, (finalCode) => super.close(finalCode, reason))
    }

    override terminate (): void {
      // @fastify/websocket terminates on each error. After a bad frame that would reset the connection
      // before the peer has read why, and the close that is under way has its own deadline.
      if (this.#reportingBadFrame) return
      this[kOwner]?.outbox.flushAll()
      this[kOwner]?.terminated()
      super.terminate()
    }

    override addEventListener (type: unknown, handler: unknown, options?: unknown): void {
      base.addEventListener.call(this, type, this[kOwner] === undefined ? handler : watched(handler as EventHandler), options)
    }

    override removeEventListener (type: unknown, handler: unknown): void {
      base.removeEventListener.call(this, type, this[kOwner] === undefined ? handler : watchedHandlers.get(handler as EventHandler))
    }
  }

  Object.defineProperty(Guarded.prototype, 'bufferedAmount', {
    enumerable: true,
    get (this: Guarded): number {
      return this.bufferedByWs + (this[kOwner]?.outbox.heldBytes ?? 0)
    }
  })
  for (const name of ['onopen', 'onmessage', 'onerror', 'onclose']) {
    Object.defineProperty(Guarded.prototype, name, {
      enumerable: true,
      get (this: Guarded): unknown {
        const handler = Reflect.get(Base.prototype, name, this)
        return handlersBehind.get(handler) ?? handler
      },
      set (this: Guarded, handler: unknown) {
        Reflect.set(Base.prototype, name, handler, this)
      }
    })
  }
  return Guarded as unknown as typeof WebSocket
}
