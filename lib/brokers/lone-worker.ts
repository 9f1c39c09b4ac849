import cluster from 'node:cluster'
import type { FastifyBaseLogger } from 'fastify'

/** For an app that names no broker. The default one knows the sockets of this process alone. */
export function warnIfClusterWorker (log: FastifyBaseLogger): void {
  if (!cluster.isWorker) return
  log.warn('this process is a cluster worker and has no "broker", so revoke, sends and tickets do not reach the other workers; give broker: redisBroker(client), or broker: memoryBroker() if there is only one worker')
}
