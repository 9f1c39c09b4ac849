import t from 'tap'
import { joinRedis, key } from '../../helpers/redis-link.js'
import { startProxy } from '../../helpers/redis-proxy.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'
import { refusals, startIsolated, TENANTS } from './tenants.js'

const { skip } = redisServer
const alice = { kind: 'user', value: 'alice', at: 1_700_000_000_123 }
const valuesOf = (node) => [...node.revocations()].map(({ value }) => value).sort()

t.test('100,000 stored revocations are loaded before a node is trusted, and written back after a flush', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  await admin.eval(
    'for i = 1, 100000 do redis.call("ZADD", KEYS[1], i, \'{"v":1,"kind":"jti","value":"\' .. i .. \'"}\') end',
    1,
    key('revocations')
  )
  const node = await joinRedis(t, redis, { timeout: 60_000 })
  t.strictSame([node.link.trusted, valuesOf(node).length], [true, 100_000])
  t.strictSame(node.logged(/Wrote back/), [])
  await admin.flushall()
  await until(() => node.logged(/Wrote back/).length > 0)
  t.equal(await admin.zcard(key('revocations')), 100_000)
})

t.test('revoking the same user again keeps one record, of the latest time', { skip }, async (t) => {
  const redis = await startRedis(t)
  const node = await joinRedis(t, redis)
  for (const at of [10, 30, 20]) await node.link.revoke({ ...alice, at })
  t.equal(await redis.client().zcard(key('revocations')), 1)
  t.strictSame([...(await joinRedis(t, redis)).revocations()], [{ ...alice, at: 30 }])
})

t.test('a lapsed revocation leaves the store, and takes no lasting one with it', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const node = await joinRedis(t, redis)
  await node.link.revoke(alice)
  await node.link.revoke({ ...alice, at: alice.at + 1, until: Date.now() + 300 })
  await node.link.revoke({ kind: 'sid', value: 'far', at: 1, until: 8.64e15 })
  await until(async () => await admin.zcard(key('revocation-ends')) === 1)
  const later = await joinRedis(t, redis)
  t.strictSame([...later.revocations()], [{ kind: 'sid', value: 'far', until: 8.64e15, at: 1 }, alice])
  t.strictSame(node.logged(/was restarted/), [])
})

t.test('revocations that were evicted alone are written back', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const node = await joinRedis(t, redis)
  await node.revokeEverywhere(alice)
  await admin.del(key('revocations'))
  await until(() => admin.zcard(key('revocations')))
  t.strictSame(valuesOf(await joinRedis(t, redis)), ['alice'])
})

t.test('a node that boots into an emptied Redis waits for the running nodes to write back', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const proxy = await startProxy(t, redis)
  const veteran = await joinRedis(t, redis, { via: proxy })
  await veteran.revokeEverywhere(alice)
  proxy.cut()
  await admin.flushall()
  const booting = joinRedis(t, redis, { recoveryWindow: 3000 })
  await until(() => admin.zcard(key('nodes')))
  proxy.restore()
  t.strictSame(valuesOf(await booting), ['alice'])
})

t.test('a node is not trusted while another is still writing back', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  await admin.zadd(key('restoring'), Date.now() + 600_000, 'another node')
  const node = await joinRedis(t, redis, { timeout: 500 })
  await until(() => node.stats().connected)
  t.notOk(node.link.trusted)
  await admin.del(key('restoring'))
  await until(() => node.link.trusted)
})

t.test('a node says that it is writing back until it has', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const monitor = await admin.monitor()
  t.teardown(() => monitor.disconnect())
  const node = await joinRedis(t, redis)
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

t.test('a node that comes back late gives the others what only it knew', { skip }, async (t) => {
  const redis = await startRedis(t)
  const proxy = await startProxy(t, redis)
  const veteran = await joinRedis(t, redis, { via: proxy })
  await veteran.revokeEverywhere(alice)
  proxy.cut()
  await redis.client().flushall()
  const newcomer = await joinRedis(t, redis)
  t.strictSame(valuesOf(newcomer), [])
  proxy.restore()
  await until(() => valuesOf(newcomer).includes('alice'))
  t.strictSame(newcomer.gaps, [], 'what was lost before it joined is no gap')
})

for (const member of ['not JSON', '{"v":2,"kind":"user","value":"bob"}']) {
  t.test(`a stored revocation that cannot be read withholds trust until it is removed: ${member}`, { skip }, async (t) => {
    const redis = await startRedis(t)
    const admin = redis.client()
    await (await joinRedis(t, redis)).revokeEverywhere(alice)
    await admin.zadd(key('revocations'), 1, member)
    const node = await joinRedis(t, redis, { timeout: 500 })
    await until(() => node.stats().unreadableRevocations === 1)
    t.notOk(node.link.trusted)
    t.strictSame(valuesOf(node), ['alice'])
    t.matchStrict(JSON.parse(node.logged(/cannot be read/)[0]), ['error', { key: key('revocations'), member }, /ZREM/])
    await admin.zrem(key('revocations'), member)
    await until(() => node.link.trusted)
  })
}

t.test('each tenant\'s revocation of a user has its own record, also when it is written back', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const [sender, reader] = [await startIsolated(t, redis), await startIsolated(t, redis)]
  const records = async () => (await admin.zrange(key('revocations'), 0, -1)).sort()
  for (const tenant of TENANTS.slice(0, 2)) await sender.app.wsAuth.within(tenant).revoke({ user: 'alice' })
  const expected = TENANTS.slice(0, 2).map((tenant) => JSON.stringify({ v: 1, kind: 'user', value: 'alice', tenant }))
  t.strictSame(await records(), expected)
  await admin.flushall()
  await until(async () => (await records()).length === 2)
  t.strictSame(await records(), expected)
  const late = await startIsolated(t, redis)
  for (const { app } of [reader, late]) await until(() => app.wsAuth.stats().broker.trusted)
  for (const node of [reader, late]) t.strictSame(await refusals(node), [true, true, false])

  await sender.app.wsAuth.revoke({ user: 'alice' })
  await sender.app.wsAuth.within('a').revoke({ user: 'alice' })
  t.equal((await records()).length, 3)
  t.strictSame(await refusals(await startIsolated(t, redis)), [true, true, true])
})
