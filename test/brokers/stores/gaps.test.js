import t from 'tap'
import { joinStore, message, numbers } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { testOnStores } from '../../helpers/stores.js'

async function startPair (t, store, options) {
  const proxy = await startProxy(t, store)
  const sender = await joinStore(t, store, options)
  const reader = await joinStore(t, store, { via: proxy, ...options })
  await sender.link.publish(message('before'))
  await reader.receives('before')
  await until(() => reader.stats().otherNodes === 1)
  return { proxy, sender, reader }
}

async function publishEach (node, messages) {
  for (const data of messages) await node.link.publish(message(data))
}

testOnStores(t, 'the log keeps to maxStreamEntries, and a node behind the trim says so', async (t, store) => {
  const { proxy, sender, reader } = await startPair(t, store, { maxStreamEntries: 5, nodeTimeout: 500 })
  proxy.cut()
  await sender.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
  await publishEach(sender, numbers(0, 20))
  t.equal((await store.bodies()).length, 5)
  let trustedAtGap
  const { missed } = reader
  reader.missed = (cause) => {
    trustedAtGap = reader.link.trusted
    missed(cause)
  }
  proxy.restore()
  await reader.receives('19')
  t.strictSame(reader.gaps, [`the ${store.name} ${store.logName} was trimmed past what this node had read`])
  t.strictSame(reader.received(), ['before', ...numbers(15, 20)])
  t.equal(trustedAtGap, false)
  await until(() => reader.link.trusted)
  t.matchStrict([...reader.revocations()], [{ value: 'alice' }], 'a trimmed revocation comes from the store')
})

testOnStores(t, 'a trim that takes only what a node has read is no gap', async (t, store) => {
  const { proxy, sender, reader } = await startPair(t, store, { maxStreamEntries: 5 })
  proxy.cut()
  await publishEach(sender, numbers(0, 5))
  proxy.restore()
  await reader.receives('4')
  t.strictSame([reader.received(), reader.gaps], [['before', ...numbers(0, 5)], []])
})

testOnStores(t, 'the log keeps to maxStreamBytes, but always holds its newest entry', async (t, store) => {
  const { sender, reader } = await startPair(t, store, { maxStreamBytes: 100_000 })
  await publishEach(sender, Array(30).fill('x'.repeat(10_000)))
  t.equal((await store.bodies()).length, 9)
  const large = 'y'.repeat(300_000)
  await publishEach(sender, [large])
  t.equal((await store.bodies()).length, 1)
  await reader.receives(large)
})

const losses = {
  'is flushed': (store) => store.flush(),
  'loses only the log': (store) => store.lose('log'),
  'loses only the state': (store) => store.lose('state'),
  'restarts empty': (store) => store.kill().then(() => store.start({ empty: true })),
  'restarts with older data': (store) => store.kill().then(() => store.start())
}

for (const [event, lose] of Object.entries(losses)) {
  testOnStores(t, `when the store ${event}, a node that had read everything goes on`, async (t, store) => {
    const pair = await startPair(t, store)
    await store.save()
    await publishEach(pair.sender, ['read'])
    await pair.reader.receives('read')
    await lose(store)
    pair.sender.link.send(message('after'))
    await pair.reader.receives('after')
    t.strictSame([pair.reader.received(), pair.reader.gaps, pair.sender.gaps], [['before', 'read', 'after'], [], []])
  })

  testOnStores(t, `when the store ${event}, a node that had not says so, though nothing more is sent`, async (t, store) => {
    const pair = await startPair(t, store)
    await store.save()
    pair.proxy.cut()
    await publishEach(pair.sender, ['unread'])
    await lose(store)
    pair.proxy.restore()
    await until(() => pair.reader.gaps.length > 0)
    t.strictSame(pair.reader.received(), ['before'])
    t.match(pair.reader.gaps.join(), /^(\w+ lost messages|the \w+ \w+ was trimmed)[^,]+$/)
  })
}

testOnStores(t, 'a sender that went down with the store counts as a loss', async (t, store) => {
  const { proxy, sender, reader } = await startPair(t, store, { nodeTimeout: 1000, timeout: 500 })
  await store.save()
  proxy.cut()
  await publishEach(sender, ['unread'])
  await store.kill()
  await sender.link.close()
  await store.start()
  proxy.restore()
  await until(() => reader.gaps.length > 0)
  t.matchStrict(reader.gaps, [`node ${sender.id}, which has not come back`])
})

testOnStores(t, 'of the senders before a restart, only one that neither returns nor said goodbye counts as a loss', async (t, store) => {
  const { proxy, sender, reader } = await startPair(t, store, { nodeTimeout: 2000 })
  const leaver = await joinStore(t, store)
  const victimProxy = await startProxy(t, store)
  const victim = await joinStore(t, store, { via: victimProxy })
  await until(() => reader.stats().otherNodes === 3)
  proxy.cut()
  victimProxy.cut()
  await leaver.link.close()
  await store.kill()
  await store.start()
  await until(() => sender.logged(/was restarted/).length > 0)
  proxy.restore()
  await until(() => reader.gaps.length > 0)
  t.strictSame(reader.gaps, [`${store.name} may have lost messages from node ${victim.id}, which has not come back`])
}, { durable: true })
