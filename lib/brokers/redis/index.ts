import type { Broker } from '../../../types/broker.js'
import type { RedisBrokerOptions, RedisClient } from '../../../types/redis.js'
import { expectOption, isRecord } from '../../support/expect.js'
import { RedisLink } from './link.js'
import { RedisSender } from './sender.js'
import { readSettings } from './settings.js'

export type { RedisBrokerOptions, RedisClient }

/**
 * Joins an app's nodes over Redis Streams. Each node opens two connections modelled on `client`, and closes them with the app.
 *
 * @example
 * await app.register(wsAuth, { jwt, broker: redisBroker(new Redis(url), { prefix: 'myapp' }) })
 */
export function redisBroker (client: RedisClient, options: RedisBrokerOptions = {}): Broker {
  const isIoredis = isRecord(client) && typeof client.duplicate === 'function' && 'defineCommand' in client
  expectOption(isIoredis, 'broker', 'be given an ioredis client, as in redisBroker(new Redis(url))')
  const settings = readSettings(options)
  return {
    storesTenants: true,
    connect: (node) => RedisLink.open(client, settings, node),
    connectSender: (sender) => RedisSender.open(client, settings, sender)
  }
}
