import { randomUUID } from 'node:crypto'
import t from 'tap'
import { brokerOn } from '../helpers/broker-link.js'
import { startProxy } from '../helpers/store-proxy.js'
import { redisServer, startRedis, until } from '../helpers/redis.js'
import { testOnStores } from '../helpers/stores.js'
import { join } from './helpers.js'
import { alice, createDesk, moveTo, retrySuite, save, UNKNOWN } from './retry-suite.js'

/** The first node reaches the store through a proxy. */
async function startPair (t, store, options) {
  const [desk, proxy, prefix] = [createDesk(t), await startProxy(t, store), randomUUID()]
  const start = (via) => desk.start(brokerOn(store, { via, prefix, ...options }))
  const [a, b] = await Promise.all([start(proxy), start()])
  return { desk, proxy, a, b, key: (name) => `ws-auth:{${prefix}}:${name}`, doc: await join(t, a, alice, 'doc') }
}

testOnStores(t, 'with a store', async (t, store) => {
  await t.test('on two nodes', async (t) => retrySuite(t, () => brokerOn(store, { prefix: randomUUID() })))

  await t.test('a node that is cut off for a moment claims and stores once it is back', async (t) => {
    const { desk, proxy, b, doc } = await startPair(t, store)
    proxy.cut()
    const saving = save(doc, 'slow')
    await desk.tries(1)
    proxy.restore()
    await desk.held.reached
    proxy.cut()
    moveTo(doc, b)
    await desk.tries(2)
    desk.held.release()
    await new Promise(setImmediate)
    proxy.restore()
    t.equal(await saving, 'alice saved slow')
    t.strictSame(desk.runs, ['slow'])
  })

  await t.test('a call is unknown once its node counts as dead', async (t) => {
    const { desk, proxy, b, doc } = await startPair(t, store, { nodeTimeout: 1000, timeout: 1000 })
    const saving = save(doc, 'slow')
    await desk.held.reached
    proxy.cut()
    moveTo(doc, b)
    await t.rejects(saving, { ...UNKNOWN, message: /its node has gone/ })
    t.strictSame(desk.runs, ['slow'])
    proxy.restore()
  })

  await t.test('a store that has lost the claim does not let the call run again, and takes new ones', async (t) => {
    const { desk, b, doc } = await startPair(t, store)
    const idle = await join(t, b, alice, 'doc')
    const saving = save(doc, 'slow')
    await desk.held.reached
    await store.flush()
    t.equal(await save(idle, 'first'), 'alice saved first')
    moveTo(doc, b)
    await t.rejects(saving, { ...UNKNOWN, message: /restarted or replaced/ })
    t.strictSame(desk.runs, ['slow', 'first'])
  })
})

t.test('with Redis', { skip: redisServer.skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()

  await t.test('a full Redis refuses the call, and keeps the link', async (t) => {
    const { desk, a, doc } = await startPair(t, redis)
    await admin.config('SET', 'maxmemory', 1)
    await t.rejects(save(doc, 'x'), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED' })
    await admin.config('SET', 'maxmemory', 0)
    t.equal(await save(doc, 'y'), 'alice saved y')
    t.strictSame([desk.runs, a.app.wsAuth.stats().broker.outages], [['y'], 0])
  })

  await t.test('no key of calls can be evicted as volatile, and lapsed records leave nothing', async (t) => {
    const { doc, key } = await startPair(t, redis, { timeout: 1000 })
    const keys = ['calls', 'call-outcomes', 'call-ends', 'call-usage'].map(key)
    await Promise.all([save(doc, 'a'), save(doc, 'b')])
    await until(async () => await admin.hlen(key('call-outcomes')) === 2)
    t.strictSame(await Promise.all(keys.map((name) => admin.pttl(name))), [-1, -1, -1, -1])
    for (const member of await admin.zrange(key('call-ends'), 0, '-1')) {
      t.ok(await admin.zscore(key('call-ends'), member) > Date.now() + 120_000)
      await admin.zadd(key('call-ends'), 0, member)
    }
    await t.resolves(until(async () => await admin.exists(keys) === 0))
  })
})
