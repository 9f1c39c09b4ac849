import type { FastifyBaseLogger } from 'fastify'
import type { ChannelCall } from '../../types/channels.js'
import type { Channel, ChannelSelection } from '../../types/connections.js'
import { describeRefusal, type Problem } from '../calls/call-error.js'
import { CallContext, type Cancellation } from '../calls/context.js'
import { Dispatcher } from '../calls/dispatcher.js'
import type { AllCallLimits, Method } from '../calls/methods.js'
import type { CallPeer, Invocation } from '../calls/peer.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import { CloseCode } from '../protocol/close-codes.js'
import type { ClientControl } from '../protocol/messages.js'
import { errors } from '../support/errors.js'
import { type BadValue, parseJson } from '../support/json.js'
import { Throttle, type Throttled } from '../support/rates.js'
import { ClusterChannel } from './audience.js'
import type { Subscription } from './subscription.js'

interface ChannelInvocation extends Invocation {
  readonly id: number
  readonly subscription: Subscription
}

/** The rate of a connection's requests on a route that does not set `limits.maxBytesPerSecond`. */
export const BYTES_PER_SECOND = 1024 * 1024

/** The least that a call counts as, so that small ones are slowed before `maxMessagesPerSecond` closes the socket. */
export const MIN_CALL_BYTES = 640

/** The `call` that a channel's methods and its `onSubscribe` get. */
export class ChannelContext extends CallContext implements ChannelCall {
  readonly #subscription: Subscription
  readonly #calls: ChannelCalls | undefined
  #params: ChannelCall['params'] | undefined

  constructor (
    subscription: Subscription, cancellation: Cancellation, method: string, args?: unknown[], calls?: ChannelCalls
  ) {
    super(subscription.connection.principal, cancellation, method, args)
    this.#subscription = subscription
    this.#calls = calls
  }

  get params (): ChannelCall['params'] {
    return (this.#params ??= this.#subscription.resource)
  }

  /** The subscription's own, so a method that outlasts a change of tenant cannot send to the new one. */
  get channel (): Channel {
    const { connection, id } = this.#subscription
    return new ClusterChannel(connection.core.cluster, id, (bytes) => this.#calls?.countBroadcast(bytes))
  }

  get others (): ChannelSelection {
    return this.channel.except({ connection: this.#subscription.connection.id })
  }
}

/**
 * A method's policy gets the arguments as its `resource`, with the params on them by name. One that is written like the
 * channel's own would otherwise read `undefined`, and `!locked.has(resource.id)` would pass.
 */
function withParams (method: Method | undefined, subscription: Subscription): Method | undefined {
  if (method?.rule === undefined) return method
  const { rule } = method
  return {
    ...method,
    rule (context) {
      const resource = [...context.resource as unknown[]]
      const params = Object.entries(subscription.resource)
      for (const [name, value] of params) Object.defineProperty(resource, name, { value })
      return rule({ ...context, resource })
    }
  }
}

/** Carries one principal's calls between ws-auth.v1 and the code that hubs use too. */
export class ChannelCalls implements CallPeer<ChannelInvocation>, Throttled {
  readonly connection: LiveConnection
  readonly #session: ControlSession
  /** One for each channel that has limits of its own, and one for all the others. */
  readonly #dispatchers = new Map<AllCallLimits, Dispatcher<ChannelInvocation>>()
  #broadcasts: Throttle | undefined

  constructor (session: ControlSession) {
    this.connection = session.connection
    this.#session = session
  }

  /** The arguments are read from `json`, once it is known how deep they may be. */
  receive (id: number, subscription: Subscription | undefined, control: ClientControl, json: Buffer): void {
    const { FST_WS_AUTH_NOT_SUBSCRIBED, FST_WS_AUTH_HUB_BAD_CALL } = errors
    const { method: target } = control
    if (subscription?.stage !== 'open') return this.#refuse(id, new FST_WS_AUTH_NOT_SUBSCRIBED())
    if (typeof target !== 'string' || !Array.isArray(control.args)) {
      return this.#refuse(id, new FST_WS_AUTH_HUB_BAD_CALL('it needs a method\'s name and an array of arguments'))
    }
    const { limits, methods } = subscription.declaration
    let args
    try {
      ({ args } = parseJson(json, 0, json.length, limits.maxDepth) as { args: unknown[] })
    } catch (error) {
      return this.#refuse(id, new FST_WS_AUTH_HUB_BAD_CALL((error as BadValue).message))
    }
    const dispatcher = this.#dispatchers.get(limits) ?? new Dispatcher<ChannelInvocation>(this, limits)
    this.#dispatchers.set(limits, dispatcher)
    if (this.#broadcasts?.isHolding) dispatcher.hold()
    const method = withParams(methods.get(target), subscription)
    dispatcher.receive({ id, target, method, args, bytes: Math.max(json.length, MIN_CALL_BYTES), subscription })
  }

  /** A small call can make a large broadcast. So those have a rate too, and past it the next call waits. */
  countBroadcast (bytes: number): void {
    const { open, limits: { maxBytesPerSecond = 0 } } = this.connection
    if (open) (this.#broadcasts ??= new Throttle(this)).count(bytes, Math.max(maxBytesPerSecond, BYTES_PER_SECOND))
  }

  hold (): void {
    this.connection.socket.backpressure.hold()
    for (const dispatcher of this.#dispatchers.values()) dispatcher.hold()
  }

  /** A call that starts here may broadcast, and hold the rest again. */
  release (): void {
    this.connection.socket.backpressure.release()
    for (const dispatcher of this.#dispatchers.values()) if (!this.#broadcasts!.isHolding) dispatcher.release()
  }

  /** Answers and stops the calls that `matches` picks. */
  refuseWhere (matches: (call: ChannelInvocation) => boolean, refusal: Error): void {
    for (const dispatcher of this.#dispatchers.values()) dispatcher.refuseWhere(matches, refusal)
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
    return new ChannelContext(subscription, cancellation, target, args, this)
  }

  sendResult ({ id }: ChannelInvocation, value: unknown): void {
    this.#session.sendCounted({ type: 'result', id, value })
  }

  sendError ({ id }: { id: number }, { code, message }: Problem): void {
    this.#session.sendCounted({ type: 'failed', id, code, message })
  }

  violated (problem: string): void {
    this.connection.close(CloseCode.BadControlMessage, problem)
  }

  #refuse (id: number, refusal: Error): void {
    this.sendError({ id }, describeRefusal(this.connection.log, refusal, 'call refused'))
  }
}
