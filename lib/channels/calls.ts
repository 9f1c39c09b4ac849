import type { FastifyBaseLogger } from 'fastify'
import { describeRefusal, type Problem } from '../calls/call-error.js'
import type { CallContext, Cancellation } from '../calls/context.js'
import { Dispatcher } from '../calls/dispatcher.js'
import type { AllCallLimits, Method } from '../calls/methods.js'
import type { CallPeer, Invocation } from '../calls/peer.js'
import type { LiveConnection } from '../core/connections/connection.js'
import { type ControlSession, isShort } from '../core/connections/control-session.js'
import { enveloped } from '../core/connections/envelope.js'
import { bytesOf } from '../core/wire/message.js'
import { type CallRequest, resultJson } from '../protocol/channels.js'
import { CloseCode } from '../protocol/close-codes.js'
import type { ClientControl } from '../protocol/messages.js'
import { afterThisStep } from '../support/async.js'
import { errors } from '../support/errors.js'
import { isRecord } from '../support/expect.js'
import { BadValue, parseJson } from '../support/json.js'
import { Throttle, type Throttled } from '../support/rates.js'
import { ChannelContext, type Meta } from './context.js'
import { type Caller, CallTry, refusalOfRepeat, type Retries } from './retry.js'
import type { Subscription } from './subscription.js'

export interface ChannelInvocation extends Invocation {
  readonly id: number
  readonly subscription: Subscription
  readonly meta: Meta | undefined
  readonly retry: CallTry | undefined
  /** What its stream has sent since it last asked for a confirmation. */
  streamedBytes: number
}

/** The rate of a connection's requests on a route that does not set `limits.maxBytesPerSecond`. */
export const BYTES_PER_SECOND = 1024 * 1024

/** The least that a call counts as, so that small ones are slowed before `maxMessagesPerSecond` closes the socket. */
export const MIN_CALL_BYTES = 640

const MAX_META_BYTES = 2048

/** The client confirms its reading each time that a stream has sent this much. A small item counts as more. */
const BYTES_PER_CONFIRMATION = 64 * 1024
const MIN_ITEM_BYTES = 256

