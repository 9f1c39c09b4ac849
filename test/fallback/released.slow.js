import t from 'tap'
import { queueOf } from '../channels/helpers.js'
import { brokerOn } from '../helpers/broker-link.js'
import { redisServer, startRedis } from '../helpers/redis.js'
import { releases, startReleasedNode } from '../helpers/released.js'
import { blockedClient, Link, startFallback } from './helpers.js'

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
