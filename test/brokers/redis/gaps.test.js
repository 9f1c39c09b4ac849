import t from 'tap'
import { joinRedis, key, message, numbers } from '../../helpers/redis-link.js'
import { startProxy } from '../../helpers/redis-proxy.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

const { skip } = redisServer

async function startPair (t, options, serverOptions) {
  const redis = await startRedis(t, serverOptions)
  const proxy = await startProxy(t, redis)
  const sender = await joinRedis(t, redis, options)
  const reader = await joinRedis(t, redis, { via: proxy, ...options })
  await sender.link.publish(message('before'))
  await reader.receives('before')
  await until(() => reader.stats().otherNodes === 1)
  return { redis, admin: redis.client(), proxy, sender, reader }
}

async function publishEach (node, messages) {
  for (const data of messages) await node.link.publish(message(data))
}

t.test('the stream keeps to maxStreamEntries, and a node behind the trim says so', { skip }, async (t) => {
  const { admin, proxy, sender, reader } = await startPair(t, { maxStreamEntries: 5, nodeTimeout: 500 })
  proxy.cut()
  await sender.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
  await publishEach(sender, numbers(0, 20))
  t.equal(await admin.xlen(key('log')), 5)
  let trustedAtGap
  const { missed } = reader
  reader.missed = (cause) => {
    trustedAtGap = reader.link.trusted
    missed(cause)
  }
  proxy.restore()
  await reader.receives('19')
  t.strictSame(reader.gaps, ['the Redis stream was trimmed past what this node had read'])
  t.strictSame(reader.received(), ['before', ...numbers(15, 20)])
  t.equal(trustedAtGap, false)
  await until(() => reader.link.trusted)
  t.matchStrict([...reader.revocations()], [{ value: 'alice' }], 'a trimmed revocation comes from the store')
})

t.test('a trim that takes only what a node has read is no gap', { skip }, async (t) => {
  const { proxy, sender, reader } = await startPair(t, { maxStreamEntries: 5 })
  proxy.cut()
  await publishEach(sender, numbers(0, 5))
  proxy.restore()
  await reader.receives('4')
  t.strictSame([reader.received(), reader.gaps], [['before', ...numbers(0, 5)], []])
})

t.test('the stream keeps to maxStreamBytes, but always holds its newest entry', { skip }, async (t) => {
  const { admin, sender, reader } = await startPair(t, { maxStreamBytes: 100_000 })
  await publishEach(sender, Array(30).fill('x'.repeat(10_000)))
  t.equal(await admin.xlen(key('log')), 9)
  const large = 'y'.repeat(300_000)
  await publishEach(sender, [large])
  t.equal(await admin.xlen(key('log')), 1)
  await reader.receives(large)
})

const losses = {
  'is flushed': ({ admin }) => admin.flushall(),
  'loses only the stream': ({ admin }) => admin.del(key('log')),
  'loses only the state': ({ admin }) => admin.del(key('state')),
  'restarts empty': ({ redis }) => redis.kill().then(() => redis.start({ empty: true })),
  'restarts with older data': ({ redis }) => redis.kill().then(() => redis.start())
}

for (const [event, lose] of Object.entries(losses)) {
  t.test(`when Redis ${event}, a node that had read everything goes on`, { skip }, async (t) => {
    const pair = await startPair(t)
    await pair.admin.save()
    await publishEach(pair.sender, ['read'])
    await pair.reader.receives('read')
    await lose(pair)
    pair.sender.link.send(message('after'))
    await pair.reader.receives('after')
    t.strictSame([pair.reader.received(), pair.reader.gaps, pair.sender.gaps], [['before', 'read', 'after'], [], []])
  })

  t.test(`when Redis ${event}, a node that had not says so, though nothing more is sent`, { skip }, async (t) => {
    const pair = await startPair(t)
    await pair.admin.save()
    pair.proxy.cut()
    await publishEach(pair.sender, ['unread'])
    await lose(pair)
    pair.proxy.restore()
    await until(() => pair.reader.gaps.length > 0)
    t.strictSame(pair.reader.received(), ['before'])
    t.match(pair.reader.gaps.join(), /^(Redis lost messages|the Redis stream was trimmed)[^,]+$/)
  })
}

t.test('a sender that went down with Redis counts as a loss', { skip }, async (t) => {
  const { redis, admin, proxy, sender, reader } = await startPair(t, { nodeTimeout: 1000, timeout: 500 })
  await admin.save()
  proxy.cut()
  await publishEach(sender, ['unread'])
  await redis.kill()
  await sender.link.close()
  await redis.start()
  proxy.restore()
  await until(() => reader.gaps.length > 0)
  t.matchStrict(reader.gaps, [`node ${sender.id}, which has not come back`])
})

t.test('of the senders before a restart, only one that neither returns nor said goodbye counts as a loss', { skip }, async (t) => {
  const { redis, proxy, sender, reader } = await startPair(t, { nodeTimeout: 2000 }, { durable: true })
  const leaver = await joinRedis(t, redis)
  const victimProxy = await startProxy(t, redis)
  const victim = await joinRedis(t, redis, { via: victimProxy })
  await until(() => reader.stats().otherNodes === 3)
  proxy.cut()
  victimProxy.cut()
  await leaver.link.close()
  await redis.kill()
  await redis.start()
  await until(() => sender.logged(/was restarted/).length > 0)
  proxy.restore()
  await until(() => reader.gaps.length > 0)
  t.strictSame(reader.gaps, [`Redis may have lost messages from node ${victim.id}, which has not come back`])
})

t.test('older data is noticed where the INFO command is forbidden', { skip }, async (t) => {
  const args = [
    '--user', 'default', 'on', 'nopass', '~*', '+@all', '--user', 'app', 'on', '>secret', '~*', '+@all', '-info'
  ]
  const clientOptions = { username: 'app', password: 'secret', enableReadyCheck: false }
  const { redis, admin, sender, reader } = await startPair(t, { clientOptions }, { args })
  await admin.save()
  await publishEach(sender, ['forgotten'])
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
  await publishEach(sender, ['ahead'])
  await reader.receives('ahead')
  await admin.flushall()
  await until(() => reader.gaps.length > 0)
  t.matchStrict(reader.gaps, [/back in time/])
  sender.link.send(message('after'))
  await reader.receives('after')
})