/** Throws the refusal of a `meta` that is no small object of strings. */
function checkMeta (meta: unknown): void {
  if (!isRecord(meta) || !Object.values(meta).every((value) => typeof value === 'string')) {
    throw new errors.FST_WS_AUTH_HUB_BAD_CALL('meta must be an object of strings')
  }
  if (Buffer.byteLength(JSON.stringify(meta)) <= MAX_META_BYTES) return
  throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED(`of ${MAX_META_BYTES} bytes of meta`)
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
  /** Set at the first call with `retry`. */
  caller: Caller | undefined
  readonly #session: ControlSession
  readonly #retries: Retries
  /** One for each channel that has limits of its own, and one for all the others. */
  readonly #dispatchers = new Map<AllCallLimits, Dispatcher<ChannelInvocation>>()
  #broadcasts: Throttle | undefined

  constructor (session: ControlSession, retries: Retries) {
    this.connection = session.connection
    this.#session = session
    this.#retries = retries
  }

  /** The request is read from `json`, once it is known how deep it may be. */
  receive (id: number, subscription: Subscription | undefined, control: ClientControl, json: Buffer): void {
    let invocation
    try {
      invocation = this.#read(id, subscription, control, json)
    } catch (error) {
      const refusal = error instanceof BadValue ? new errors.FST_WS_AUTH_HUB_BAD_CALL(error.message) : error as Error
      const problem = describeRefusal(this.connection.log, refusal, 'call refused')
      return this.sendError({ id }, control.age === undefined ? problem : refusalOfRepeat(problem))
    }
    const { limits } = invocation.subscription.declaration
    const dispatcher = this.#dispatchers.get(limits) ?? new Dispatcher<ChannelInvocation>(this, limits)
    this.#dispatchers.set(limits, dispatcher)
    if (this.#broadcasts?.isHolding) dispatcher.hold()
    dispatcher.receive(invocation)
  }

  /** The next call need not wait for a handler that ignores its signal. Gives whether there was such a call. */
  cancel (id: number): boolean {
    for (const dispatcher of this.#dispatchers.values()) {
      const call = dispatcher.find(id)
      if (call === undefined) continue
      // Many calls may time out at once, and each has been counted already.
      if (!call.isAborted) this.connection.inbox.uncount()
      call.cancel()
      dispatcher.yieldTurn(call)
      return true
    }
    return false
  }

  /** The server sets the pace of the confirmations that it asks for, so those do not count against the client. */
  confirmRead (id: number): void {
    for (const dispatcher of this.#dispatchers.values()) {
      if (dispatcher.find(id)?.confirmRead()) return this.connection.inbox.uncount()
    }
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

  /** The client is about to hear that no call without an answer has run. Those with `retry` go on to the next link. */
  beforeDrainClose (): void {
    this.refuseWhere(({ retry }) => retry === undefined, new errors.FST_WS_AUTH_CONNECTION_CLOSED())
    for (const { id, retry } of this.invocations()) if (retry) this.#session.send({ type: 'unfinished', id })
  }

  /** Resolves once the calls that go on without their link are over. */
  close (reason: Error): Promise<unknown> {
    this.#broadcasts?.stop()
    for (const dispatcher of this.#dispatchers.values()) dispatcher.close(reason)
    return Promise.all(this.invocations().map(({ retry }) => retry?.linkEnded()))
  }

  kick (): void {
    if (this.caller === undefined) return
    this.caller.isKicked = true
    afterThisStep(() => this.close(new errors.FST_WS_AUTH_CONNECTION_CLOSED()))
  }

  invocations (): ChannelInvocation[] {
    return [...this.#dispatchers.values()].flatMap((dispatcher) => dispatcher.invocations())
  }

  logOf ({ subscription }: ChannelInvocation): FastifyBaseLogger {
    return subscription.log
  }

  context (invocation: ChannelInvocation, cancellation: Cancellation): CallContext {
    return new ChannelContext(invocation.subscription, cancellation, invocation.target, invocation, this)
  }

  sendResult ({ id, retry }: ChannelInvocation, value: unknown): void {
    if (retry === undefined) this.#session.sendJson(resultJson(id, value))
    else retry.sendResult(value)
  }

  sendError ({ id, retry, subscription }: Partial<ChannelInvocation> & { id: number }, problem: Problem): void {
    const { code, message } = problem
    if (retry === undefined) this.#session.sendCounted({ type: 'failed', id, code, message })
    else retry.sendError(problem, subscription?.endReason === 'failed')
  }

  /** Text goes as JSON too, which keeps half of a surrogate pair whole. */
  sendItem (invocation: ChannelInvocation, item: unknown): boolean {
    const bytes = bytesOf(item)
    const payload = bytes ?? JSON.stringify(item) ?? 'null'
    invocation.streamedBytes += Math.max(payload.length, MIN_ITEM_BYTES)
    const asks = invocation.streamedBytes >= BYTES_PER_CONFIRMATION
    invocation.streamedBytes %= BYTES_PER_CONFIRMATION
    const header = { s: invocation.id, j: bytes ? undefined : 1, a: asks ? 1 : undefined } as const
    this.connection.write(enveloped(header, payload), Date.now())
    return asks
  }

  flush (done: (error?: Error) => void): void {
    this.#session.flush(done)
  }

  violated (problem: string): void {
    this.connection.close(CloseCode.BadControlMessage, problem)
  }

  /** Throws the call's refusal. */
  #read (id: number, subscription: Subscription | undefined, control: ClientControl, json: Buffer): ChannelInvocation {
    if (subscription?.stage !== 'open') throw new errors.FST_WS_AUTH_NOT_SUBSCRIBED()
    if (typeof control.method !== 'string' || !Array.isArray(control.args)) {
      throw new BadValue('it needs a method\'s name and an array of arguments')
    }
    const { limits, methods } = subscription.declaration
    const request = parseJson(json, 0, json.length, limits.maxDepth, isShort(json) ? control : undefined) as CallRequest
    const { method: target, args, meta, stream, slot } = request
    if (meta !== undefined) checkMeta(meta)
    if (slot !== undefined) this.caller ??= this.#retries.callerOf(this.#session)
    return {
      id,
      target,
      method: withParams(methods.get(target), subscription),
      args,
      bytes: Math.max(json.length, MIN_CALL_BYTES),
      wantsStream: stream === true,
      retry: slot === undefined ? undefined : new CallTry(this.caller!, request),
      subscription,
      meta,
      streamedBytes: 0
    }
  }
}
