import type { BrokerSender, SenderLink } from '../../../types/broker.js'
import type { Targeting } from '../groups/targeting.js'
import type { LocalNode } from './local-node.js'

/** How a selection reaches connections: those of this node directly, and the others through the broker. */
export interface Cluster {
  readonly node: LocalNode
  readonly link: SenderLink
  readonly targeting: Targeting
  readonly log: BrokerSender['log']
}

/** The same cluster, with every target kept inside one tenant. */
export function withinTenant (cluster: Cluster, source: unknown): Cluster {
  return { ...cluster, targeting: cluster.targeting.within(source) }
}
