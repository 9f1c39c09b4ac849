import t from 'tap'
import { brokerOn, joinAsSender, joinRedis, key, message, unavailable } from '../../helpers/redis-link.js'
import { startProxy } from '../../helpers/redis-proxy.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

const alice = { kind: 'user', value: 'alice', at: 1 }

t.test('a sender that is no node', { skip: redisServer.skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  t.beforeEach(() => admin.flushall())

  t.test('is in no roster, and does not read the log', async (t) => {
    const monitor = await admin.monitor()
    t.teardown(() => monitor.disconnect())
    const reads = []
    monitor.on('monitor', (time, args) => /^xread$/i.test(args[0]) && reads.push(args.join(' ')))
    const sender = await joinAsSender(t, brokerOn(redis))
    t.strictSame(await sender.ask('anyone?'), [])
    await until(() => reads.length > 0)
    t.strictSame([reads.filter((read) => read.includes(key('log'))), await admin.zcard(key('nodes'))], [[], 0])
  })

  t.test('closes nobody by dying while Redis restarts', async (t) => {
    const proxy = await startProxy(t, redis)
    const node = await joinRedis(t, redis, { nodeTimeout: 300 })
    const sender = await joinAsSender(t, brokerOn(redis, { via: proxy }))
    await sender.ask('there?')
    // A node that dies with it shows when the roll call is over.
    await admin.zadd(key('nodes'), Date.now() + 600_000, 'silent')
    await until(() => node.stats().otherNodes === 1)
    proxy.cut()
    await redis.kill()
    await redis.start({ empty: true })
    await until(() => node.gaps.length > 0)
    t.matchStrict(node.gaps, [/from node silent, which/])
  })

  t.test('waits for the nodes that are on their way back to an emptied Redis', async (t) => {
    const proxy = await startProxy(t, redis)
    const node = await joinRedis(t, redis, { via: proxy, nodeTimeout: 1000 })
    const veteran = await joinAsSender(t, brokerOn(redis))
    proxy.cut()
    await admin.flushall()
    const revoking = veteran.revoke(alice).then(() => [...node.revocations()])
    const booting = joinAsSender(t, brokerOn(redis, { recoveryWindow: 1500 }))
    await until(() => admin.zcard(key('revocations')))
    proxy.restore()
    t.strictSame(await revoking, [alice])
    t.strictSame(await (await booting).ask('count'), [{ command: 'count', from: node.id }])
  })

  t.test('queues through an outage, and says what closing leaves behind', async (t) => {
    const proxy = await startProxy(t, redis)
    const node = await joinRedis(t, redis)
    proxy.cut()
    const sender = await joinAsSender(t, brokerOn(redis, { via: proxy, timeout: 300 }))
    await t.rejects(sender.publish(message('queued')), unavailable)
    proxy.restore()
    await node.receives('queued')
    proxy.cut()
    sender.send(message('lost'))
    await t.rejects(sender.close(), { ...unavailable, message: /before Redis had confirmed/ })
    t.match(sender.logs.at(-1), /Closed before Redis confirmed/)
    await t.rejects(sender.publish(message('late')), { ...unavailable, message: /closed/ })
  })

  t.test('says at closing that it had to drop a message', async (t) => {
    const sender = await joinAsSender(t, brokerOn(redis, { maxQueuedBytes: 100 }))
    sender.send(message('x'.repeat(101)))
    await t.rejects(sender.close(), { ...unavailable, message: /dropped/ })
  })

  t.test('is stopped by a wrong password', async (t) => {
    await t.rejects(joinAsSender(t, brokerOn(redis, { clientOptions: { username: 'nobody', password: 'wrong' } })), {
      ...unavailable, message: /WRONGPASS/
    })
  })
})
