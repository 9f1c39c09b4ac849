import type { Scope } from '../../../types/connections.js'
import { ClusterChannel } from './channel.js'
import type { Cluster } from './cluster.js'
import { ClusterSelection } from './selection.js'

/** The ways to pick an audience, shared by `app.wsAuth`, `within` and the emitter. */
export function scopeOf (cluster: Cluster): Scope {
  const { targeting } = cluster
  return {
    to: (target) => new ClusterSelection(cluster, { to: targeting.to(target) }),
    all: () => new ClusterSelection(cluster, { to: targeting.all() }),
    channel: (name) => ClusterChannel.named(cluster, name)
  }
}
