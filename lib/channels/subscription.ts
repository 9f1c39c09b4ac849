// One subscription: what it is, what its client is told when it ends, and how it opens.
import { isDeepStrictEqual } from 'node:util'
import type { FastifyBaseLogger } from 'fastify'
import type { UnsubscribeReason } from '../../types/channels.js'
import type { Identity } from '../../types/identity.js'
import { CallError, describeRefusal, describeThrow, type Problem } from '../calls/call-error.js'
import { Cancellation } from '../calls/context.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { Envelope } from '../core/connections/envelope.js'
import type { Guard } from '../core/connections/judge.js'
import { STAMPS } from '../core/connections/principal.js'
import { type Selector, selects } from '../core/groups/selector.js'
import { checkThrew } from '../core/policy/denials.js'
import type { Rule } from '../core/policy/rule.js'
import { channelNameOf } from '../protocol/channels.js'
import { afterThisStep, withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { type Failure, toReadable } from '../support/failure.js'
import { addToCount } from '../support/limits.js'
import { ChannelContext } from './context.js'
import type { Declaration } from './declaration.js'
import type { Subscriptions } from './subscriptions.js'
import { UnsubscribeHook } from './unsubscribe-hook.js'

/** One connection in one channel. */
export class Subscription implements Guard {
  readonly connection: LiveConnection
  readonly declaration: Declaration
  /** The channel's value in the index. */
  readonly id: string
  /** The client's latest request for it. */
  request: number
  /** It is in the index while `opening` and `open`. It is `open` once the client has had its state. */
  stage: 'judging' | 'opening' | 'open' | 'ended' = 'judging'
  endReason: UnsubscribeReason | undefined
  /** Set from its opening on, if the channel has `onUnsubscribe`. */
  unsubscribeHook: UnsubscribeHook | undefined

  constructor (connection: LiveConnection, declaration: Declaration, id: string, request: number) {
    this.connection = connection
    this.declaration = declaration
    this.id = id
    this.request = request
  }

  get rule (): Rule {
    return this.declaration.rule
  }

  /** The params. They are read anew each time, which keeps an idle subscription small. */
  get resource (): Record<string, string> {
    return this.declaration.paramsOf(channelNameOf(this.id))
  }

  /** For refusals and failures: each line names the channel and the user. */
  get log (): FastifyBaseLogger {
    const { log, identity: { user } } = this.connection
    return log.child({ channel: channelNameOf(this.id), user })
  }

  hasEnded (): boolean {
    return this.stage === 'ended'
  }
}

/** What a client is told when the server refuses a subscription or takes it away. */
export interface Ending extends Problem {
  /** Asking again later may help. */
  readonly retry: boolean
  /** The policy threw, so asking again may help a client that had the channel before. */
  readonly threw?: true
}

const { code, message } = new errors.FST_WS_AUTH_FORBIDDEN()

/** The same for a name that is not declared and for every denial, so that nobody can tell which names exist. */
export const FORBIDDEN: Ending = { code, message, retry: false }

/** For one of the plugin's own errors. */
export function refusal (log: FastifyBaseLogger, error: Error): Ending {
  const problem = describeRefusal(log, error, 'channel refused')
  const { statusCode } = error as Failure
  if (statusCode !== 401 && statusCode !== 403) return { ...problem, retry: statusCode === 503 }
  return checkThrew(error) ? { ...FORBIDDEN, threw: true } : FORBIDDEN
}

/** For a limit that the client may be within again later. */
export function overLimit (log: FastifyBaseLogger, limit: string): Ending {
  return { ...refusal(log, new errors.FST_WS_AUTH_LIMIT_EXCEEDED(limit)), retry: true }
}

/** For a throw from the app's `hook`. A `CallError` is the app's decision; anything else may be an outage. */
function hookFailure (log: FastifyBaseLogger, thrown: unknown, hook: string): Ending {
  const error = toReadable(thrown)
  const isOwn = error instanceof errors.FST_WS_AUTH_TIMEOUT || error instanceof errors.FST_WS_AUTH_LIMIT_EXCEEDED
  return isOwn ? refusal(log, error) : { ...describeThrow(log, error, hook), retry: !(error instanceof CallError) }
}

/** Gives whether the message is on its way. */
export function writeToSubscriber (
  connection: LiveConnection, id: string, { message }: Envelope, selector: Selector, now: number
): boolean {
  if (!selector.relayed) return connection.write(message, now)
  if (connection.writeIfRoom(message, now)) return true
  if (connection.open) connection.subscriptions?.fellBehind(id)
  return false
}

export function haveSameClaims (one: Identity, other: Identity): boolean {
  return one === other || isDeepStrictEqual({ ...one.claims, ...STAMPS }, { ...other.claims, ...STAMPS })
}

interface HeldMessage {
  readonly envelope: Envelope
  /** The identity may change while it waits, and no longer be among those whom it is for. */
  readonly selector: Selector
}

/** Holds a channel's messages back from one subscriber, until that has had the state or what it has missed. */
export class Opening {
  /** Stops `onSubscribe`. */
  readonly cancellation = new Cancellation()
  /** The client has asked for another state meanwhile. */
  askedAgain = false
  readonly #owner: Subscriptions
  readonly #subscription: Subscription
  #held: HeldMessage[] = []
  /** A message had no room, so the subscription cannot go on. */
  #hasOverflowed = false

  constructor (owner: Subscriptions, subscription: Subscription) {
    this.#owner = owner
    this.#subscription = subscription
  }

  /** Never rejects. */
  async run (position?: string): Promise<void> {
    const subscription = this.#subscription
    const { session, host: { presence, openings } } = this.#owner
    const { connection, id } = subscription
    const firstIdentity = connection.identity
    const isOver = (): boolean => subscription.hasEnded() || this.#hasOverflowed
    openings.set(subscription, this)
    const feed = connection.feed?.pauseChannel(id)
    let failedHook = 'onSubscribe'
    try {
      // The replay has the messages with a position, in their order among the rest.
      const dropReplayed = (): unknown => this.#take(({ envelope }) => envelope.header.p !== undefined)
      const resumed = feed !== undefined && position !== undefined && await feed.resume(position, dropReplayed)
      if (isOver()) return
      // It must not release what the new `onSubscribe` takes.
      const lastHook = this.#owner.runningHooks?.get(id)
      if (lastHook !== undefined) await lastHook
      if (isOver()) return
      const makeInfo = (): unknown => presence?.infoOf(subscription).catch((error: unknown) => {
        failedHook = 'presence'
        throw error
      })
      const makeBoth = (): Promise<[unknown, unknown]> => Promise.all([this.#makeState(resumed), makeInfo()])
      const { handshakeTimeout } = connection.limits
      let identity, state, info
      // A state that was made for other claims may hold what the new ones do not allow.
      do {
        identity = connection.identity
        ;[state, info] = await withDeadline(handshakeTimeout, makeBoth)
        if (isOver()) return
      } while (state !== undefined && !haveSameClaims(identity, connection.identity))
      session.sendCounted({ type: 'subscribed', id: subscription.request, resumed, state, checkpoint: feed?.answer() })
      if (isOver()) return
      subscription.stage = 'open'
      presence?.enter(subscription, info)
      if (connection.identity !== identity) presence?.identityChanged(subscription)
      if (resumed) await feed.replay()
      if (isOver()) return
      for (const { envelope, selector } of this.stopHolding()) {
        if (connection.identity !== firstIdentity && !selects(selector, connection)) continue
        writeToSubscriber(connection, id, envelope, selector, Date.now())
        if (isOver()) return
      }
      feed?.unpause()
      if (this.askedAgain && !isOver()) new Opening(this.#owner, subscription).run()
    } catch (error) {
      if (this.cancellation.explains(error)) return
      this.#owner.end(subscription, (log) => hookFailure(log, error, failedHook))
    }
  }

  holdBack (envelope: Envelope, selector: Selector): void {
    const { connection } = this.#subscription
    if ((this.#owner.host.heldBytes.get(connection) ?? 0) <= connection.limits.maxBufferedBytes) {
      this.#held.push({ envelope, selector })
      this.#count(envelope.message.size)
    } else if (!this.#hasOverflowed) {
      this.#hasOverflowed = true
      afterThisStep(() => this.#owner.end(this.#subscription, (log) => overLimit(log, 'maxBufferedBytes')))
    }
  }

  /** Gives the messages that were held. */
  stopHolding (): HeldMessage[] {
    this.#owner.host.openings.delete(this.#subscription)
    return this.#take(() => true)
  }

  #makeState (resumed: boolean): Promise<unknown> {
    const subscription = this.#subscription
    const { onSubscribe, onUnsubscribe } = subscription.declaration
    if (onUnsubscribe !== undefined) subscription.unsubscribeHook ??= new UnsubscribeHook(subscription)
    const make = async (): Promise<unknown> =>
      resumed ? undefined : onSubscribe?.(new ChannelContext(subscription, this.cancellation, 'onSubscribe'))
    const state = make()
    subscription.unsubscribeHook?.follow(state)
    return state
  }

  #take (matches: (held: HeldMessage) => boolean): HeldMessage[] {
    const taken = this.#held.filter(matches)
    this.#held = this.#held.filter((held) => !matches(held))
    for (const { envelope } of taken) this.#count(-envelope.message.size)
    return taken
  }

  #count (bytes: number): void {
    addToCount(this.#owner.host.heldBytes, this.#subscription.connection, bytes)
  }
}
