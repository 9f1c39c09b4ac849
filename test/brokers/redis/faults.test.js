// What can go wrong in Redis alone. ../stores has the faults that every store shares.
import t from 'tap'
import { brokerOn, joinAsSender, joinStore, key, message, numbers, unavailable } from '../../helpers/broker-link.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

const { skip } = redisServer
const alice = { kind: 'user', value: 'alice', at: 1 }

async function startPair (t, options, serverOptions) {
  const redis = await startRedis(t, serverOptions)
  const [sender, reader] = [await joinStore(t, redis, options), await joinStore(t, redis, options)]
  await sender.link.publish(message('before'))
  await reader.receives('before')
  return { redis, admin: redis.client(), sender, reader }
}

t.test('messages wait while Redis refuses writes', { skip }, async (t) => {
  const redis = await startRedis(t)
  const [near, far] = [await joinStore(t, redis), await joinStore(t, redis)]
  const admin = redis.client()
  await admin.config('SET', 'min-replicas-to-write', 1)
  for (const number of numbers(0, 10)) far.link.send(message(number))
  await until(() => far.logged(/NOREPLICAS/).length > 0)
  await admin.config('SET', 'min-replicas-to-write', 0)
  await near.receives('9')
  t.strictSame(near.received(), numbers(0, 10))
})

t.test('a Redis that is out of memory gives up old entries, and still takes revocations', { skip }, async (t) => {
  const redis = await startRedis(t, { args: ['--maxmemory', '20mb', '--maxmemory-policy', 'noeviction'] })
  const [sender, other] = [await joinStore(t, redis), await joinStore(t, redis)]
  for (const number of numbers(0, 100)) {
    await sender.link.publish(message(number.padEnd(300_000)))
    await until(() => other.deliveries.length > Number(number))
  }
  const admin = redis.client()
  t.ok(await admin.xlen(key('log')) < 70)
  await admin.config('SET', 'maxmemory', '1')
  await sender.revokeEverywhere({ kind: 'user', value: 'bob', at: Date.now() })
  t.matchStrict([...other.revocations()], [{ value: 'bob' }])
  t.strictSame(other.gaps, [])
})

t.test('older data is noticed where the INFO command is forbidden', { skip }, async (t) => {
  const args = [
    '--user', 'default', 'on', 'nopass', '~*', '+@all', '--user', 'app', 'on', '>secret', '~*', '+@all', '-info'
  ]
  const clientOptions = { username: 'app', password: 'secret', enableReadyCheck: false }
  const { redis, admin, sender, reader } = await startPair(t, { clientOptions }, { args })
  await admin.save()
  await sender.link.publish(message('forgotten'))
  await reader.receives('forgotten')
  await redis.kill()
  await redis.start()
  await until(() => reader.gaps.length > 0)
  t.match(reader.gaps[0], /older data|back in time/)
  sender.link.send(message('after'))
  await reader.receives('after')
})

t.test('a Redis whose clock is behind the last one is read on', { skip }, async (t) => {
  const { admin, sender, reader } = await startPair(t)
  await admin.xsetid(key('log'), `${Date.now() + 3_600_000}-0`)
  await sender.link.publish(message('ahead'))
  await reader.receives('ahead')
  await admin.flushall()
  await until(() => reader.gaps.length > 0)
  t.matchStrict(reader.gaps, [/back in time/])
  sender.link.send(message('after'))
  await reader.receives('after')
})

t.test('a node says that it is writing back until it has', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const monitor = await admin.monitor()
  t.teardown(() => monitor.disconnect())
  const node = await joinStore(t, redis)
  await node.revokeEverywhere(alice)
  const writes = []
  monitor.on('monitor', (time, [command, name]) => {
    if (/^flushall$/i.test(command)) writes.length = 0
    if (/^Z(ADD|REM)$/.test(command) && name !== key('nodes') && writes.at(-1) !== `${command} ${name}`) {
      writes.push(`${command} ${name}`)
    }
  })
  await admin.flushall()
  await until(() => writes.includes(`ZADD ${key('restoring')}`) && writes.at(-1) === `ZREM ${key('restoring')}`)
  t.strictSame([...new Set(writes)], [
    `ZADD ${key('restoring')}`, `ZADD ${key('revocations')}`, `ZREM ${key('restoring')}`
  ])
})

t.test('a sender is in no roster, and does not read the log', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const monitor = await admin.monitor()
  t.teardown(() => monitor.disconnect())
  const reads = []
  monitor.on('monitor', (time, args) => /^xread$/i.test(args[0]) && reads.push(args.join(' ')))
  const sender = await joinAsSender(t, brokerOn(redis))
  t.strictSame(await sender.ask('anyone?'), [])
  await until(() => reads.length > 0)
  t.strictSame([reads.filter((read) => read.includes(key('log'))), await admin.zcard(key('nodes'))], [[], 0])
})

t.test('a sender is stopped by a wrong password', { skip }, async (t) => {
  const redis = await startRedis(t)
  await t.rejects(joinAsSender(t, brokerOn(redis, { clientOptions: { username: 'nobody', password: 'wrong' } })), {
    ...unavailable, message: /WRONGPASS/
  })
})
