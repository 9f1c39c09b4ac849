import type { FastifyInstance } from 'fastify'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlFeature, ControlPort } from '../core/connections/control-feature.js'
import type { Core } from '../core/manager/core.js'
import type { ClientControl, Welcome } from '../protocol/messages.js'
import { BYTES_PER_SECOND, MIN_CALL_BYTES } from './calls.js'
import { type Declaration, Declarations } from './declaration.js'
import { Presence } from './presence/presence.js'
import { type ChannelServices, Subscriptions } from './subscriptions.js'

/** The channels of one node, as a feature of ws-auth.v1. */
export class ChannelHost implements ControlFeature<LiveConnection> {
  readonly types = ['subscribe', 'unsubscribe', 'call']
  readonly #services: ChannelServices
  readonly #counts: { messagesReceived: number }

  constructor ({ cluster, gatekeeper, registry, monitor }: Core) {
    this.#counts = monitor.counts
    this.#services = { cluster, gatekeeper, registry, declarations: new Declarations(), presence: undefined }
  }

  declare (app: FastifyInstance, declaration: Declaration): void {
    const services = this.#services
    services.declarations.add(declaration)
    if (declaration.presence === undefined || services.presence !== undefined) return
    const presence = services.presence = new Presence(services)
    // Hooks close in reverse, so the broker is still there to carry the last note.
    app.addHook('onClose', async () => presence.close())
  }

  announce ({ limits }: LiveConnection): Partial<Welcome> {
    return { channels: { maxPayload: limits.maxPayload } }
  }

  receive (port: ControlPort<LiveConnection>, control: ClientControl, json: Buffer): boolean {
    const { type, id, channel } = control
    if (type !== 'unsubscribe' && !Number.isSafeInteger(id)) return false
    const { connection } = port
    // What a peer says behind its close frame must not put it back into the index.
    if (!connection.open) return true
    // A route's own rate has counted the message already. A client that only subscribes needs no brake.
    if (connection.limits.maxBytesPerSecond === undefined && (type === 'call' || json.length > MIN_CALL_BYTES)) {
      connection.inbox.throttle(Math.max(json.length, MIN_CALL_BYTES), BYTES_PER_SECOND)
    }
    // The client hears at the close that such a call has not run.
    if (port.isOutdated || (type === 'call' && connection.isDismissed)) return true
    if (type === 'call') this.#counts.messagesReceived++
    const subscriptions = (connection.channels ??= new Subscriptions(port, this.#services)) as Subscriptions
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
