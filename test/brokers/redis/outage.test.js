import t from 'tap'
import { joinRedis, key, message, numbers, unavailable } from '../../helpers/redis-link.js'
import { startProxy } from '../../helpers/redis-proxy.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

const { skip } = redisServer

/** `near` talks to Redis directly, `far` through a link that can break. */
async function startPair (t, farOptions, nearOptions) {
  const redis = await startRedis(t)
  const proxy = await startProxy(t, redis)
  const near = await joinRedis(t, redis, nearOptions)
  const far = await joinRedis(t, redis, { via: proxy, ...farOptions })
  return { redis, proxy, near, far }
}

t.test('a write whose confirmation was lost is repeated, and delivered once', { skip }, async (t) => {
  const { redis, proxy, near, far } = await startPair(t)
  const cut = proxy.cutBeforeConfirming('first')
  far.link.send(message('first'))
  await cut
  far.link.send(message('second'))
  proxy.restore()
  await near.receives('second')
  const entries = await redis.client().xrange(key('log'), '-', '+')
  t.equal(entries.filter(([, fields]) => fields.at(-1).includes('first')).length, 2)
  t.strictSame(near.received(), ['first', 'second'])
  t.strictSame(near.gaps, [])
})

t.test('a repeated write is delivered once even if Redis was emptied in between', { skip }, async (t) => {
  const { redis, proxy, near, far } = await startPair(t)
  const cut = proxy.cutBeforeConfirming('first')
  far.link.send(message('first'))
  await cut
  await near.receives('first')
  await redis.client().flushall()
  far.link.send(message('second'))
  proxy.restore()
  await near.receives('second')
  t.strictSame(near.received(), ['first', 'second'])
})

t.test('a link that goes silent is replaced, and nothing is lost either way', { skip }, async (t) => {
  const { proxy, near, far } = await startPair(t, { timeout: 500 })
  proxy.blackHole()
  near.link.send(message('in'))
  far.link.send(message('out'))
  await t.rejects(far.link.takeTicket('key'), unavailable)
  await until(() => far.logged(/No link to Redis/).length > 0)
  t.match(far.logged(/No link to Redis/)[0], /silent for 500 ms/)
  proxy.restore()
  await Promise.all([far.receives('in'), near.receives('out')])
  t.strictSame([far.received(), near.received(), far.gaps, near.gaps], [['in'], ['out'], [], []])
})

t.test('calls reject during an outage, and still take effect once, in order, after it', { skip }, async (t) => {
  const order = []
  const hooks = {
    deliver: ({ data }) => order.push(data),
    answer: async (command) => order.push(command),
    revoke: ({ value }) => order.push(value)
  }
  const { proxy, far } = await startPair(t, { timeout: 500 }, { hooks })
  proxy.cut()
  const calls = [
    far.link.publish(message('publish')),
    far.link.ask('ask'),
    far.link.revoke({ kind: 'jti', value: 'revoke', at: 1 }),
    far.link.putTicket('key', 'value', 1000)
  ]
  await Promise.all(calls.map((call) => t.rejects(call, unavailable)))
  far.link.send(message('send'))
  t.matchStrict(far.stats(), { connected: 0, outages: 1 })
  proxy.restore()
  await until(() => order.includes('send'))
  t.strictSame(order, ['publish', 'ask', 'revoke', 'send'])
  await until(() => far.logged(/is back/).length > 0 && far.stats().queuedBytes === 0)
})

t.test('a question that Redis has taken rejects when Redis goes away', { skip }, async (t) => {
  let asked = false
  const answer = () => new Promise(() => { asked = true })
  const { proxy, far } = await startPair(t, { timeout: 500, answerTimeout: 600_000 }, { hooks: { answer } })
  const asking = t.rejects(far.link.ask('count'), { ...unavailable, message: /silent/ })
  await until(() => asked && far.stats().queuedBytes === 0)
  proxy.blackHole()
  await asking
})

t.test('an answer that was ready during a short cut arrives after it', { skip }, async (t) => {
  let release
  const { proxy, near, far } = await startPair(t, {
    hooks: { answer: () => new Promise((resolve) => { release = resolve }) }
  })
  const asking = near.link.ask('count')
  await until(() => release)
  proxy.cut()
  await until(() => far.stats().connected === 0)
  release(7)
  proxy.restore()
  t.strictSame(await asking, [7])
})

