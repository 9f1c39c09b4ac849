import t from 'tap'
import { redisBroker } from 'fastify-ws-auth/redis'
import { joinAsSender, joinBroker, message } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { redisServer, startRedisCluster, until } from '../../helpers/redis.js'

const { skip } = redisServer
const alice = { kind: 'user', value: 'alice', at: 1 }

t.setTimeout(300_000)

/** The app's keys are on `master`. `failOver` kills it, and resolves once the whole Cluster works again. */
async function startCluster (t) {
  const cluster = await startRedisCluster(t, { withReplica: true })
  const [master, ...others] = cluster.servers
  const admins = others.map((server) => server.client())
  t.ok(await admins[0].cluster('KEYSLOT', 'b') <= 5460)
  async function failOver () {
    await master.kill()
    await until(async () => (await admins.at(-1).role())[0] === 'master')
    for (const admin of admins) await until(async () => (await admin.cluster('INFO')).includes('cluster_state:ok'))
  }
  return { ...cluster, master, others, failOver }
}

const brokerFor = (client) => redisBroker(client, { prefix: 'b', recoveryWindow: 0 })

/** Each gives the options of a client with one seed. */
const CLIENTS = {
  'the seed is the master that dies': ({ master }) => ({ seeds: [master] }),
  'the seed is another master': ({ others }) => ({ seeds: [others[0]] }),
  'the name of the seed goes with it': ({ master }, seedName) => ({
    seeds: [{ host: 'localhost', port: master.port }],
    dnsLookup: (host, done) => seedName.isGone ? done(new Error('ENOTFOUND')) : done(null, master.host)
  }),
  async 'natMap leads to the members' ({ servers }, seedName, t) {
    const proxies = await Promise.all(servers.map(async (server) => ({
      host: server.host, port: (await startProxy(t, server)).port
    })))
    return {
      seeds: [proxies[0]],
      natMap: Object.fromEntries(servers.map(({ host, port }, i) => [`${host}:${port}`, proxies[i]]))
    }
  }
}

for (const [name, optionsFor] of Object.entries(CLIENTS)) {
  t.test(`nodes and a sender follow a failover when ${name}`, { skip }, async (t) => {
    const cluster = await startCluster(t)
    const seedName = { isGone: false }
    // A client that never connects knows nothing but its seed.
    const broker = brokerFor(cluster.client({ lazyConnect: true, ...await optionsFor(cluster, seedName, t) }))
    const [a, b, sender] = await Promise.all([joinBroker(t, broker), joinBroker(t, broker), joinAsSender(t, broker)])
    seedName.isGone = true
    await cluster.failOver()

    // Each of these rejects unless the link is back within `timeout`, which is 5 s.
    const promotedAt = performance.now()
    await Promise.all([a.link.publish(message('after')), sender.revoke(alice)])
    t.comment(`back after ${Math.round(performance.now() - promotedAt)} ms`)
    await b.receives('after')
    t.strictSame([b.received(), [...a.revocations()], [...b.revocations()]], [['after'], [alice], [alice]])
  })
}

t.test('a node and a sender boot after the seed has died, through the members that the client knows', { skip }, async (t) => {
  const cluster = await startCluster(t)
  const client = cluster.client({ seeds: [cluster.master] })
  await client.ping()
  await cluster.failOver()
  const [node, sender] = await Promise.all([joinBroker(t, brokerFor(client)), joinAsSender(t, brokerFor(client))])
  await sender.revoke(alice)
  t.strictSame([node.link.trusted, [...node.revocations()]], [true, [alice]])
})
