// Backlogs at their real size, with the default limits.
import t from 'tap'
import { startApp } from '../../helpers/app.js'
import { brokerOn } from '../../helpers/broker-link.js'
import { until } from '../../helpers/redis.js'
import { testOnStores } from '../../helpers/stores.js'

t.setTimeout(300_000)

testOnStores(t, 'six nodes queue 20 MB each while the store restarts: nothing is lost, and nobody is closed', async (t, store) => {
  const nodes = await Promise.all([0, 1, 2, 3, 4, 5].map(() => startApp(t, { broker: brokerOn(store) })))
  const peers = await Promise.all(nodes.map((node, user) => node.connect({ sub: String(user) })))
  const stats = () => nodes.map(({ app }) => app.wsAuth.stats().broker)
  await store.save()
  await store.kill()
  for (const [index, { app }] of nodes.entries()) {
    for (let i = 0; i < 2000; i++) {
      app.wsAuth.to({ user: 'away' }).send('x'.repeat(10_000))
      app.wsAuth.to({ user: (index + 1) % nodes.length }).send(String(i))
    }
  }
  await store.start()
  for (const peer of peers) t.equal((await peer.take(2000)).join(), [...Array(2000).keys()].join())
  await until(() => stats().every(({ queuedBytes }) => queuedBytes === 0))
  t.equal(await nodes[0].app.wsAuth.all().count(), 6)
  t.matchStrict(stats(), Array(6).fill({ gaps: 0, dropped: 0, trusted: 1 }))
})