t.test('a full queue drops, logs and counts, tells the other nodes, and keeps revocations', { skip }, async (t) => {
  let deliveredAtGap
  const { proxy, near, far } = await startPair(t, { maxQueuedBytes: 1000 }, {
    hooks: { missed: () => { deliveredAtGap ??= near.deliveries.length } }
  })
  proxy.cut()
  for (const number of numbers(0, 1000)) far.link.send(message(number))
  const { dropped, queuedBytes } = far.stats()
  t.ok(dropped > 800 && queuedBytes < 1100)
  await t.rejects(far.link.publish(message('late')), { ...unavailable, message: /maxQueuedBytes/ })
  await t.rejects(far.link.ask('x'.repeat(500)), { ...unavailable, message: /maxQueuedBytes/ })
  t.equal(far.logged(/queue for Redis is full/).length, 1)

  const revoking = far.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
  proxy.restore()
  await revoking
  t.strictSame(near.received(), numbers(0, 1000 - dropped))
  t.equal(deliveredAtGap, 1000 - dropped)
  t.matchStrict([...near.revocations()], [{ value: 'alice' }])
})

t.test('a message larger than the whole queue is dropped and reported, and holds nothing up', { skip }, async (t) => {
  const { near, far } = await startPair(t, { maxQueuedBytes: 1000 })
  await t.rejects(far.link.publish(message(Buffer.alloc(1001))), { ...unavailable, message: /maxQueuedBytes/ })
  far.link.send(message('next'))
  await near.receives('next')
  t.strictSame([near.received(), near.gaps.length, far.stats().dropped], [['next'], 1, 1])
})

t.test('each drop is reported, also with no message between them', { skip }, async (t) => {
  const { near, far } = await startPair(t, { maxQueuedBytes: 1000 })
  for (const gaps of [1, 2]) {
    far.link.send(message(Buffer.alloc(1001)))
    await until(() => near.gaps.length === gaps)
  }
  t.equal(far.stats().dropped, 2)
})

t.test('trust ends after the grace and returns with what was revoked meanwhile', { skip }, async (t) => {
  const { redis, proxy, near, far } = await startPair(t, { grace: 1000, nodeTimeout: 500 })
  const relaxed = await joinRedis(t, redis, { via: proxy, grace: Infinity, nodeTimeout: 500 })
  await until(() => far.link.trusted)
  proxy.cut()
  t.ok(far.link.trusted)
  await near.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
  await until(() => !far.link.trusted)
  t.ok(relaxed.link.trusted)
  proxy.restore()
  await until(() => far.link.trusted)
  t.matchStrict([...far.revocations()], [{ value: 'alice' }])
})

t.test('a node boots while Redis is down, untrusted whatever its grace, and joins unaided', { skip }, async (t) => {
  const { redis, proxy, near } = await startPair(t, { nodeTimeout: 500 })
  proxy.cut()
  await near.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
  const late = await joinRedis(t, redis, { via: proxy, timeout: 500, grace: Infinity })
  t.notOk(late.link.trusted)
  t.equal(late.logged(/Starting without/).length, 1)
  late.link.send(message('early'))
  proxy.restore()
  await until(() => late.link.trusted)
  t.matchStrict([...late.revocations()], [{ value: 'alice' }])
  t.matchStrict(late.gaps, [/before it could reach Redis/])
  await near.receives('early')
})

t.test('messages wait while Redis refuses writes', { skip }, async (t) => {
  const { redis, near, far } = await startPair(t)
  const admin = redis.client()
  await admin.config('SET', 'min-replicas-to-write', 1)
  for (const number of numbers(0, 10)) far.link.send(message(number))
  await until(() => far.logged(/NOREPLICAS/).length > 0)
  await admin.config('SET', 'min-replicas-to-write', 0)
  await near.receives('9')
  t.strictSame(near.received(), numbers(0, 10))
})

t.test('closing during an outage gives up in time and says what it leaves behind', { skip }, async (t) => {
  const { proxy, far } = await startPair(t, { timeout: 500 })
  proxy.blackHole()
  far.link.send(message('lost'))
  await far.link.close()
  t.equal(far.logged(/Closed before Redis confirmed/).length, 1)
  far.link.send(message('too late'))
  t.equal(far.stats().dropped, 1)
  await t.rejects(far.link.publish(message('too late')), { ...unavailable, message: /closed/ })
  await t.rejects(far.link.revoke({ kind: 'jti', value: 'a', at: 1 }), { ...unavailable, message: /closed/ })
})

t.test('a Redis that is out of memory gives up old entries, and still takes revocations', { skip }, async (t) => {
  const redis = await startRedis(t, { args: ['--maxmemory', '20mb', '--maxmemory-policy', 'noeviction'] })
  const [sender, other] = [await joinRedis(t, redis), await joinRedis(t, redis)]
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
