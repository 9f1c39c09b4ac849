import { once } from 'node:events'
import t from 'tap'
import { redisBroker } from 'fastify-ws-auth/redis'
import { sign } from '../helpers/app.js'
import { redisServer, startRedis } from '../helpers/redis.js'
import { released, releases, startReleasedNode } from '../helpers/released.js'
import { clientOf, connectionOf, join, TENANTS, watch } from './helpers.js'
import { alice as writer, createDesk, moveTo, save, UNKNOWN } from './retry-suite.js'
import { lists, startOnStore } from './stores.js'

t.test('channels and presence cross Redis, and a released node beside them notices nothing', { skip: redisServer.skip || released.skip }, async (t) => {
  const redis = await startRedis(t)
  const [one, two, old] = await Promise.all([
    startOnStore(t, redis),
    startOnStore(t, redis),
    startReleasedNode(t, { redis })
  ])
  const bystander = await old.connect({ sub: 'old' })
  const alice = await join(t, one, { sub: 'alice' }, 'room')
  await lists(alice, ['alice'])
  // With a token from after the revocation, Bob would rightly come back.
  const bob = await join(t, two, { sub: 'bob', iat: Math.floor(Date.now() / 1000) }, 'room')
  for (const channel of [alice, bob]) await lists(channel, ['alice', 'bob'])

  const room = one.app.wsAuth.channel('room')
  await alice.call('say', { text: 'hi' })
  room.send('{}')
  room.send(Buffer.from([1, 2]))
  for (const value of [{ text: 'hi' }, '{}', Buffer.from([1, 2])]) t.strictSame(await bob.message.next(), value)
  t.strictSame(await room.members(), [{ user: 'alice', info: null }, { user: 'bob', info: null }])
  t.equal(await room.count(), 2)
  await room.reauthorize()

  await old.run((app) => app.wsAuth.revoke({ user: 'bob' }))
  await lists(alice, ['alice'])
  one.app.wsAuth.all().send('raw')
  t.equal(await bystander.next(), 'raw')
  t.hasStrict(await old.run((app) => app.wsAuth.stats().broker), { skipped: 0, gaps: 0 })
  t.matchStrict(await watch(clientOf(t, old, { sub: 'new' }), 'room').unsubscribed.next(), {
    code: 'FST_WS_AUTH_CHANNELS_UNAVAILABLE'
  })
})

t.test('a node of 0.2 follows the presence of new nodes', { skip: redisServer.skip || releases['0.2'].skip }, async (t) => {
  const redis = await startRedis(t)
  async function setUp (app, load) {
    const { addChannel } = await load('/channels')
    addChannel(app, 'room', { policy: 'authenticated', presence: () => null })
  }
  const startOld = () => startReleasedNode(t, { release: releases['0.2'], redis, setUp })
  const [one, two, old] = await Promise.all([startOnStore(t, redis), startOnStore(t, redis), startOld()])
  const alice = await join(t, old, { sub: 'alice' }, 'room')
  const first = await join(t, one, { sub: 'bob' }, 'room')
  await lists(alice, ['alice', 'bob'])
  await join(t, two, { sub: 'bob' }, 'room')
  first.leave()
  await join(t, one, { sub: 'carol' }, 'room')
  await lists(alice, ['alice', 'bob', 'carol'])

  const start = performance.now()
  await t.rejects(connectionOf(two, 'bob').refresh(sign({ sub: 'mallory' })), { code: 'FST_WS_AUTH_USER_CHANGED' })
  await lists(alice, ['alice', 'carol'])
  t.ok(performance.now() - start < 4000, 'before the absence would have lapsed')
  t.hasStrict(await old.run((app) => app.wsAuth.stats().broker), { skipped: 0, gaps: 0 })
})

t.test('a node of 0.2 refuses what is new in calls, and never runs a call again', { skip: redisServer.skip || releases['0.2'].skip }, async (t) => {
  const [redis, desk] = [await startRedis(t), createDesk(t)]
  async function setUp (app, load) {
    const { addChannel } = await load('/channels')
    let runs = 0
    const methods = { save: () => ++runs, wait: () => new Promise((resolve) => setTimeout(resolve, 200)) }
    addChannel(app, 'doc', { policy: 'authenticated', methods })
  }
  const old = await startReleasedNode(t, { release: releases['0.2'], redis, setUp, options: TENANTS })
  const node = await desk.start(redisBroker(redis.client(), { prefix: 'app', recoveryWindow: 0 }))
  const doc = await join(t, node, writer, 'doc')

  const controller = new AbortController()
  const cancelled = save(doc, 'slow', { signal: controller.signal })
  await desk.held.reached
  doc.client.reconnect()
  await desk.tries(2)
  controller.abort()
  await Promise.all([t.rejects(cancelled), once(desk.signals[0], 'abort')])
  await node.app.wsAuth.within('a').all().count()
  t.hasStrict(await old.run((app) => app.wsAuth.stats().broker), { skipped: 0, gaps: 0 })

  const saving = save(doc, 'slow')
  await desk.tries(3)
  moveTo(doc, old)
  await t.rejects(saving, UNKNOWN)
  const unsupported = { code: 'FST_WS_AUTH_UNSUPPORTED' }
  await t.rejects(save(doc, 'x'), unsupported)
  await t.rejects(doc.with({ meta: {} }).call('save'), unsupported)
  await t.rejects(doc.stream('save').next(), unsupported)
  await t.rejects(doc.with({ timeout: 1 }).call('wait'), { code: 'FST_WS_AUTH_TIMEOUT' })
  t.equal(await doc.call('save'), 1, 'the connection goes on, and nothing else has run')
})
