import type { LiveConnection } from '../connections/connection.js'
import type { Selector } from '../groups/selector.js'
import type { Message } from '../wire/message.js'

interface Encoding {
  relay (json: Message, details: Selector['details']): Message
}

/**
 * Gives a hub's event to its connections, encoded once for each protocol among them. Gives how many it is on its way to.
 * If one protocol cannot write it, the other's clients still get it before that is thrown.
 */
export function deliverEvent (connections: readonly LiveConnection[], json: Message, details: Selector['details'], now: number): number {
  const forms = new Map<Encoding, Message | undefined>()
  const failures: unknown[] = []
  let sent = 0
  for (const connection of connections) {
    // A connection is in its groups a moment before its hub takes it over.
    const protocol = (connection.dialect as { protocol?: Encoding } | undefined)?.protocol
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
    if (message !== undefined && connection.deliver(message, now)) sent++
  }
  if (failures.length > 0) throw failures[0]
  return sent
}
