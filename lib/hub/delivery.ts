import type { Feature, Send } from '../core/plug-points.js'
import type { Message } from '../core/wire/message.js'
import { isRecord } from '../support/expect.js'
import type { HubProtocol } from './protocol.js'
import type { HubRecord } from './records.js'
import type { HubSession } from './session.js'

declare module '../core/groups/selector.js' {
  interface Selector {
    /** For an event of a hub: what its JSON cannot say. */
    readonly details?: HubRecord
  }
}

/**
 * Gives a hub's event to its connections, encoded once for each protocol among them. Gives how many it is on its way to.
 * If one protocol cannot write it, the other's clients still get it before that is thrown.
 */
function deliverEvent ({ selector, message: json, recipients, now }: Send): number | undefined {
  if (selector.hub === undefined) return undefined
  const details = isRecord(selector.details) ? selector.details : undefined
  const forms = new Map<HubProtocol, Message | undefined>()
  const failures: unknown[] = []
  let sent = 0
  for (const connection of recipients) {
    // A connection is in its groups a moment before its hub takes it over.
    const protocol = (connection.session as HubSession | undefined)?.protocol
    if (protocol === undefined) continue
    let message = forms.get(protocol)
    if (message === undefined && !forms.has(protocol)) {
      try {
        message = protocol.relay(json, details)
      } catch (error) {
        failures.push(error)
      }
      forms.set(protocol, message)
    }
    if (message !== undefined && connection.write(message, now)) sent++
  }
  if (failures.length > 0) throw failures[0]
  return sent
}

/** All hubs of a node share it. */
export const hubEvents: Feature = { onSend: deliverEvent }
