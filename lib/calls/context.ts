import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import type { Call } from '../../types/calls.js'
import type { Connection } from '../../types/connections.js'
import type { Identity } from '../../types/identity.js'
import type { Principal } from '../core/connections/principal.js'
import { logThrown, toReadable } from '../support/failure.js'

/** Makes its signal only when it is asked for: most calls never ask. */
export class Cancellation {
  reason: Error | undefined
  #controller: AbortController | undefined

  get signal (): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController()
      if (this.reason !== undefined) this.#controller.abort(this.reason)
    }
    return this.#controller.signal
  }

  abort (reason: Error): void {
    this.reason ??= reason
    this.#controller?.abort(reason)
  }

  /** Whether a throw is just the app's code noticing the abort. */
  explains (thrown: unknown): boolean {
    const error = toReadable(thrown)
    if (this.reason === undefined || !(error instanceof Error)) return false
    if (error === this.reason || error.name === 'AbortError') return true
    return Reflect.get(error, 'code') === 'ERR_STREAM_PREMATURE_CLOSE'
  }
}

/** The `call` that the app sees. Getters, so that logging it does not walk into the request, where the token is. */
export class CallContext implements Call {
  readonly #principal: Principal
  readonly #cancellation: Cancellation
  readonly #method: string
  readonly #args: readonly unknown[]

  constructor (principal: Principal, cancellation: Cancellation, method: string, args: readonly unknown[] = []) {
    this.#principal = principal
    this.#cancellation = cancellation
    this.#method = method
    this.#args = args
  }

  get identity (): Identity {
    return this.#principal.identity
  }

  get connection (): Connection {
    return this.#principal.connection
  }

  get request (): FastifyRequest {
    return this.#principal.request
  }

  get signal (): AbortSignal {
    return containListeners(this.#cancellation.signal, this.request.log)
  }

  get method (): string {
    return this.#method
  }

  get args (): readonly unknown[] {
    return this.#args
  }
}

type Listener = ((event: Event) => unknown) | { handleEvent (event: Event): unknown }

/** Node makes an uncaught exception of whatever a signal's listener throws or rejects with. This logs it instead. */
function containListeners (signal: AbortSignal, log: FastifyBaseLogger): AbortSignal {
  if (Object.hasOwn(signal, 'addEventListener')) return signal
  const wrappers = new WeakMap<Listener, Listener>()
  const report = (error: unknown): void => logThrown(log, error, 'a listener of call.signal failed')

  function wrap (listener: Listener): Listener {
    if (Object(listener) !== listener) return listener
    const call = async (event: Event): Promise<unknown> => {
      return typeof listener === 'function' ? listener.call(signal, event) : listener.handleEvent(event)
    }
    if (!wrappers.has(listener)) wrappers.set(listener, (event) => { call(event).catch(report) })
    return wrappers.get(listener)!
  }

  for (const name of ['addEventListener', 'removeEventListener'] as const) {
    const method = signal[name].bind(signal)
    const value = (type: string, listener: Listener, options?: object): void => method(type, wrap(listener), options)
    Object.defineProperty(signal, name, { value, configurable: true, writable: true })
  }
  return signal
}
