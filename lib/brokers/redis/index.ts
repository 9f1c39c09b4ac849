// Redis as a store for ../log, which holds the broker's logic. connection.ts maps each call of the store to a command
// or to one of the Lua scripts in scripts.ts. format.ts has the keys and fields, and dialer.ts copies the app's client.
import type { Broker } from '../../../types/broker.js'
import type { RedisBrokerOptions, RedisClient } from '../../../types/redis.js'
import { expectOption, isRecord } from '../../support/expect.js'
import { logBroker } from '../log/index.js'
import { readSettings } from '../log/settings.js'
import { RedisConnection } from './connection.js'
import { Dialer } from './dialer.js'
import { keyOf, streamIds } from './format.js'
import { isMisconfigured, mayBeCausedByWrite, reasonOf } from './refusals.js'

export type { RedisBrokerOptions, RedisClient }

/**
 * Joins an app's nodes over Redis Streams. Each node opens two connections modelled on `client`, and closes them with
 * the app.
 *
 * @example
 * await app.register(wsAuth, { jwt, broker: redisBroker(new Redis(url), { prefix: 'myapp' }) })
 */
export function redisBroker (client: RedisClient, options: RedisBrokerOptions = {}): Broker {
  const isIoredis = isRecord(client) && typeof client.duplicate === 'function' && 'defineCommand' in client
  expectOption(isIoredis, 'broker', 'be given an ioredis client, as in redisBroker(new Redis(url))')
  const settings = readSettings(options, 'redisBroker')
  return logBroker({
    settings,
    ids: streamIds,
    name: 'Redis',
    logName: 'stream',
    revocationHelp: { key: keyOf(settings.prefix, 'revocations'), removal: 'remove the member with ZREM' },
    connector (self) {
      const dialer = new Dialer(client, settings.timeout)
      return (events) => new RedisConnection(dialer, settings, self, events)
    },
    reasonOf,
    isMisconfigured,
    mayBeCausedByWrite
  })
}
