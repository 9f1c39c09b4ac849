// Each release and today's code, running together as they do during an upgrade.
import t from 'tap'
import { redisServer, startRedis } from '../helpers/redis.js'
import { releases } from '../helpers/released.js'
import {
  addressAudience, checkClient, connectAudience, identify, joinHub, outcomesOf, post, readFixture, startNode, today,
  users
} from './scenario.js'

async function checkNodes (t, sender, holder, { counts, outcomes }) {
  const audience = await connectAudience(holder)
  t.strictSame(await sender.run(addressAudience), counts)
  t.strictSame(
    await outcomesOf(audience),
    outcomes,
    'sends, commands and revocations do what they did between released nodes'
  )
  t.matchStrict(await sender.run((app) => app.wsAuth.to({ user: 'alice' }).list()), [
    { id: String, user: 'alice', route: '/ws', connectedAt: Number }
  ])
  t.equal(await identify(holder, { claims: users.carol }), 'FST_WS_AUTH_TOKEN_REVOKED')

  const ticket = await post(sender, '/ticket', users.bob)
  t.hasStrict(await identify(holder, { ticket }), { user: 'bob', groups: { team: ['red'] } })
  t.equal(await identify(sender, { ticket }), 'FST_WS_AUTH_TICKET_INVALID')

  const { connectionId, connectionToken } = JSON.parse(
    await post(sender, '/hub/negotiate?negotiateVersion=1', users.bob)
  )
  const caller = await joinHub(holder, users.bob, `?id=${connectionToken}`)
  const result = sender.run((app, id) => app.hub.client(id).invoke('Double', 21), connectionId)
  const { invocationId, arguments: [number] } = JSON.parse((await caller.next()).slice(0, -1))
  caller.send(`${JSON.stringify({ type: 3, invocationId, result: number * 2 })}\x1e`)
  t.equal(await result, 42, 'a hub negotiates on one node, and asks its client on the other')

  t.equal(await holder.run((app) => app.wsAuth.stats().broker.skipped), 0)
}

for (const release of Object.values(releases)) {
  const skip = release.skip || redisServer.skip
  const overOldBroker = today.withBrokerOf(release)

  for (const [from, to] of [[release, today], [today, release], [overOldBroker, overOldBroker]]) {
    t.test(`from ${from.version} to ${to.version}`, { skip }, async (t) => {
      const redis = await startRedis(t)
      const [sender, holder] = [await startNode(t, from, redis), await startNode(t, to, redis)]
      if (from !== to) t.test('a client works with a server', (t) => checkClient(t, from, holder))
      t.test('a node reaches a node', (t) => checkNodes(t, sender, holder, readFixture(release.version, 'stream')))
    })
  }
}
