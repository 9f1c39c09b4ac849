// These nodes rest for minutes between pulses, so a test that needs a pulse to come by itself times out.
import t from 'tap'
import { joinStore, key, numbers } from '../../helpers/broker-link.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

const { skip } = redisServer
const drowsy = { timeout: 600_000, nodeTimeout: 600_000, grace: Infinity }

t.test('a node that rests', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  t.beforeEach(() => admin.flushall())

  t.test('learns at once of a node that joins, and on time of its death', async (t) => {
    const node = await joinStore(t, redis, drowsy)
    await admin.zadd(key('nodes'), Date.now() + 1000, 'dying')
    await joinStore(t, redis, drowsy)
    await until(() => node.stats().otherNodes > 0)
    t.equal((await node.link.ask('count')).length, 1)
  })

  t.test('writes its revocations back as soon as another node finds Redis empty', async (t) => {
    const node = await joinStore(t, redis, drowsy)
    await node.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
    await admin.flushall()
    const newcomer = await joinStore(t, redis, drowsy)
    t.strictSame(await until(() => [...newcomer.revocations()][0]), { kind: 'user', value: 'alice', at: 1 })
  })

  t.test('loads the revocations again after a gap', async (t) => {
    const node = await joinStore(t, redis, drowsy)
    const era = await admin.hget(key('state'), 'era')
    await admin.zadd(key('revocations'), 1, '{"v":1,"kind":"user","value":"alice"}')
    const fields = { v: 1, prev: '99999999999999-0', era, from: 'other', seq: 1, after: '', body: '' }
    await admin.xadd(key('log'), '*', ...Object.entries(fields).flat())
    t.strictSame(await until(() => [...node.revocations()][0]), { kind: 'user', value: 'alice', at: 1 })
  })

  t.test('goes on removing lapsed revocations until none is left', async (t) => {
    const node = await joinStore(t, redis, drowsy)
    await admin.zadd(key('revocation-ends'), ...numbers(0, 3500).flatMap((number) => [1, number]))
    await admin.xadd(key(`answers:${node.id}`), '*', 'answer', '{"v":1,"ask":0,"from":"other"}')
    t.ok(await until(async () => await admin.exists(key('revocation-ends')) === 0))
  })

  t.test('takes no ticket from a server that has replaced the one it knows', async (t) => {
    const { link } = await joinStore(t, redis, drowsy)
    await link.putTicket('key', 'value', 600_000)
    await admin.hset(key('state'), 'run', 'another')
    t.equal(await link.takeTicket('key'), undefined)
  })
})
