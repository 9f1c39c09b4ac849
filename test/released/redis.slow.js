// The Redis broker's rarer paths, beside a released node.
import t from 'tap'
import { nowInSeconds, sign, startApp } from '../helpers/app.js'
import { brokerOn, joinAsSender, key } from '../helpers/broker-link.js'
import { redisServer, startRedis, until } from '../helpers/redis.js'
import { releases, startReleasedNode } from '../helpers/released.js'

const toUser = (user) => ({ to: [['user', [user]]] })

async function checkBeside (t, release) {
  const redis = await startRedis(t)
  const admin = redis.client()
  const old = await startReleasedNode(t, { release, redis })
  const { app: { wsAuth } } = await startApp(t, { broker: brokerOn(redis, { maxQueuedBytes: 10_000 }) })
  const bob = await old.connect({ sub: 'bob' })

  t.test('obeys a sender that is no node, also one whose clock is slow', async (t) => {
    const sender = await joinAsSender(t, brokerOn(redis))
    await sender.publish({ selector: toUser('bob'), data: 'from a worker' })
    t.equal(await bob.next(), 'from a worker')
    const { now } = Date
    const { restore } = t.capture(Date, 'now', () => now() - 5000)
    const revoking = sender.revoke({ kind: 'user', value: 'alice', at: Date.now() })
    restore()
    await revoking
    t.equal((await old.upgrade('/ws', { token: sign({ sub: 'alice', iat: nowInSeconds() - 2 }) })).status, 401)
  })

  t.test('closes only those whose messages a full queue has dropped', async (t) => {
    const carol = await old.connect({ sub: 'carol' })
    for (let user = 0; user < 1000; user++) wsAuth.to({ user }).send('x')
    wsAuth.to({ user: 'carol' }).send('x')
    t.equal((await carol.closed).code, 1013)
    await wsAuth.all().publish('still here')
    t.equal(await bob.next(), 'still here')
  })

  t.test('writes back revocations beside a new node', async (t) => {
    await Promise.all(Array.from({ length: 200 }, (_, jti) => wsAuth.revoke({ jti })))
    await admin.flushall()
    await until(async () => await admin.zcard(key('nodes')) === 2 && await admin.zcard(key('restoring')) === 0)
    t.equal(await admin.zcard(key('revocations')), 201)
    t.matchStrict(
      [wsAuth.stats().broker, await old.run((app) => app.wsAuth.stats().broker)],
      Array(2).fill({ trusted: 1, skipped: 0 })
    )
  })
}

for (const release of Object.values(releases)) {
  t.test(`a node of ${release.version}`, { skip: release.skip || redisServer.skip }, (t) => checkBeside(t, release))
}
