import t from 'tap'
import { joinStore, message, numbers, unavailable } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { testOnStores } from '../../helpers/stores.js'

/** `near` talks to the store directly, `far` through a link that can break. */
async function startPair (t, store, farOptions, nearOptions) {
  const proxy = await startProxy(t, store)
  const near = await joinStore(t, store, nearOptions)
  const far = await joinStore(t, store, { via: proxy, ...farOptions })
  return { proxy, near, far }
}

testOnStores(t, 'a write whose confirmation was lost is repeated, and delivered once', async (t, store) => {
  const { proxy, near, far } = await startPair(t, store)
  const cut = proxy.cutBeforeConfirming('first')
  far.link.send(message('first'))
  await cut
  far.link.send(message('second'))
  proxy.restore()
  await near.receives('second')
  t.equal((await store.bodies()).filter((body) => body.includes('first')).length, 2)
  t.strictSame(near.received(), ['first', 'second'])
  t.strictSame(near.gaps, [])
})

testOnStores(t, 'a repeated write is delivered once even if the store was emptied in between', async (t, store) => {
  const { proxy, near, far } = await startPair(t, store)
  const cut = proxy.cutBeforeConfirming('first')
  far.link.send(message('first'))
  await cut
  await near.receives('first')
  await store.flush()
  far.link.send(message('second'))
  proxy.restore()
  await near.receives('second')
  t.strictSame(near.received(), ['first', 'second'])
})

testOnStores(t, 'a link that goes silent is replaced, and nothing is lost either way', async (t, store) => {
  const { proxy, near, far } = await startPair(t, store, { timeout: 500 })
  proxy.blackHole()
  near.link.send(message('in'))
  far.link.send(message('out'))
  await t.rejects(far.link.takeTicket('key'), unavailable)
  await until(() => far.logged(/No link to /).length > 0)
  t.match(far.logged(/No link to /)[0], /silent for 500 ms/)
  proxy.restore()
  await Promise.all([far.receives('in'), near.receives('out')])
  t.strictSame([far.received(), near.received(), far.gaps, near.gaps], [['in'], ['out'], [], []])
})

testOnStores(t, 'calls reject during an outage, and still take effect once, in order, after it', async (t, store) => {
  const order = []
  const hooks = {
    deliver: ({ data }) => order.push(data),
    answer: async (command) => order.push(command),
    revoke: ({ value }) => order.push(value)
  }
  const { proxy, far } = await startPair(t, store, { timeout: 500 }, { hooks })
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

testOnStores(t, 'a question that the store has taken rejects when the store goes away', async (t, store) => {
  let asked = false
  const answer = () => new Promise(() => { asked = true })
  const { proxy, far } = await startPair(t, store, { timeout: 500, answerTimeout: 600_000 }, { hooks: { answer } })
  const asking = t.rejects(far.link.ask('count'), { ...unavailable, message: /silent/ })
  await until(() => asked && far.stats().queuedBytes === 0)
  proxy.blackHole()
  await asking
})

testOnStores(t, 'an answer that was ready during a short cut arrives after it', async (t, store) => {
  let release
  const { proxy, near, far } = await startPair(t, store, {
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

testOnStores(t, 'a full queue drops, logs and counts, tells the other nodes, and keeps revocations', async (t, store) => {
  let deliveredAtGap
  const { proxy, near, far } = await startPair(t, store, { maxQueuedBytes: 1000 }, {
    hooks: { missed: () => { deliveredAtGap ??= near.deliveries.length } }
  })
  proxy.cut()
  for (const number of numbers(0, 1000)) far.link.send(message(number))
  const { dropped, queuedBytes } = far.stats()
  t.ok(dropped > 800 && queuedBytes < 1100)
  await t.rejects(far.link.publish(message('late')), { ...unavailable, message: /maxQueuedBytes/ })
  await t.rejects(far.link.ask('x'.repeat(500)), { ...unavailable, message: /maxQueuedBytes/ })
  t.equal(far.logged(RegExp(`queue for ${store.name} is full`)).length, 1)

  const revoking = far.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
  proxy.restore()
  await revoking
  t.strictSame(near.received(), numbers(0, 1000 - dropped))
  t.equal(deliveredAtGap, 1000 - dropped)
  t.matchStrict([...near.revocations()], [{ value: 'alice' }])
})

testOnStores(t, 'a message larger than the whole queue is dropped and reported, and holds nothing up', async (t, store) => {
  const { near, far } = await startPair(t, store, { maxQueuedBytes: 1000 })
  await t.rejects(far.link.publish(message(Buffer.alloc(1001))), { ...unavailable, message: /maxQueuedBytes/ })
  far.link.send(message('next'))
  await near.receives('next')
  t.strictSame([near.received(), near.gaps.length, far.stats().dropped], [['next'], 1, 1])
})

testOnStores(t, 'each drop is reported, also with no message between them', async (t, store) => {
  const { near, far } = await startPair(t, store, { maxQueuedBytes: 1000 })
  for (const gaps of [1, 2]) {
    far.link.send(message(Buffer.alloc(1001)))
    await until(() => near.gaps.length === gaps)
  }
  t.equal(far.stats().dropped, 2)
})

testOnStores(t, 'trust ends after the grace and returns with what was revoked meanwhile', async (t, store) => {
  const { proxy, near, far } = await startPair(t, store, { grace: 1000, nodeTimeout: 500 })
  const relaxed = await joinStore(t, store, { via: proxy, grace: Infinity, nodeTimeout: 500 })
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

testOnStores(t, 'a node boots while the store is down, untrusted whatever its grace, and joins unaided', async (t, store) => {
  const { proxy, near } = await startPair(t, store, { nodeTimeout: 500 })
  proxy.cut()
  await near.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
  const late = await joinStore(t, store, { via: proxy, timeout: 500, grace: Infinity })
  t.notOk(late.link.trusted)
  t.equal(late.logged(/Starting without/).length, 1)
  late.link.send(message('early'))
  proxy.restore()
  await until(() => late.link.trusted)
  t.matchStrict([...late.revocations()], [{ value: 'alice' }])
  t.matchStrict(late.gaps, [`before it could reach ${store.name}`])
  await near.receives('early')
})

testOnStores(t, 'closing during an outage gives up in time and says what it leaves behind', async (t, store) => {
  const { proxy, far } = await startPair(t, store, { timeout: 500 })
  proxy.blackHole()
  far.link.send(message('lost'))
  await far.link.close()
  t.equal(far.logged(RegExp(`Closed before ${store.name} confirmed`)).length, 1)
  far.link.send(message('too late'))
  t.equal(far.stats().dropped, 1)
  await t.rejects(far.link.publish(message('too late')), { ...unavailable, message: /closed/ })
  await t.rejects(far.link.revoke({ kind: 'jti', value: 'a', at: 1 }), { ...unavailable, message: /closed/ })
})
