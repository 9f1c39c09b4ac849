import { isDeepStrictEqual } from 'node:util'
import type { Identity } from '../../types/identity.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlPort } from '../core/connections/control-feature.js'
import { STAMPS } from '../core/connections/principal.js'
import { selects } from '../core/groups/selector.js'
import type { Cluster } from '../core/node/cluster.js'
import { trailOf } from '../resume/connection-feed.js'
import { withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { ChannelContext } from './context.js'
import { type Ending, failure, refusal } from './endings.js'
import { type Held, Opening, Openings } from './openings.js'
import type { Presence } from './presence/presence.js'
import type { Subscription } from './subscription.js'

/** What opening a subscription needs of its connection's channels. */
export interface Opener {
  readonly port: ControlPort<LiveConnection>
  readonly services: { readonly cluster: Cluster, readonly presence: Presence | undefined }
  /** Ends the subscription and tells the client, unless it has ended already. */
  fail (subscription: Subscription, describe: () => Ending): void
}

const openingsOf = ({ connection }: Subscription): Openings | undefined => connection.holding as Openings | undefined

export const openingOf = (subscription: Subscription): Opening | undefined => openingsOf(subscription)?.byId.get(subscription.id)

export const saysTheSame = (one: Identity, other: Identity): boolean => one === other || isDeepStrictEqual({ ...one.claims, ...STAMPS }, { ...other.claims, ...STAMPS })

/** Gives the messages that were held. */
export function stopHolding (subscription: Subscription): Held[] {
  const openings = openingsOf(subscription)
  const opening = openingOf(subscription)
  if (openings === undefined || opening === undefined) return []
  openings.byId.delete(subscription.id)
  if (openings.byId.size === 0) subscription.connection.holding = undefined
  return openings.take(opening, () => true)
}

/** Holds the channel's messages back, and lets them go once the client has the state, or what it has missed. Never rejects. */
export async function open (opener: Opener, subscription: Subscription, position?: string): Promise<void> {
  const { port, services: { cluster, presence } } = opener
  const { connection, declaration: { onSubscribe }, id } = subscription
  const { limits, identity: firstIdentity } = connection
  const opening = new Opening(() => opener.fail(subscription, () => refusal(subscription.log, new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxBufferedBytes'), true)))
  const openings = connection.holding = openingsOf(subscription) ?? new Openings(limits.maxBufferedBytes)
  const isOver = (): boolean => subscription.hasEnded() || opening.hasOverflowed
  openings.byId.set(id, opening)
  const feed = trailOf(connection)?.pauseChannel(id)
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
    port.sendCounted(JSON.stringify({ type: 'subscribed', id: subscription.request, resumed, state, checkpoint: feed?.answer() }))
    if (isOver()) return
    subscription.stage = 'open'
    presence?.enter(subscription, info)
    if (connection.identity !== identity) presence?.identityChanged(subscription)
    if (resumed) await feed.replay()
    if (isOver()) return
    for (const { parcel, selector } of stopHolding(subscription)) {
      if (connection.identity === firstIdentity || selects(selector, connection)) connection.deliverToChannel(id, parcel, selector, Date.now())
      if (isOver()) return
    }
    feed?.flow()
    if (opening.askedAgain && !isOver()) open(opener, subscription)
  } catch (error) {
    if (!opening.cancellation.explains(error)) opener.fail(subscription, () => failure(subscription.log, error, failedHook))
  }
}
