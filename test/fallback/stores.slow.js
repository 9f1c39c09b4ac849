// POSTs that go through Redis and Postgres.
import t from 'tap'
import { queueOf } from '../channels/helpers.js'
import { gate, sign } from '../helpers/app.js'
import { brokerOn, joinStore } from '../helpers/broker-link.js'
import { redisServer, startRedis } from '../helpers/redis.js'
import { releases, startReleasedNode } from '../helpers/released.js'
import { testOnStores } from '../helpers/stores.js'
import { alice, blockedClient, frame, Link, startFallback } from './helpers.js'

testOnStores(t, 'POSTs to any node arrive in order, and the store sees no message and no secret', async (t, store) => {
  const nodes = await Promise.all([0, 1, 2].map(() => startFallback(t, { broker: brokerOn(store) })))
  const link = await new Link(t, nodes[0]).open()
  const messages = [sign(alice), 'two', 'x'.repeat(60_000), 'four', 'five']
  for (const [nth, message] of messages.entries()) await link.send(message, { to: nodes[(nth + 1) % 3] })
  t.equal(await link.post(frame(messages[0]), { offset: 0, to: nodes[2] }), 200)
  t.equal(await link.post(frame('early'), { offset: link.sent + 1, to: nodes[1] }), '409 FALLBACK_CONFLICT')
  await link.send('last')
  for (const message of [...messages, 'last']) t.ok(await link.next() === message)

  const stored = (await store.bodies()).join()
  const decoded = stored.match(/(?<="sealed":")[^"]+/g).map((sealed) => Buffer.from(sealed, 'base64')).join()
  for (const secret of [link.secret, messages[0]]) t.notOk((stored + decoded).includes(secret))
})

testOnStores(t, 'a node that does not answer holds up no POST for another node\'s tunnel', async (t, store) => {
  const [owner, to] = await Promise.all([0, 1].map(() => startFallback(t, { broker: brokerOn(store) })))
  const silence = gate()
  await joinStore(t, store, { hooks: { answer: () => silence.wait().then(() => null) } })
  const link = await new Link(t, owner).open()
  const guess = new Link(t, owner).send('guess', { to })
  t.strictSame([await link.send('one', { to }), await link.send('two', { to })], [200, 200])
  await silence.reached
  silence.release()
  t.equal(await guess, '404 FALLBACK_CONNECTION_UNKNOWN')
})

for (const release of Object.values(releases)) {
  t.test(`beside a node of ${release.version}`, { skip: redisServer.skip || release.skip }, async (t) => {
    const redis = await startRedis(t)
    const old = await startReleasedNode(t, { release, redis })
    const [owner, to] = await Promise.all([0, 1].map(() => startFallback(t, { broker: brokerOn(redis) })))
    const link = await new Link(t, owner).open()
    t.equal(await link.send('relayed', { to }), 200, 'the old node does not fail the question')
    t.equal(await link.next(), 'relayed')
    t.matchStrict(await queueOf(blockedClient(t, old), 'error').next(), { code: 'FST_WS_AUTH_FALLBACK_UNAVAILABLE' })
  })
}
