import t from 'tap'
import { joinStore, numbers } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { testOnStores } from '../../helpers/stores.js'
import { refusals, startIsolated, TENANTS } from './tenants.js'

const alice = { kind: 'user', value: 'alice', at: 1_700_000_000_123 }
const valuesOf = (node) => [...node.revocations()].map(({ value }) => value).sort()

testOnStores(t, '100,000 stored revocations are loaded before a node is trusted, and written back after a flush', async (t, store) => {
  await store.addRecords(numbers(0, 100_000).map((value) => JSON.stringify({ v: 1, kind: 'jti', value })))
  const node = await joinStore(t, store, { timeout: 60_000 })
  t.strictSame([node.link.trusted, valuesOf(node).length], [true, 100_000])
  t.strictSame(node.logged(/Wrote back/), [])
  await store.flush()
  await until(() => node.logged(/Wrote back/).length > 0)
  t.equal((await store.records()).length, 100_000)
})

testOnStores(t, 'revoking the same user again keeps one record, of the latest time', async (t, store) => {
  const node = await joinStore(t, store)
  for (const at of [10, 30, 20]) await node.link.revoke({ ...alice, at })
  t.equal((await store.records()).length, 1)
  t.strictSame([...(await joinStore(t, store)).revocations()], [{ ...alice, at: 30 }])
})

testOnStores(t, 'a lapsed revocation leaves the store, and takes no lasting one with it', async (t, store) => {
  const node = await joinStore(t, store)
  await node.link.revoke(alice)
  await node.link.revoke({ ...alice, at: alice.at + 1, until: Date.now() + 300 })
  await node.link.revoke({ kind: 'sid', value: 'far', at: 1, until: 8.64e15 })
  await until(async () => (await store.records()).length === 2)
  const later = await joinStore(t, store)
  const loaded = [...later.revocations()].sort((a, b) => a.at - b.at)
  t.strictSame(loaded, [{ kind: 'sid', value: 'far', until: 8.64e15, at: 1 }, alice])
  t.strictSame(node.logged(/was restarted/), [])
})

testOnStores(t, 'revocations that were lost alone are written back', async (t, store) => {
  const node = await joinStore(t, store)
  await node.revokeEverywhere(alice)
  await store.lose('revocations')
  await until(async () => (await store.records()).length)
  t.strictSame(valuesOf(await joinStore(t, store)), ['alice'])
})

testOnStores(t, 'a node that boots into an emptied store waits for the running nodes to write back', async (t, store) => {
  const proxy = await startProxy(t, store)
  const veteran = await joinStore(t, store, { via: proxy })
  await veteran.revokeEverywhere(alice)
  proxy.cut()
  await store.flush()
  const booting = joinStore(t, store, { recoveryWindow: 3000 })
  await until(() => store.nodeCount())
  proxy.restore()
  t.strictSame(valuesOf(await booting), ['alice'])
})

testOnStores(t, 'a node is not trusted while another is still writing back', async (t, store) => {
  await store.setNode('another node', 600_000, { isRestoring: true })
  const node = await joinStore(t, store, { timeout: 500 })
  await until(() => node.stats().connected)
  t.notOk(node.link.trusted)
  await store.setNode('another node', -1, { isRestoring: true })
  await until(() => node.link.trusted)
})

testOnStores(t, 'a node that comes back late gives the others what only it knew', async (t, store) => {
  const proxy = await startProxy(t, store)
  const veteran = await joinStore(t, store, { via: proxy })
  await veteran.revokeEverywhere(alice)
  proxy.cut()
  await store.flush()
  const newcomer = await joinStore(t, store)
  t.strictSame(valuesOf(newcomer), [])
  proxy.restore()
  await until(() => valuesOf(newcomer).includes('alice'))
  t.strictSame(newcomer.gaps, [], 'what was lost before it joined is no gap')
})

for (const member of ['not JSON', '{"v":2,"kind":"user","value":"bob"}']) {
  testOnStores(t, `a stored revocation that cannot be read withholds trust until it is removed: ${member}`, async (t, store) => {
    await (await joinStore(t, store)).revokeEverywhere(alice)
    await store.addRecords([member])
    const node = await joinStore(t, store, { timeout: 500 })
    await until(() => node.stats().unreadableRevocations === 1)
    t.notOk(node.link.trusted)
    t.strictSame(valuesOf(node), ['alice'])
    const [key, mend] = store.pool ? ['ws_auth.revocations', /delete its row/] : ['ws-auth:{app}:revocations', /ZREM/]
    t.matchStrict(JSON.parse(node.logged(/cannot be read/)[0]), ['error', { key, member }, mend])
    await store.removeRecord(member)
    await until(() => node.link.trusted)
  })
}

testOnStores(t, 'each tenant\'s revocation of a user has its own record, also when it is written back', async (t, store) => {
  const [sender, reader] = [await startIsolated(t, store), await startIsolated(t, store)]
  const records = async () => (await store.records()).sort()
  for (const tenant of TENANTS.slice(0, 2)) await sender.app.wsAuth.within(tenant).revoke({ user: 'alice' })
  const expected = TENANTS.slice(0, 2).map((tenant) => JSON.stringify({ v: 1, kind: 'user', value: 'alice', tenant }))
  t.strictSame(await records(), expected)
  await store.flush()
  await until(async () => (await records()).length === 2)
  t.strictSame(await records(), expected)
  const late = await startIsolated(t, store)
  for (const { app } of [reader, late]) await until(() => app.wsAuth.stats().broker.trusted)
  for (const node of [reader, late]) t.strictSame(await refusals(node), [true, true, false])

  await sender.app.wsAuth.revoke({ user: 'alice' })
  await sender.app.wsAuth.within('a').revoke({ user: 'alice' })
  t.equal((await records()).length, 3)
  t.strictSame(await refusals(await startIsolated(t, store)), [true, true, true])
})
