import type { FastifyInstance } from 'fastify'
import type { BrokerValue, Revocation } from '../../types/broker.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import { Envelope } from '../core/connections/envelope.js'
import type { Guard } from '../core/connections/judge.js'
import type { Core } from '../core/core.js'
import type { GroupKey } from '../core/groups/group-index.js'
import type { Command } from '../core/node/local-node.js'
import type { Feature, IdentityChange, Send } from '../core/plug-points.js'
import { CHANNEL_KEY, channelIdOf, channelNameOf } from '../protocol/channels.js'
import type { ClientControl, Welcome } from '../protocol/messages.js'
import { isListOf, isName } from '../support/expect.js'
import { BYTES_PER_SECOND, MIN_CALL_BYTES } from './calls.js'
import { type Declaration, Declarations } from './declaration.js'
import { writeToSubscriber } from './open.js'
import { Presence } from './presence/presence.js'
import { type ChannelServices, Subscriptions } from './subscriptions.js'

declare module '../core/connections/connection.js' {
  interface LiveConnection {
    /** Set at its principal's first request about a channel. */
    subscriptions?: Subscriptions
  }
}

/** The channels of one node, as they plug into the core. */
export class ChannelHost implements Feature {
  readonly #services: ChannelServices
  readonly #counts: { messagesReceived: number }

  constructor ({ cluster, gatekeeper, registry, monitor }: Core) {
    this.#counts = monitor.counts
    this.#services = { cluster, gatekeeper, registry, declarations: new Declarations(), openings: new Map(), presence: undefined }
  }

  declare (app: FastifyInstance, declaration: Declaration): void {
    const services = this.#services
    services.declarations.add(declaration)
    if (declaration.presence === undefined || services.presence !== undefined) return
    const presence = services.presence = new Presence(services)
    // Hooks close in reverse, so the broker is still there to carry the last note.
    app.addHook('onClose', async () => presence.close())
  }

  welcome ({ limits }: LiveConnection): Partial<Welcome> {
    return { channels: { maxPayload: limits.maxPayload } }
  }

  valuesOf ({ subscriptions }: LiveConnection, key: GroupKey): string[] | undefined {
    return key === CHANNEL_KEY ? subscriptions?.guards().map(({ id }) => id) : undefined
  }

  guardsOf ({ subscriptions }: LiveConnection): Guard[] {
    return subscriptions?.guards() ?? []
  }

  onIdentityChange (connection: LiveConnection, { before, ending, verdicts }: IdentityChange): void {
    const { subscriptions } = connection
    if (subscriptions === undefined) return
    if (ending === undefined) return subscriptions.renewed(verdicts, before)
    // The next principal starts with no channels.
    connection.subscriptions = undefined
    subscriptions.principalEnded(ending)
  }

  beforeDrainClose ({ subscriptions }: LiveConnection): void {
    subscriptions?.cutCalls()
  }

  onEnd ({ subscriptions, shutOut }: LiveConnection, code: number, reason: string): void {
    subscriptions?.ended(code, reason, shutOut)
  }

  onSend ({ selector, message, recipients, now, kept }: Send): number | undefined {
    const { presence, openings } = this.#services
    if (selector.presence === true) presence?.peers.hear(String(message.data))
    else if (selector.expulsions === true) presence?.peers.hearExpulsions(String(message.data))
    const id = channelIdOf(selector.to)
    if (id === undefined) return undefined
    const envelope = kept?.envelope ?? new Envelope(message, { c: channelNameOf(id), j: selector.json && 1 })
    let sent = 0
    for (const connection of recipients) {
      if (kept !== undefined && connection.feed?.hasHadIn(id, kept)) continue
      const isHeld = openings.size > 0 && openings.get(connection)?.holdBack(id, envelope, selector)
      if (isHeld || writeToSubscriber(connection, id, envelope, selector, now)) sent++
    }
    return sent
  }

  onCommand ({ presence: channelIds }: Command): BrokerValue | undefined {
    return isListOf(channelIds, isName) ? this.#services.presence?.peers.report(channelIds) : undefined
  }

  onRevoke (revocation: Revocation): void {
    this.#services.presence?.peers.revoked(revocation)
  }

  onControl (port: ControlSession, control: ClientControl, json: Buffer): boolean | undefined {
    const { type, id, channel } = control
    if (type !== 'subscribe' && type !== 'unsubscribe' && type !== 'call') return undefined
    if (type !== 'unsubscribe' && !Number.isSafeInteger(id)) return false
    const { connection } = port
    // What a peer says behind its close frame must not put it back into the index.
    if (!connection.open) return true
    // A route's own rate has counted the message already. A client that only subscribes needs no brake.
    if (connection.limits.maxBytesPerSecond === undefined && (type === 'call' || json.length > MIN_CALL_BYTES)) {
      connection.inbox.throttle(Math.max(json.length, MIN_CALL_BYTES), BYTES_PER_SECOND)
    }
    // The client hears at the close that such a call has not run.
    if (port.isOutdated || (type === 'call' && connection.isDraining)) return true
    if (type === 'call') this.#counts.messagesReceived++
    const subscriptions = connection.subscriptions ??= new Subscriptions(port, this.#services)
    if (type === 'call') {
      subscriptions.call(id as number, control, json)
    } else if (type === 'unsubscribe') {
      subscriptions.unsubscribe(channel)
    } else {
      port.useEnvelopes()
      subscriptions.subscribe(id as number, control)
    }
    return true
  }
}
