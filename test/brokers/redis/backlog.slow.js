// Backlogs at their real size, with the default limits.
import t from 'tap'
import { startApp } from '../../helpers/app.js'
import { brokerOn } from '../../helpers/redis-link.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

t.setTimeout(300_000)

t.test('six nodes queue 20 MB each while Redis restarts: nothing is lost, and nobody is closed', { skip: redisServer.skip }, async (t) => {
  const redis = await startRedis(t)
  const nodes = await Promise.all([0, 1, 2, 3, 4, 5].map(() => startApp(t, { broker: brokerOn(redis) })))
  const peers = await Promise.all(nodes.map((node, user) => node.connect({ sub: String(user) })))
  const stats = () => nodes.map(({ app }) => app.wsAuth.stats().broker)
  await redis.client().save()
  await redis.kill()
  for (const [index, { app }] of nodes.entries()) {
    for (let i = 0; i < 2000; i++) {
      app.wsAuth.to({ user: 'away' }).send('x'.repeat(10_000))
      app.wsAuth.to({ user: (index + 1) % nodes.length }).send(String(i))
    }
  }
  await redis.start()
  for (const peer of peers) t.equal((await peer.take(2000)).join(), [...Array(2000).keys()].join())
  await until(() => stats().every(({ queuedBytes }) => queuedBytes === 0))
  t.equal(await nodes[0].app.wsAuth.all().count(), 6)
  t.matchStrict(stats(), Array(6).fill({ gaps: 0, dropped: 0, trusted: 1 }))
})
