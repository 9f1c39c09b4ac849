import type { FastifyInstance } from 'fastify'
import type { BrokerValue, Revocation } from '../../types/broker.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import { Envelope } from '../core/connections/envelope.js'
import type { Core } from '../core/core.js'
import type { GroupKey } from '../core/groups/group-index.js'
import type { Command } from '../core/node/local-node.js'
import type { Feature, IdentityChange, Send } from '../core/plug-points.js'
import { CHANNEL_KEY, channelIdOf, channelNameOf } from '../protocol/channels.js'
import type { ClientControl, Welcome } from '../protocol/messages.js'
import { expectOption, isListOf, isName } from '../support/expect.js'
import { BYTES_PER_SECOND, MIN_CALL_BYTES } from './calls.js'
import type { Declaration } from './declaration.js'
import { Presence } from './presence/presence.js'
import { Retries } from './retry.js'
import { type Opening, type Subscription, writeToSubscriber } from './subscription.js'
import { Subscriptions } from './subscriptions.js'

declare module '../core/connections/connection.js' {
  interface LiveConnection {
    /** Set at its principal's first request about a channel. */
    subscriptions?: Subscriptions
  }
}

const REQUESTS = new Set<string>(['subscribe', 'unsubscribe', 'call', 'cancel', 'read', 'era'])

/** The channels of one node, as they plug into the core. */
export class ChannelHost implements Feature {
  /** In the order in which they are tried on a name. */
  readonly declarations: Declaration[] = []
  /** The subscriptions whose messages have to wait just now. */
  readonly openings = new Map<Subscription, Opening>()
  /** What each connection's openings hold back, if anything. Together they may hold `maxBufferedBytes`. */
  readonly heldBytes = new Map<LiveConnection, number>()
  /** Absent until a channel asks for it. */
  presence: Presence | undefined
  readonly retries = new Retries()

  declare (app: FastifyInstance, core: Core, declaration: Declaration): void {
    const { shape } = declaration
    expectOption(this.declarations.every((other) => other.shape !== shape), `channel ${shape}`,
      'be declared once; another channel matches the same names')
    this.declarations.push(declaration)
    this.declarations.sort((one, other) => one.rank.localeCompare(other.rank))
    if (declaration.presence === undefined || this.presence !== undefined) return
    const presence = this.presence = new Presence(core)
    // Hooks close in reverse, so the broker is still there to carry the last note.
    app.addHook('onClose', async () => presence.close())
  }

  welcome ({ limits, core }: LiveConnection): Partial<Welcome> {
    return { channels: { maxPayload: limits.maxPayload, streams: true, era: core.cluster.link.calls?.era ?? '' } }
  }

  onControl (session: ControlSession, control: ClientControl, json: Buffer): boolean | undefined {
    const { type, id, channel } = control
    if (!REQUESTS.has(type)) return undefined
    if (type !== 'unsubscribe' && type !== 'era' && !Number.isSafeInteger(id)) return false
    const { connection } = session
    // What a peer says behind its close frame must not put it back into the index.
    if (!connection.open) return true
    // A route's own rate has counted the message already. A client that only subscribes needs no backpressure.
    if (connection.limits.maxBytesPerSecond === undefined && (type === 'call' || json.length > MIN_CALL_BYTES)) {
      connection.inbox.throttle(Math.max(json.length, MIN_CALL_BYTES), BYTES_PER_SECOND)
    }
    // The client hears at the close that such a call has not run.
    if (session.isOutdated || (type === 'call' && connection.isDraining)) return true
    const subscriptions = connection.subscriptions ??= new Subscriptions(this, session)
    const { calls } = subscriptions
    if (type === 'call') subscriptions.call(id as number, control, json)
    else if (type === 'subscribe') subscriptions.subscribe(id as number, control)
    else if (type === 'unsubscribe') subscriptions.unsubscribe(channel)
    else if (type === 'cancel') subscriptions.cancel(id as number)
    else if (type === 'read') calls?.confirmRead(id as number)
    else if (calls?.caller !== undefined) calls.caller.confirmedEra = control.era
    return true
  }

  onSend ({ selector, message, recipients, now, kept }: Send): number | undefined {
    const { presence, openings } = this
    presence?.peers.receive(selector, message)
    if (selector.cancels !== undefined) this.retries.cancel(selector.cancels)
    const id = channelIdOf(selector.to)
    if (id === undefined) return undefined
    const envelope = kept?.envelope ?? new Envelope(message, { c: channelNameOf(id), j: selector.json && 1 })
    let sent = 0
    for (const connection of recipients) {
      if (kept !== undefined && connection.feed?.channels?.get(id)?.hasHad(kept)) continue
      const subscription = openings.size > 0 ? connection.subscriptions?.get(id) : undefined
      const opening = subscription && openings.get(subscription)
      opening?.holdBack(envelope, selector)
      if (opening !== undefined || writeToSubscriber(connection, id, envelope, selector, now)) sent++
    }
    return sent
  }

  onCommand ({ presence: channelIds }: Command): BrokerValue | undefined {
    return isListOf(channelIds, isName) ? this.presence?.peers.report(channelIds) : undefined
  }

  onRevoke (revocation: Revocation): void {
    this.presence?.peers.revoked(revocation)
  }

  valuesOf (connection: LiveConnection, key: GroupKey): string[] | undefined {
    if (key !== CHANNEL_KEY) return undefined
    // A closed connection still counts as in the channels on which it has calls.
    if (!connection.open) return connection.subscriptions?.calls?.invocations().map((call) => call.subscription.id)
    return this.guardsOf(connection).map(({ id }) => id)
  }

  guardsOf ({ subscriptions }: LiveConnection): Subscription[] {
    return subscriptions?.all().filter(({ stage }) => stage !== 'judging') ?? []
  }

  onIdentityChange (connection: LiveConnection, change: IdentityChange): void {
    const { subscriptions } = connection
    // The next principal starts with no channels.
    if (subscriptions !== undefined && change.ending !== undefined) connection.subscriptions = undefined
    subscriptions?.identityChanged(change)
  }

  beforeDrainClose ({ subscriptions }: LiveConnection): void {
    subscriptions?.calls?.beforeDrainClose()
  }

  onEnd ({ subscriptions }: LiveConnection, code: number, reason: string): Promise<unknown> | undefined {
    return subscriptions?.connectionEnded(code, reason)
  }

  onKick ({ subscriptions }: LiveConnection): void {
    subscriptions?.calls?.kick()
  }
}
