import t from 'tap'
import { brokerOn, joinAsSender, joinStore, message, unavailable } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { testOnStores } from '../../helpers/stores.js'

const alice = { kind: 'user', value: 'alice', at: 1 }

testOnStores(t, 'a sender that is no node', async (t, store) => {
  t.beforeEach(() => store.flush())

  t.test('closes nobody by dying while the store restarts', async (t) => {
    const proxy = await startProxy(t, store)
    const node = await joinStore(t, store, { nodeTimeout: 300 })
    const sender = await joinAsSender(t, brokerOn(store, { via: proxy }))
    await sender.ask('there?')
    // A node that dies with it shows when the roll call is over.
    await store.setNode('silent', 600_000)
    await until(() => node.stats().otherNodes === 1)
    proxy.cut()
    await store.kill()
    await store.start({ empty: true })
    await until(() => node.gaps.length > 0)
    t.matchStrict(node.gaps, [/from node silent, which/])
  })

  t.test('waits for the nodes that are on their way back to an emptied store', async (t) => {
    const proxy = await startProxy(t, store)
    const node = await joinStore(t, store, { via: proxy, nodeTimeout: 1000 })
    const veteran = await joinAsSender(t, brokerOn(store))
    proxy.cut()
    await store.flush()
    const revoking = veteran.revoke(alice).then(() => [...node.revocations()])
    const booting = joinAsSender(t, brokerOn(store, { recoveryWindow: 1500 }))
    await until(async () => (await store.records()).length)
    proxy.restore()
    t.strictSame(await revoking, [alice])
    t.strictSame(await (await booting).ask('count'), [{ command: 'count', from: node.id }])
  })

  t.test('queues through an outage, and says what closing leaves behind', async (t) => {
    const proxy = await startProxy(t, store)
    const node = await joinStore(t, store)
    proxy.cut()
    const sender = await joinAsSender(t, brokerOn(store, { via: proxy, timeout: 300 }))
    await t.rejects(sender.publish(message('queued')), unavailable)
    proxy.restore()
    await node.receives('queued')
    proxy.cut()
    sender.send(message('lost'))
    await t.rejects(sender.close(), { ...unavailable, message: `before ${store.name} had confirmed` })
    t.matchStrict(sender.logs.at(-1), `Closed before ${store.name} confirmed`)
    await t.rejects(sender.publish(message('late')), { ...unavailable, message: /closed/ })
  })

  t.test('says at closing that it had to drop a message', async (t) => {
    const sender = await joinAsSender(t, brokerOn(store, { maxQueuedBytes: 100 }))
    sender.send(message('x'.repeat(101)))
    await t.rejects(sender.close(), { ...unavailable, message: /dropped/ })
  })
})
