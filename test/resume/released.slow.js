import t from 'tap'
import { redisServer, startRedis } from '../helpers/redis.js'
import { released, startReleasedNode } from '../helpers/released.js'
import { startOnStore, Traveller } from './helpers.js'

const skip = redisServer.skip || released.skip

t.test('a released node\'s messages are replayed, and a visit to it ends the position', { skip }, async (t) => {
  const redis = await startRedis(t)
  const start = () => startOnStore(t, redis, { broker: { prefix: 'app', recoveryWindow: 100 } })
  const [a, old] = await Promise.all([start(), startReleasedNode(t, { redis })])
  const alice = await Traveller.arrive(t, a)
  alice.vanish()
  await old.run((app) => app.wsAuth.all().publish('from the release'))
  t.strictSame([await alice.comeBack(await start()), await alice.news()], [true, ['from the release']])

  const bystander = await old.connect({ sub: 'bob' })
  alice.connection.join('a')
  await alice.news(alice.node)
  await alice.node.app.wsAuth.to({}).count()
  t.strictSame(await bystander.drain(), [], 'what voids a checkpoint reaches nobody there')
  for (const node of [old, a]) {
    alice.vanish()
    t.equal(await alice.comeBack(node), false)
  }
})
