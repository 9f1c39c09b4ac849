import { randomUUID } from 'node:crypto'
import type { FastifyBaseLogger } from 'fastify'
import type { BrokerNode, BrokerValue } from '../../../types/broker.js'
import type { LiveConnection } from '../connections/connection.js'
import { readSelector } from '../groups/selector.js'
import { isRevocation, withTenant } from '../identity/revocations.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { expectArgument } from '../../support/expect.js'
import { Message } from '../wire/message.js'
import { runCommand } from './commands.js'
import type { LocalNode } from './local-node.js'
import { isExpulsionNote, isPresenceNote, presenceAsked } from './presence-exchange.js'

/** Whom a message to `selector` would reach, or all that take messages if that cannot be told. */
function audienceOf (node: LocalNode, selector: BrokerValue): LiveConnection[] {
  try {
    const known = readSelector(selector)
    return node.select(known).filter(({ route }) => route.hub === known.hub && route.protocol === undefined)
  } catch {
    return node.select({ to: 'all' }).filter(({ route }) => route.protocol === undefined)
  }
}

/**
 * The face that a node shows to its broker. All that comes in is checked, so a bad entry cannot widen an audience.
 * `trustsTenants` says whether a revocation that comes now is sure not to have replaced another tenant's.
 */
export function toBrokerNode (node: LocalNode, log: FastifyBaseLogger, trustsTenants: () => boolean): BrokerNode {
  let hasWarned = false
  return {
    id: node.resumer?.journal.id ?? randomUUID(),
    log,
    history: node.resumer?.journal,
    deliver (delivery, place) {
      const { selector, data } = delivery
      node.resumer?.hear(place, delivery)
      expectArgument(typeof data === 'string' || data instanceof Uint8Array, 'the broker carried a message that is neither text nor bytes')
      if (isPresenceNote(selector)) node.presence?.hear(String(data))
      else if (isExpulsionNote(selector)) node.presence?.hearExpulsions(String(data))
      else node.deliver(readSelector(selector), new Message(data), place)
    },
    async answer (command) {
      const channelIds = presenceAsked(command)
      return channelIds === undefined ? await runCommand(node, command) : node.presence?.report(channelIds) ?? null
    },
    revoke (revocation) {
      expectArgument(isRevocation(revocation), 'the broker carried a revocation that cannot be read')
      const tenant = trustsTenants() ? revocation.tenant : undefined
      if (revocation.tenant && tenant === undefined && !hasWarned) {
        hasWarned = true
        log.warn('a tenant\'s stored revocations hold for every tenant here, since the broker lacks "storesTenants"')
      }
      node.revoke(withTenant(revocation, tenant))
    },
    revocations: () => node.revocations(),
    missed (cause, selector) {
      // What was missed may have been a close or a revocation.
      if (selector === undefined) node.departed.shutOut({ to: 'all' })
      const connections = audienceOf(node, selector)
      if (connections.length > 0 || selector === undefined) log.error({ connections: connections.length }, 'closing the connections that have missed messages: %s', cause)
      for (const connection of connections) connection.close(CloseCode.TryAgainLater, 'messages were missed')
    }
  }
}
