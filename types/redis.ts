import type { Cluster, Redis } from 'ioredis'
import type { StoreOptions } from './store.js'

/** An ioredis client. The broker copies its address, credentials and `keyPrefix`, and never uses or closes it. */
export type RedisClient = Pick<Redis, 'duplicate' | 'isCluster'> | Pick<Cluster, 'duplicate' | 'isCluster'>

/** Give every node of an app the same options. */
export interface RedisBrokerOptions extends StoreOptions {}
