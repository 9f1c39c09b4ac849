import { redisBroker } from 'fastify-ws-auth/redis'
import t from 'tap'
import { redisServer, startRedis } from '../helpers/redis.js'
import { released, startReleasedNode } from '../helpers/released.js'
import { alice, bob, buildClient, packing, startHub } from './helpers.js'

t.test('a released node and a new one each serve their clients from the other\'s sends, once', { skip: redisServer.skip || released.skip }, async (t) => {
  const redis = await startRedis(t)
  const brokerOptions = { prefix: 'app', recoveryWindow: 0 }
  const setUp = async (app, load) => {
    app.decorate('hub', (await load('/hub')).addHub(app, '/hub', { methods: { echo: () => {} } }))
  }
  const old = await startReleasedNode(t, { redis, brokerOptions, setUp })
  const { hub, join } = await startHub(t, {}, { broker: redisBroker(redis.client(), brokerOptions) })
  const [oldAdmin, oldMember] = [alice, bob].map((claims) => buildClient(t, `${old.origin}/hub`, claims))
  await Promise.all([oldAdmin.start(), oldMember.start()])
  const [packed, plain] = [await join(alice, { signalr: packing }), await join(alice)]

  const at = new Date(1e12)
  hub.to({ role: 'admin' }).send('Event', at)
  await hub.all().count()
  await old.run((app) => {
    app.hub.to({ role: 'admin' }).send('Event', { from: 'old' })
    return app.hub.all().count()
  })
  const asText = [at.toJSON(), { from: 'old' }]
  t.strictSame(await Promise.all([oldAdmin, oldMember, packed, plain].map((client) => client.drain())), [
    asText, [], [at, { from: 'old' }], asText
  ])

  for (const client of [oldAdmin, packed]) client.on('Same', (value) => value)
  t.equal(await hub.client(oldAdmin.connectionId).invoke('Same', at), at.toJSON())
  t.equal(await old.run((app, id) => app.hub.client(id).invoke('Same', 'text'), packed.connectionId), 'text')
})
