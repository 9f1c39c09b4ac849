import { lookup } from 'node:dns'
import type { Socket } from 'node:net'
import type { Cluster, ClusterNode, DNSLookupFunction, Redis, RedisOptions } from 'ioredis'
import type { RedisClient } from '../../../types/redis.js'

export type Connection = Redis | Cluster

type Sentinels = NonNullable<RedisOptions['sentinels']>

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

const membersOf = (cluster: Cluster): ClusterNode[] => cluster.nodes().map(({ options: { host, port } }) => ({ host, port }))

/** The copy starts from any member that is known, since the app's seed addresses may all be dead by now. */
function copyOfCluster (cluster: Cluster, lastMembers: ClusterNode[]): Cluster {
  const { dnsLookup = lookup, useSRVRecords } = cluster.options
  // ioredis has no public way to ask for the seeds. They come last, so that their own options win.
  const { startupNodes } = cluster as unknown as { startupNodes: ClusterNode[] }
  // A member's host name has no SRV record.
  const addresses = useSRVRecords ? [] : [...lastMembers, ...membersOf(cluster), ...startupNodes]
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

/** The sentinels that a connection knows, also from other sentinels, with the one that answered first. ioredis has no public way to ask. */
function sentinelsOf (connection: unknown): Sentinels | undefined {
  const list = (connection as { connector?: { sentinelIterator?: { sentinels?: unknown } } } | undefined)?.connector?.sentinelIterator?.sentinels
  return Array.isArray(list) && list.length > 0 ? list : undefined
}

/** Where a connection that a sentinel has directed ended up. */
export function addressOf (connection: Connection): string {
  const { remoteAddress, remotePort } = (connection as Redis).stream as Socket
  return `${remoteAddress} ${remotePort}`
}

/** Makes connections modelled on the app's client. They never reconnect, so the addresses that they learn are kept here. */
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
  create ({ watchesFailovers = false } = {}): Connection {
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
    // After ioredis's own listener, which puts the list in order.
    if (watchesFailovers) connection.once('ready', () => queueMicrotask(() => { this.#sentinels = sentinelsOf(connection) }))
    return connection
  }
}
