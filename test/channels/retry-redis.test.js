import t from 'tap'
import { redisBroker } from 'fastify-ws-auth/redis'
import { redisServer, startRedis, until } from '../helpers/redis.js'
import { startProxy } from '../helpers/redis-proxy.js'
import { join } from './helpers.js'
import { alice, createDesk, moveTo, retrySuite, save, UNKNOWN } from './retry-suite.js'

t.test('with Redis', { skip: redisServer.skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  let apps = 0
  const brokerOn = (port, prefix, options) =>
    redisBroker(redis.client({ port, lazyConnect: true }), { prefix, recoveryWindow: 0, ...options })

  await t.test('on two nodes', async (t) => retrySuite(t, () => brokerOn(redis.port, `app${++apps}`)))

  /** The first node reaches Redis through a proxy. */
  async function startPair (t, options) {
    const [desk, proxy, prefix] = [createDesk(t), await startProxy(t, redis), `app${++apps}`]
    const [a, b] = await Promise.all([proxy, redis].map(({ port }) => desk.start(brokerOn(port, prefix, options))))
    return { desk, proxy, a, b, key: (name) => `ws-auth:{${prefix}}:${name}`, doc: await join(t, a, alice, 'doc') }
  }

  await t.test('a node that is cut off for a moment claims and stores once it is back', async (t) => {
    const { desk, proxy, b, doc } = await startPair(t)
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
    const { desk, proxy, b, doc } = await startPair(t, { nodeTimeout: 1000, timeout: 1000 })
    const saving = save(doc, 'slow')
    await desk.held.reached
    proxy.cut()
    moveTo(doc, b)
    await t.rejects(saving, { ...UNKNOWN, message: /its node has gone/ })
    t.strictSame(desk.runs, ['slow'])
    proxy.restore()
  })

  await t.test('a Redis that has lost the claim does not let the call run again, and takes new ones', async (t) => {
    const { desk, b, doc } = await startPair(t)
    const idle = await join(t, b, alice, 'doc')
    const saving = save(doc, 'slow')
    await desk.held.reached
    await admin.flushall()
    t.equal(await save(idle, 'first'), 'alice saved first')
    moveTo(doc, b)
    await t.rejects(saving, { ...UNKNOWN, message: /restarted or replaced/ })
    t.strictSame(desk.runs, ['slow', 'first'])
  })

  await t.test('a full Redis refuses the call, and keeps the link', async (t) => {
    const { desk, a, doc } = await startPair(t)
    await admin.config('SET', 'maxmemory', 1)
    await t.rejects(save(doc, 'x'), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED' })
    await admin.config('SET', 'maxmemory', 0)
    t.equal(await save(doc, 'y'), 'alice saved y')
    t.strictSame([desk.runs, a.app.wsAuth.stats().broker.outages], [['y'], 0])
  })

  await t.test('no key of calls can be evicted as volatile, and lapsed records leave nothing', async (t) => {
    const { doc, key } = await startPair(t, { timeout: 1000 })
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
