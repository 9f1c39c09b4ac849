import type { Cluster, Redis } from 'ioredis'
import type { StoreOptions } from './store.js'

/**
 * An ioredis client. The broker copies its address, credentials, TLS settings, `db` and `keyPrefix`, but not its retry,
 * queue and timeout options. It never uses or closes the client.
 *
 * With Sentinel, the broker always uses the master, and each node keeps one more connection to each sentinel. While a
 * sentinel is down, ioredis 5 prints a harmless "Unhandled error event" for that connection.
 */
export type RedisClient = Pick<Redis, 'duplicate' | 'isCluster'> | Pick<Cluster, 'duplicate' | 'isCluster'>

/** Give every node of an app the same options. */
export interface RedisBrokerOptions extends StoreOptions {}
