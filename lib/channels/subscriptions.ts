import type { Identity } from '../../types/identity.js'
import type { Cancellation } from '../calls/context.js'
import { EXPIRY_REASON } from '../core/connections/closing.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import { enforce, type Guard } from '../core/connections/judge.js'
import type { Core } from '../core/core.js'
import { toRefusal } from '../core/policy/denials.js'
import type { Verdict } from '../core/policy/rule.js'
import { CHANNEL_KEY, isChannelName, toChannelId } from '../protocol/channels.js'
import { CloseCode } from '../protocol/close-codes.js'
import { type ClientControl, isPosition } from '../protocol/messages.js'
import { detached } from '../support/async.js'
import { errors } from '../support/errors.js'
import { toFailure } from '../support/failure.js'
import { ChannelCalls } from './calls.js'
import type { Declarations } from './declaration.js'
import { type Ending, FORBIDDEN, refusal, UNJUDGED } from './endings.js'
import { open, type Opener, openingOf, saysTheSame, stopHolding } from './open.js'
import type { Openings } from './openings.js'
import type { Presence } from './presence/presence.js'
import { SubscriptionTable } from './subscription-table.js'
import { Subscription } from './subscription.js'

/** After a burst of `maxRooms` or `MIN_BURST`, a connection may subscribe this often. Each time may cost the app a query. */
const SUBSCRIBES_PER_SECOND = 50
const MIN_BURST = 100

/** It is held while the app's code runs. So one that cannot be a position shrinks to a text that does not resume either. */
const trimPosition = (position: unknown): string | undefined => position === undefined || isPosition(position) ? position : ''

const hasEnded = (subscription: Subscription): boolean => subscription.hasEnded()

export interface ChannelServices extends Pick<Core, 'cluster' | 'gatekeeper' | 'registry'> {
  readonly declarations: Declarations
  /** The connections for which some channel's messages have to wait just now. */
  readonly openings: Map<LiveConnection, Openings>
  /** Absent until a channel asks for it. */
  presence: Presence | undefined
}

/** The channels of one principal on one connection. */
export class Subscriptions implements Opener {
  readonly port: ControlSession
  readonly services: ChannelServices
  readonly #table = new SubscriptionTable()
  readonly #tenant: string | undefined
  #calls: ChannelCalls | undefined
  /** When the requests so far will have been paid for, at the allowed rate. */
  #paidAt = 0

  constructor (port: ControlSession, services: ChannelServices) {
    this.port = port
    this.services = services
    this.#tenant = port.connection.tenant
  }

  subscribe (request: number, { channel: name, again, position }: ClientControl): void {
    const { log } = this.port.connection
    const known = this.#find(name)
    // It has crossed the news that the subscription has ended.
    if (known === undefined && again === true) return
    if (known !== undefined) known.request = request
    if (!this.#spend()) {
      const ending = refusal(log, new errors.FST_WS_AUTH_LIMIT_EXCEEDED(`of ${SUBSCRIBES_PER_SECOND} subscriptions a second`), true)
      return known === undefined ? this.#tell(request, ending) : this.#end(new Map([[known, ending]]))
    }
    // Asking again gets a fresh state, and loses no message.
    const opening = known && openingOf(this.services, known)
    if (known === undefined) this.#begin(request, name, trimPosition(position))
    else if (opening !== undefined) opening.askedAgain = known.stage === 'open'
    else if (known.stage === 'open') open(this, known)
  }

  unsubscribe (name: unknown): void {
    const subscription = this.#find(name)
    if (subscription !== undefined) this.#end(new Map([[subscription, undefined]]))
  }

