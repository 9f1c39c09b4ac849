import type { FastifyBaseLogger } from 'fastify'
import { describeRefusal, type Problem } from '../calls/call-error.js'
import type { CallContext, Cancellation } from '../calls/context.js'
import { Dispatcher } from '../calls/dispatcher.js'
import type { AllCallLimits } from '../calls/limits.js'
import type { Method } from '../calls/methods.js'
import type { CallPeer, Invocation } from '../calls/peer.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import type { Core } from '../core/core.js'
import { CloseCode } from '../protocol/close-codes.js'
import type { ClientControl } from '../protocol/messages.js'
import { errors } from '../support/errors.js'
import { type BadValue, parseJson } from '../support/json.js'
import { Throttle, type Throttled } from '../support/rates.js'
import { ChannelContext } from './context.js'
import type { Subscription } from './subscription.js'

interface ChannelInvocation extends Invocation {
  readonly id: number
  readonly subscription: Subscription
}

/** The pace of a connection's requests on a route that does not set `limits.maxBytesPerSecond`. */
export const BYTES_PER_SECOND = 1024 * 1024

/** A call counts as at least this much. At the default pace, small calls are then slowed before `maxMessagesPerSecond` closes the socket. */
export const MIN_CALL_BYTES = 640

/**
 * A method's policy gets the arguments as its `resource`, with the params on them by name. One that is written like the
 * channel's own would otherwise read `undefined`, and `!locked.has(resource.id)` would pass.
 */
function seeingParams (method: Method | undefined, subscription: Subscription): Method | undefined {
  if (method?.rule === undefined) return method
  const { rule } = method
  return {
    ...method,
    rule (context) {
      const resource = [...context.resource as unknown[]]
      for (const [name, value] of Object.entries(subscription.resource)) Object.defineProperty(resource, name, { value })
      return rule({ ...context, resource })
    }
  }
}

/** Carries one principal's calls between ws-auth.v1 and the code that hubs use too. */
export class ChannelCalls implements CallPeer<ChannelInvocation>, Throttled {
  readonly connection: LiveConnection
  readonly #port: ControlSession
  readonly #services: Pick<Core, 'cluster'>
  /** One for each channel that has limits of its own, and one for all the others. */
  readonly #dispatchers = new Map<AllCallLimits, Dispatcher<ChannelInvocation>>()
  #broadcasts: Throttle | undefined

  constructor (port: ControlSession, services: Pick<Core, 'cluster'>) {
    this.connection = port.connection
    this.#port = port
    this.#services = services
  }

  /** The arguments are read from `json`, once it is known how deep they may be. */
  receive (id: number, subscription: Subscription | undefined, { method, args: list }: ClientControl, json: Buffer): void {
    if (subscription === undefined) return this.#refuse(id, new errors.FST_WS_AUTH_NOT_SUBSCRIBED())
    if (typeof method !== 'string' || !Array.isArray(list)) return this.#refuse(id, new errors.FST_WS_AUTH_HUB_BAD_CALL('it needs a method\'s name and an array of arguments'))
    const { limits, methods } = subscription.declaration
    let args
    try {
      ({ args } = parseJson(json, 0, json.length, limits.maxDepth) as { args: unknown[] })
    } catch (error) {
      return this.#refuse(id, new errors.FST_WS_AUTH_HUB_BAD_CALL((error as BadValue).message))
    }
    let dispatcher = this.#dispatchers.get(limits)
    if (dispatcher === undefined) this.#dispatchers.set(limits, dispatcher = new Dispatcher<ChannelInvocation>(this, limits))
    if (this.#broadcasts?.isHolding) dispatcher.hold()
    dispatcher.receive({ id, target: method, method: seeingParams(methods.get(method), subscription), args, bytes: Math.max(json.length, MIN_CALL_BYTES), subscription })
  }

  /** A small call can make a large broadcast. So those have a pace too, and past it the next call waits. */
  broadcast (bytes: number): void {
    const { open, limits } = this.connection
    if (open) (this.#broadcasts ??= new Throttle(this)).count(bytes, Math.max(limits.maxBytesPerSecond ?? 0, BYTES_PER_SECOND))
  }

  hold (): void {
    this.connection.socket.brake.hold()
    for (const dispatcher of this.#dispatchers.values()) dispatcher.hold()
  }

  /** A call that starts here may broadcast, and hold the rest again. */
  release (): void {
    this.connection.socket.brake.release()
    for (const dispatcher of this.#dispatchers.values()) if (!this.#broadcasts!.isHolding) dispatcher.release()
  }

  /** Answers and stops the calls of the subscriptions that `matches` picks. */
  refuseWhere (matches: (subscription: Subscription) => boolean, refusal: Error): void {
    for (const dispatcher of this.#dispatchers.values()) dispatcher.refuseWhere(({ subscription }) => matches(subscription), refusal)
  }

  review (): void {
    for (const dispatcher of this.#dispatchers.values()) dispatcher.review()
  }

  close (reason: Error): void {
    this.#broadcasts?.stop()
    for (const dispatcher of this.#dispatchers.values()) dispatcher.close(reason)
  }

  logOf ({ subscription }: ChannelInvocation): FastifyBaseLogger {
    return subscription.log
  }

  context ({ subscription, target, args }: ChannelInvocation, cancellation: Cancellation): CallContext {
    return new ChannelContext(this.#services.cluster, subscription, cancellation, target, args, this)
  }

  sendResult ({ id }: ChannelInvocation, value: unknown): void {
    this.#port.sendCounted({ type: 'result', id, value })
  }

  sendError ({ id }: { id: number }, { code, message }: Problem): void {
    this.#port.sendCounted({ type: 'failed', id, code, message })
  }

  violated (problem: string): void {
    this.connection.close(CloseCode.BadControlMessage, problem)
  }

  #refuse (id: number, refusal: Error): void {
    this.sendError({ id }, describeRefusal(this.connection.log, refusal, 'call refused'))
  }
}
