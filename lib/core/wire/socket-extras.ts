// The members of a guarded socket that let no message in or out: pausing, pings, event handlers, and what a log shows.
import { inspect } from 'node:util'
import type { WebSocket } from 'ws'
import { inCallersContext } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import type { Throttled } from '../../support/rates.js'
import { type GuardedSocket, kOwner } from './guarded-socket.js'

type AnyMethod = (this: any, ...args: any[]) => any
type EventHandler = AnyMethod | { handleEvent: AnyMethod }

const ownerOf = (socket: WebSocket) => (socket as GuardedSocket)[kOwner]

/** Counts the plugin's reasons not to read a socket, apart from the app's `pause()`, so that none undoes another. */
class Backpressure implements Throttled {
  readonly #changed: () => void
  #holds = 0

  constructor (changed: () => void) {
    this.#changed = changed
  }

  get isOn (): boolean {
    return this.#holds > 0
  }

  hold (): void {
    if (++this.#holds === 1) this.#changed()
  }

  release (): void {
    if (--this.#holds === 0) this.#changed()
  }
}

const watchedHandlers = new WeakMap<EventHandler, AnyMethod>()
const handlersBehind = new WeakMap<AnyMethod, EventHandler>()

/** `addEventListener` and `onmessage` drop what a handler returns, so an async one could take the process down. */
function watched (handler: EventHandler): AnyMethod {
  let wrapper = watchedHandlers.get(handler)
  if (wrapper === undefined) {
    wrapper = function (event) {
      const result: unknown = typeof handler === 'function' ? handler.call(this, event) : handler.handleEvent(event)
      ownerOf(this)?.inbox.watch(result)
    }
    watchedHandlers.set(handler, wrapper)
    handlersBehind.set(wrapper, handler)
  }
  return wrapper
}

/** Completes a class from `guardedSocketClass`. */
export function withExtras (Base: typeof WebSocket): typeof WebSocket {
  const base = Base.prototype as unknown as Record<keyof WebSocket, AnyMethod>

  class Guarded extends Base {
    #backpressure: Backpressure | undefined
    #pausedByApp = false

    /** The transport leads to the request and its token, so a log gets the socket's state and no more. */
    toJSON (): object {
      if (ownerOf(this) === undefined) return this
      const { readyState, protocol, extensions, bufferedAmount, isPaused } = this
      return { readyState, protocol, extensions, bufferedAmount, isPaused }
    }

    [inspect.custom] (): object {
      return this.toJSON()
    }

    get bufferedByWs (): number {
      return Reflect.get(Base.prototype, 'bufferedAmount', this)
    }

    get backpressure (): Backpressure {
      return (this.#backpressure ??= new Backpressure(() => this.#pauseOrResume()))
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
      if (this.#pausedByApp || (this.#backpressure?.isOn && ownerOf(this)?.open)) super.pause()
      else super.resume()
    }

    override ping (...args: unknown[]): void {
      base.ping.apply(this, args.map(inCallersContext))
    }

    override pong (...args: unknown[]): void {
      if (ownerOf(this)?.outbox.hasRoom() !== false) return base.pong.apply(this, args.map(inCallersContext))
      // A peer may be reading one large message, so it is not closed. Nor may its pings grow the backlog.
      const done = args.find((argument) => typeof argument === 'function')
      if (done !== undefined) process.nextTick(done, new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxBufferedBytes'))
    }

    override addEventListener (type: unknown, handler: unknown, options?: unknown): void {
      base.addEventListener.call(this, type, ownerOf(this) ? watched(handler as EventHandler) : handler, options)
    }

    override removeEventListener (type: unknown, handler: unknown): void {
      base.removeEventListener.call(this, type, ownerOf(this) ? watchedHandlers.get(handler as EventHandler) : handler)
    }
  }

  Object.defineProperty(Guarded.prototype, 'bufferedAmount', {
    enumerable: true,
    get (this: Guarded): number {
      return this.bufferedByWs + (ownerOf(this)?.outbox.heldBytes ?? 0)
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
