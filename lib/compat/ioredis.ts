// All that leans on the internals of ioredis. It has no public way to ask for either of these lists.
import type { Cluster, ClusterNode, RedisOptions } from 'ioredis'

export type Sentinels = NonNullable<RedisOptions['sentinels']>

/** The addresses that the app gave its cluster client. A copy that is given addresses would otherwise lose them. */
export function seedsOf (cluster: Cluster): ClusterNode[] {
  return (cluster as unknown as { startupNodes: ClusterNode[] }).startupNodes
}

/**
 * The sentinels that a client knows, also from other sentinels, led by the one that answered first. The broker's next
 * connection needs them, since those in the app's options may all be gone. Gives nothing if the list is not there.
 */
export function sentinelsOf (client: object): Sentinels | undefined {
  const { connector } = client as { connector?: { sentinelIterator?: { sentinels?: unknown } } }
  const list = connector?.sentinelIterator?.sentinels
  return Array.isArray(list) && list.length > 0 ? list : undefined
}
