import t from 'tap'
import { key } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'
import { releases, startReleasedNode } from '../../helpers/released.js'
import { claims, refusals, startIsolated, TENANTS } from '../stores/tenants.js'

for (const release of Object.values(releases)) {
  const name = `a node of ${release.version} takes a tenant's revocation for all tenants, and writes it back so`
  t.test(name, { skip: redisServer.skip || release.skip }, async (t) => {
    const redis = await startRedis(t)
    const admin = redis.client()
    const proxy = await startProxy(t, redis)
    const startOld = (via) => startReleasedNode(t, { release, redis: via, options: { claims } })
    const [sender, running] = await Promise.all([startIsolated(t, redis), startOld(redis)])
    const peer = await running.connect({ sub: 'alice', org: 'a' })
    for (const tenant of TENANTS.slice(0, 2)) await sender.app.wsAuth.within(tenant).revoke({ user: 'alice' })
    t.equal((await peer.closed).code, 4401)
    t.strictSame(await refusals(sender), [true, true, false])
    const loaded = await startOld(proxy)
    for (const node of [running, loaded]) t.strictSame(await refusals(node), [true, true, true])

    // The old node has kept one of the two, and the newcomer hears of that from the log alone.
    await Promise.all([sender.app.close(), running.kill()])
    proxy.cut()
    await admin.flushall()
    const newcomer = await startIsolated(t, redis)
    proxy.restore()
    await until(() => newcomer.app.wsAuth.stats().revocations > 0 && newcomer.app.wsAuth.stats().broker.trusted)
    t.strictSame(await refusals(newcomer), [true, true, true])
    t.strictSame(await admin.zrange(key('revocations'), 0, -1), ['{"v":1,"kind":"user","value":"alice"}'])
  })
}
