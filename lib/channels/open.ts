import { isDeepStrictEqual } from 'node:util'
import type { Identity } from '../../types/identity.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import type { Envelope } from '../core/connections/envelope.js'
import { STAMPS } from '../core/connections/principal.js'
import { type Selector, selects } from '../core/groups/selector.js'
import { withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { ChannelContext } from './context.js'
import { type Ending, failure, refusal } from './endings.js'
import { type Held, Opening, Openings } from './openings.js'
import type { Subscription } from './subscription.js'
import type { ChannelServices } from './subscriptions.js'

/** What opening a subscription needs of its connection's channels. */
export interface Opener {
  readonly port: ControlSession
  readonly services: ChannelServices
  /** Ends the subscription and tells the client, unless it has ended already. */
  fail (subscription: Subscription, describe: () => Ending): void
}

export function openingOf ({ openings }: ChannelServices, { connection, id }: Subscription): Opening | undefined {
  return openings.get(connection)?.byId.get(id)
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

export const saysTheSame = (one: Identity, other: Identity): boolean => one === other || isDeepStrictEqual({ ...one.claims, ...STAMPS }, { ...other.claims, ...STAMPS })

/** Gives the messages that were held. */
export function stopHolding (services: ChannelServices, subscription: Subscription): Held[] {
  const openings = services.openings.get(subscription.connection)
  const opening = openingOf(services, subscription)
  if (openings === undefined || opening === undefined) return []
  openings.byId.delete(subscription.id)
  if (openings.byId.size === 0) services.openings.delete(subscription.connection)
  return openings.take(opening, () => true)
}

/** Holds the channel's messages back, and lets them go once the client has the state, or what it has missed. Never rejects. */
export async function open (opener: Opener, subscription: Subscription, position?: string): Promise<void> {
  const { port, services } = opener
  const { cluster, presence } = services
  const { connection, declaration: { onSubscribe }, id } = subscription
  const { limits, identity: firstIdentity } = connection
  const opening = new Opening(() => opener.fail(subscription, () => refusal(subscription.log, new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxBufferedBytes'), true)))
  const openings = services.openings.get(connection) ?? new Openings(limits.maxBufferedBytes)
  services.openings.set(connection, openings)
  const isOver = (): boolean => subscription.hasEnded() || opening.hasOverflowed
  openings.byId.set(id, opening)
  const feed = connection.feed?.pauseChannel(id)
  let failedHook = 'onSubscribe'
  try {
    // The replay has the messages with a position, in their order among the rest.
    const resumed = feed !== undefined && position !== undefined && await feed.resume(position, () => openings.take(opening, ({ header }) => header.p !== undefined))
    if (isOver()) return
    let identity, state, info
    // A state that was made for other claims may hold what the new ones do not allow.
    do {
      identity = connection.identity
      ;[state, info] = await withDeadline(limits.handshakeTimeout, () => Promise.all([
        (async () => resumed ? undefined : onSubscribe?.(new ChannelContext(cluster, subscription, opening.cancellation, 'onSubscribe')))(),
        presence?.infoOf(subscription).catch((error: unknown) => {
          failedHook = 'presence'
          throw error
        })
      ]))
      if (isOver()) return
    } while (state !== undefined && !saysTheSame(identity, connection.identity))
    port.sendCounted({ type: 'subscribed', id: subscription.request, resumed, state, checkpoint: feed?.answer() })
    if (isOver()) return
    subscription.stage = 'open'
    presence?.enter(subscription, info)
    if (connection.identity !== identity) presence?.identityChanged(subscription)
    if (resumed) await feed.replay()
    if (isOver()) return
    for (const { envelope, selector } of stopHolding(services, subscription)) {
      if (connection.identity === firstIdentity || selects(selector, connection)) writeToSubscriber(connection, id, envelope, selector, Date.now())
      if (isOver()) return
    }
    feed?.flow()
    if (opening.askedAgain && !isOver()) open(opener, subscription)
  } catch (error) {
    if (!opening.cancellation.explains(error)) opener.fail(subscription, () => failure(subscription.log, error, failedHook))
  }
}