  call (id: number, request: ClientControl, json: Buffer): void {
    const subscription = this.#find(request.channel)
    ;(this.#calls ??= new ChannelCalls(this.port, this.services)).receive(id, subscription?.stage === 'open' ? subscription : undefined, request, json)
  }

  guards (): Subscription[] {
    return this.#table.all().filter(({ stage }) => stage !== 'judging')
  }

  renewed (verdicts: ReadonlyMap<Guard, Verdict>, before: Identity): void {
    const lost = new Map<Subscription, Ending>()
    for (const subscription of this.#table.all()) {
      const denial = verdicts.get(subscription)
      if (denial !== undefined) lost.set(subscription, refusal(subscription.log, toRefusal(denial)))
      else if (subscription.stage !== 'judging' && !verdicts.has(subscription)) lost.set(subscription, UNJUDGED)
    }
    this.#end(lost)
    const hasState = this.#table.all().some(({ stage, declaration }) => stage === 'open' && declaration.onSubscribe !== undefined)
    if (hasState && !saysTheSame(before, this.port.connection.identity)) this.port.send({ type: 'renewed' })
    this.#calls?.review()
    for (const subscription of this.#table.all()) this.services.presence?.identityChanged(subscription)
  }

  principalEnded (ending: Error): void {
    this.#end(new Map(this.#table.all().map((subscription) => [subscription, FORBIDDEN])), ending)
  }

  cutCalls (): void {
    this.#calls?.refuseWhere(() => true, new errors.FST_WS_AUTH_CONNECTION_CLOSED())
  }

  ended (code: number, reason: string, byServer: boolean): void {
    const isExpelled = byServer && (code === CloseCode.Forbidden || (code === CloseCode.Unauthorized && reason !== EXPIRY_REASON))
    const cancellations = this.#table.all().map((subscription) => this.#detach(subscription, isExpelled))
    detached(() => queueMicrotask(() => {
      const closed = new errors.FST_WS_AUTH_CONNECTION_CLOSED()
      this.#calls?.close(closed)
      for (const cancellation of cancellations) cancellation?.abort(closed)
    }))
  }

  fellBehind (id: string): void {
    const subscription = this.#table.get(id)
    if (subscription === undefined) return
    this.#detach(subscription, false)
    const { code, message, retry } = refusal(subscription.log, new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxBufferedBytes'), true)
    this.port.send({ type: 'unsubscribed', id: subscription.request, code, message, retry })
    // Not within the send, since it runs the app's code.
    detached(() => queueMicrotask(() => this.#calls?.refuseWhere(hasEnded, new errors.FST_WS_AUTH_NOT_SUBSCRIBED())))
  }

  fail (subscription: Subscription, describe: () => Ending): void {
    if (!subscription.hasEnded()) this.#end(new Map([[subscription, describe()]]))
  }

  #find (name: unknown): Subscription | undefined {
    return isChannelName(name) ? this.#table.get(toChannelId(name, this.#tenant)) : undefined
  }

  #spend (): boolean {
    const now = Math.floor(performance.now())
    const paidAt = Math.max(this.#paidAt, now) + 1000 / SUBSCRIBES_PER_SECOND
    if ((paidAt - now) / 1000 * SUBSCRIBES_PER_SECOND > Math.max(this.port.connection.limits.maxRooms, MIN_BURST)) return false
    this.#paidAt = paidAt
    return true
  }

  #begin (request: number, name: unknown, position: string | undefined): void {
    const { connection } = this.port
    const { log, limits } = connection
    const { declarations, cluster } = this.services
    if (!isChannelName(name)) return this.#tell(request, refusal(log, new errors.FST_WS_AUTH_CHANNEL_NAME_INVALID()))
    if (this.#table.size >= limits.maxRooms) return this.#tell(request, refusal(log, new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxRooms')))
    const declaration = declarations.find(name)
    if (declaration === undefined || (cluster.targeting.isolate !== undefined && this.#tenant === undefined)) {
      log.info({ code: FORBIDDEN.code, channel: name, user: connection.identity.user }, 'channel refused: %s', declaration === undefined ? 'no channel has this name' : 'the caller has no tenant')
      return this.#tell(request, FORBIDDEN)
    }
    const subscription = new Subscription(connection, declaration, toChannelId(name, this.#tenant), request)
    this.#table.add(subscription)
    const enter = (): void => {
      if (subscription.hasEnded()) return
      subscription.stage = 'opening'
      this.services.registry.index.add(CHANNEL_KEY, subscription.id, connection)
      open(this, subscription, position)
    }
    enforce(connection, subscription, { key: CHANNEL_KEY, value: subscription.id, enter })
      .catch((error: unknown) => this.fail(subscription, () => refusal(subscription.log, toFailure(error, 'the subscription'))))
  }

  /** With no ending, the client has left. All have ended before any of the app's code hears of one. */
  #end (endings: ReadonlyMap<Subscription, Ending | undefined>, reason?: Error): void {
    if (endings.size === 0) return
    reason ??= new errors.FST_WS_AUTH_NOT_SUBSCRIBED()
    const cancellations = Array.from(endings, ([subscription, ending]) => this.#detach(subscription, ending?.retry === false))
    for (const [{ request }, ending] of endings) if (ending !== undefined) this.#tell(request, ending)
    this.#calls?.refuseWhere(hasEnded, reason)
    for (const cancellation of cancellations) cancellation?.abort(reason)
  }

  /** The one place where a subscription ends. Gives the means to stop its `onSubscribe`, if that is running. */
  #detach (subscription: Subscription, isExpelled: boolean): Cancellation | undefined {
    const cancellation = openingOf(this.services, subscription)?.cancellation
    subscription.stage = 'ended'
    stopHolding(this.services, subscription)
    this.#table.delete(subscription)
    subscription.connection.feed?.leaveChannel(subscription.id, isExpelled)
    this.services.registry.index.delete(CHANNEL_KEY, subscription.id, subscription.connection)
    this.services.presence?.leave(subscription, isExpelled)
    return cancellation
  }

  #tell (id: number, { code, message, retry, threw }: Ending): void {
    this.port.sendCounted({ type: 'unsubscribed', id, code, message, retry, threw })
  }
}
