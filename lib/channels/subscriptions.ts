import type { FastifyBaseLogger } from 'fastify'
import type { UnsubscribeReason } from '../../types/channels.js'
import type { Cancellation } from '../calls/context.js'
import { EXPIRY_REASON } from '../core/connections/closing.js'
import type { ControlSession } from '../core/connections/control-session.js'
import { enforce } from '../core/connections/judge.js'
import type { IdentityChange } from '../core/plug-points.js'
import { toRefusal } from '../core/policy/denials.js'
import { CHANNEL_KEY, isChannelName, toChannelId } from '../protocol/channels.js'
import { CloseCode } from '../protocol/close-codes.js'
import { type ClientControl, isPosition } from '../protocol/messages.js'
import { afterThisStep, detached, withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { toFailure } from '../support/failure.js'
import { refilledAt } from '../support/rates.js'
import { ChannelCalls } from './calls.js'
import type { ChannelHost } from './host.js'
import { type Ending, FORBIDDEN, haveSameClaims, Opening, overLimit, refusal, Subscription } from './subscription.js'
import type { UnsubscribeHook } from './unsubscribe-hook.js'

/** After a burst of `maxRooms` or `MIN_BURST`, a connection may subscribe this often. Each may cost the app a query. */
const SUBSCRIBES_PER_SECOND = 50
const MIN_BURST = 100

/** For a subscription that began too late for a renewal to judge it. */
const UNJUDGED: Ending =
  { code: 'FST_WS_AUTH_NOT_SUBSCRIBED', message: 'The identity changed as the subscription began', retry: true }

const NO_SUCH_CALL = { code: 'FST_WS_AUTH_HUB_BAD_CALL', message: 'There is no such call to cancel' }

/** With no `ending`, the client has left. */
function reasonFor (ending: Ending | undefined): UnsubscribeReason {
  if (ending === undefined) return 'left'
  return ending.code === FORBIDDEN.code && !ending.threw ? 'forbidden' : 'failed'
}

const hasEnded = ({ subscription }: { subscription: Subscription }): boolean => subscription.hasEnded()

/** The channels of one principal on one connection. */
export class Subscriptions {
  readonly host: ChannelHost
  readonly session: ControlSession
  calls: ChannelCalls | undefined
  /** By channel: the `onUnsubscribe` that has yet to finish, for up to `handshakeTimeout`. */
  runningHooks: Map<string, Promise<void>> | undefined
  /** By channel. Many connections have just one subscription, which is smaller than an empty Map. */
  #table: Subscription | Map<string, Subscription> | undefined
  #refilledAt = 0

  constructor (host: ChannelHost, session: ControlSession) {
    this.host = host
    this.session = session
  }

  get (id: string): Subscription | undefined {
    if (this.#table instanceof Map) return this.#table.get(id)
    return this.#table?.id === id ? this.#table : undefined
  }

  all (): Subscription[] {
    if (this.#table instanceof Map) return [...this.#table.values()]
    return this.#table === undefined ? [] : [this.#table]
  }

  subscribe (request: number, { channel: name, again, position }: ClientControl): void {
    this.session.useEnvelopes()
    const known = this.#find(name)
    // It has crossed the news that the subscription has ended.
    if (known === undefined && again === true) return
    if (known !== undefined) known.request = request
    if (!this.#isWithinRate()) {
      const ending = overLimit(this.session.connection.log, `of ${SUBSCRIBES_PER_SECOND} subscriptions a second`)
      return known === undefined ? this.#tell(request, ending) : this.end(known, () => ending)
    }
    // A position is held while the app's code runs. So a malformed one shrinks to a text that does not resume either.
    if (known === undefined) this.#begin(request, name, position === undefined || isPosition(position) ? position : '')
    if (known?.stage !== 'open') return
    // Asking again gets a fresh state, and loses no message.
    const opening = this.host.openings.get(known)
    if (opening === undefined) new Opening(this, known).run()
    else opening.askedAgain = true
  }

  unsubscribe (name: unknown): void {
    const subscription = this.#find(name)
    if (subscription !== undefined) this.end(subscription)
  }

  call (id: number, control: ClientControl, json: Buffer): void {
    this.session.connection.core.monitor.counts.messagesReceived++
    this.calls ??= new ChannelCalls(this.session, this.host.retries)
    this.calls.receive(id, this.#find(control.channel), control, json)
  }

  /** A cancel often crosses its call's answer, so one that finds nothing is not worth a line in the log. */
  cancel (id: number): void {
    if (!this.calls?.cancel(id)) this.session.sendCounted({ type: 'failed', id, ...NO_SUCH_CALL })
  }

  identityChanged ({ before, ending, verdicts }: IdentityChange): void {
    const lost = new Map<Subscription, Ending>()
    for (const subscription of this.all()) {
      const denial = verdicts.get(subscription)
      if (ending !== undefined) lost.set(subscription, FORBIDDEN)
      else if (denial !== undefined) lost.set(subscription, refusal(subscription.log, toRefusal(denial)))
      else if (subscription.stage !== 'judging' && !verdicts.has(subscription)) lost.set(subscription, UNJUDGED)
    }
    this.#endAll(lost, ending)
    if (ending !== undefined) return
    const hasState = this.all().some(({ stage, declaration }) => stage === 'open' && declaration.onSubscribe)
    if (hasState && !haveSameClaims(before, this.session.connection.identity)) this.session.send({ type: 'renewed' })
    this.calls?.review()
    for (const subscription of this.all()) this.host.presence?.identityChanged(subscription)
  }

  /** Gives a promise while calls with `retry` may go on. */
  connectionEnded (code: number, reason: string): Promise<unknown> | undefined {
    const isRefused = code === CloseCode.Forbidden || (code === CloseCode.Unauthorized && reason !== EXPIRY_REASON)
    const isExpelled = isRefused && this.session.connection.shutOut
    const cancellations = this.all().map((subscription) => this.#detach(subscription, 'disconnected', isExpelled))
    const caller = this.calls?.caller
    if (caller !== undefined) caller.isExpelled = isExpelled
    const finished = new Promise((resolve) => afterThisStep(() => {
      const closed = new errors.FST_WS_AUTH_CONNECTION_CLOSED()
      resolve(this.calls?.close(closed))
      for (const cancellation of cancellations) cancellation?.abort(closed)
    }))
    return caller && finished
  }

  /** The reader had no room for another client's message. It loses the channel, and keeps its connection. */
  fellBehind (id: string): void {
    const subscription = this.get(id)
    if (subscription === undefined) return
    this.#detach(subscription, 'failed', false)
    this.#tell(subscription.request, overLimit(subscription.log, 'maxBufferedBytes'), 'send')
    afterThisStep(() => this.calls?.refuseWhere(hasEnded, new errors.FST_WS_AUTH_NOT_SUBSCRIBED()))
  }

  /** Does nothing, and logs nothing, if the subscription has ended already. With no `explain`, the client has left. */
  end (subscription: Subscription, explain?: (log: FastifyBaseLogger) => Ending): void {
    if (!subscription.hasEnded()) this.#endAll(new Map([[subscription, explain?.(subscription.log)]]))
  }

  #find (name: unknown): Subscription | undefined {
    return isChannelName(name) ? this.get(toChannelId(name, this.session.connection.tenant)) : undefined
  }

  #isWithinRate (): boolean {
    const now = Math.floor(performance.now())
    const burst = Math.max(this.session.connection.limits.maxRooms, MIN_BURST)
    const refilled = refilledAt(this.#refilledAt, now, 1, SUBSCRIBES_PER_SECOND)
    if ((refilled - now) / 1000 * SUBSCRIBES_PER_SECOND > burst) return false
    this.#refilledAt = refilled
    return true
  }

  #begin (request: number, name: unknown, position: string | undefined): void {
    const { connection } = this.session
    const { log, limits, tenant, core: { cluster, registry } } = connection
    const table = this.#table
    if (!isChannelName(name)) return this.#tell(request, refusal(log, new errors.FST_WS_AUTH_CHANNEL_NAME_INVALID()))
    if ((table instanceof Map ? table.size : this.all().length) >= limits.maxRooms) {
      return this.#tell(request, refusal(log, new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxRooms')))
    }
    const parts = name.split('/')
    const declaration = this.host.declarations.find((declared) => declared.matches(parts))
    if (declaration === undefined || (cluster.targeting.isolate !== undefined && tenant === undefined)) {
      const why = declaration === undefined ? 'no channel has this name' : 'the caller has no tenant'
      log.info({ code: FORBIDDEN.code, channel: name, user: connection.identity.user }, 'channel refused: %s', why)
      return this.#tell(request, FORBIDDEN)
    }
    const id = toChannelId(name, tenant)
    const subscription = new Subscription(connection, declaration, id, request)
    if (table === undefined) this.#table = subscription
    else this.#table = (table instanceof Map ? table : new Map([[table.id, table]])).set(id, subscription)
    const enter = (): void => {
      subscription.stage = 'opening'
      registry.index.add(CHANNEL_KEY, id, connection)
      new Opening(this, subscription).run(position)
    }
    enforce(connection, subscription, { key: CHANNEL_KEY, value: id, isWanted: () => !subscription.hasEnded(), enter })
      .catch((error: unknown) => this.end(subscription, (log) => refusal(log, toFailure(error, 'the subscription'))))
  }

  /** All have ended before any of the app's code hears of one. */
  #endAll (endings: ReadonlyMap<Subscription, Ending | undefined>, reason?: Error): void {
    if (endings.size === 0) return
    reason ??= new errors.FST_WS_AUTH_NOT_SUBSCRIBED()
    const cancellations = Array.from(endings, ([ended, ending]) => {
      return this.#detach(ended, reasonFor(ending), ending?.retry === false)
    })
    for (const [{ request }, ending] of endings) if (ending !== undefined) this.#tell(request, ending)
    this.calls?.refuseWhere(hasEnded, reason)
    for (const cancellation of cancellations) cancellation?.abort(reason)
  }

  /** The one place where a subscription ends. Gives the means to stop its `onSubscribe`, if that is running. */
  #detach (subscription: Subscription, reason: UnsubscribeReason, isExpelled: boolean): Cancellation | undefined {
    const { connection, id } = subscription
    const opening = this.host.openings.get(subscription)
    subscription.stage = 'ended'
    subscription.endReason = reason
    opening?.stopHolding()
    if (this.#table instanceof Map) this.#table.delete(id)
    else if (this.#table === subscription) this.#table = undefined
    connection.feed?.leaveChannel(id, isExpelled)
    connection.core.registry.index.delete(CHANNEL_KEY, id, connection)
    this.host.presence?.leave(subscription, isExpelled)
    if (subscription.unsubscribeHook !== undefined) this.#runHook(subscription.unsubscribeHook, id, reason)
    return opening?.cancellation
  }

  #runHook (hook: UnsubscribeHook, id: string, reason: UnsubscribeReason): void {
    const { core, limits } = this.session.connection
    const running = this.runningHooks ??= new Map()
    const finished = detached(() => hook.run(reason))
    const forget = (): void => { running.delete(id) }
    running.set(id, withDeadline(limits.handshakeTimeout, () => finished).then(forget, forget))
    core.shutdown.waitFor(finished)
  }

  #tell (id: number, { code, message, retry, threw }: Ending, via: 'send' | 'sendCounted' = 'sendCounted'): void {
    this.session[via]({ type: 'unsubscribed', id, code, message, retry, threw })
  }
}
