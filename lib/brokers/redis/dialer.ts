import { lookup } from 'node:dns'
import type { Socket } from 'node:net'
import type { Cluster, ClusterNode, DNSLookupFunction, Redis } from 'ioredis'
import type { RedisClient } from '../../../types/redis.js'
import { seedsOf, type Sentinels, sentinelsOf } from '../../compat/ioredis.js'

export type Client = Redis | Cluster

const never = (): null => null

/** Whatever the app's client does about retries, queues, timeouts and reply shapes, these connections do not. */
const PLAIN = {
  lazyConnect: true,
  enableOfflineQueue: true,
  enableAutoPipelining: false,
  autoResendUnfulfilledCommands: false,
  maxRetriesPerRequest: null,
  retryStrategy: never,
  sentinelRetryStrategy: never,
  reconnectOnError: null,
  commandTimeout: undefined,
  socketTimeout: undefined,
  blockingTimeout: undefined,
  disconnectTimeout: 0,
  stringNumbers: false,
  protocol: 2,
  replyMapping: 'legacy',
  maintNotifications: 'disabled'
} as const

function membersOf (cluster: Cluster): ClusterNode[] {
  return cluster.nodes().map(({ options: { host, port } }) => ({ host, port }))
}

/** The copy starts from any member that is known, since the app's seed addresses may all be dead by now. */
function copyOfCluster (cluster: Cluster, lastMembers: ClusterNode[]): Cluster {
  const { dnsLookup = lookup, useSRVRecords } = cluster.options
  // A member's host name has no SRV record. The seeds come last, so that their own options win.
  const addresses = useSRVRecords ? [] : [...lastMembers, ...membersOf(cluster), ...seedsOf(cluster)]
  // ioredis would give up on all addresses for one name that has gone. This way, only that address fails.
  const tolerantLookup: DNSLookupFunction = (host, done) => {
    dnsLookup(host, (error, address) => done(null, error ? host : address))
  }
  return cluster.duplicate(addresses, {
    dnsLookup: tolerantLookup,
    lazyConnect: true,
    enableOfflineQueue: true,
    enableAutoPipelining: false,
    shardedSubscribers: false,
    scaleReads: 'master',
    clusterRetryStrategy: never,
    clusterNodeRetryStrategy: null,
    maxRedirections: 4,
    retryDelayOnFailover: 0,
    retryDelayOnClusterDown: 0,
    redisOptions: { ...cluster.options.redisOptions, ...PLAIN }
  })
}

/** Where a connection that a sentinel has directed ended up. */
export function addressOf (connection: Client): string {
  const { remoteAddress, remotePort } = (connection as Redis).stream as Socket
  return `${remoteAddress} ${remotePort}`
}

/** Makes copies of the app's client. They never reconnect, so the addresses that they learn are kept here. */
export class Dialer {
  readonly usesSentinels: boolean
  readonly #client: RedisClient
  readonly #timeout: number
  #sentinels: Sentinels | undefined
  #clusterMembers: ClusterNode[] = []

  constructor (client: RedisClient, timeout: number) {
    this.#client = client
    this.#timeout = timeout
    this.usesSentinels = !client.isCluster && Boolean((client as Redis).options.sentinels)
  }

  /** With `watchesFailovers`, the connection ends as soon as any sentinel names a new master. */
  create ({ watchesFailovers }: { watchesFailovers: boolean }): Client {
    if (this.#client.isCluster) {
      const cluster = copyOfCluster(this.#client as Cluster, this.#clusterMembers)
      return cluster.once('ready', () => { this.#clusterMembers = membersOf(cluster) })
    }
    const client = this.#client as Redis
    if (!this.usesSentinels) return client.duplicate(PLAIN)
    const connection = client.duplicate({
      ...PLAIN,
      role: 'master',
      sentinels: this.#sentinels ?? sentinelsOf(client) ?? client.options.sentinels,
      // The old master takes writes for seconds after a failover.
      failoverDetector: watchesFailovers,
      // A silent sentinel must be passed over before the session gives up. This covers connecting to it too.
      sentinelCommandTimeout: Math.ceil(this.#timeout / 3)
    })
    if (!watchesFailovers) return connection
    // After ioredis's own listener, which puts the list in order.
    return connection.once('ready', () => queueMicrotask(() => { this.#sentinels = sentinelsOf(connection) }))
  }
}
