import { randomUUID } from 'node:crypto'
import t from 'tap'
import { redisBroker } from 'fastify-ws-auth/redis'
import { joinBroker, joinStore, key, message, numbers, unavailable } from '../../helpers/broker-link.js'
import { redisServer, startRedisCluster } from '../../helpers/redis.js'
import { brokerSuite } from '../suite.js'
import { documentedUser } from './acl.js'

t.test('a Redis Cluster of three', { skip: redisServer.skip }, async (t) => {
  const cluster = await startRedisCluster(t)
  const client = cluster.client()
  const admins = cluster.servers.map((server) => server.client())
  const ownerOf = async (name) =>
    (await Promise.all(admins.map((admin) => admin.keys(name)))).findIndex((keys) => keys.length > 0)

  brokerSuite(t, () => redisBroker(client, { prefix: randomUUID(), recoveryWindow: 0 }))

  t.test('braces in a prefix, a keyPrefix and options for replicas and queues change nothing', async (t) => {
    const odd = cluster.client({
      keyPrefix: 'outer:',
      scaleReads: 'slave',
      enableOfflineQueue: false,
      enableAutoPipelining: true,
      redisOptions: { commandTimeout: 500 }
    })
    const broker = redisBroker(odd, { prefix: '}{', recoveryWindow: 0 })
    const [a, b] = await Promise.all([joinBroker(t, broker), joinBroker(t, broker)])
    t.strictSame(await a.link.ask('count'), [{ command: 'count', from: b.id }])
    t.not(await ownerOf('outer:ws-auth:{%7D%7B}:log'), -1)
  })

  t.test('the documented ACL user works', async (t) => {
    const { rules, clusterRules, clientOptions } = documentedUser
    await Promise.all(admins.map((admin) => admin.acl('SETUSER', clientOptions.username, ...rules, ...clusterRules)))
    const options = { prefix: 'acl', clientOptions: { redisOptions: clientOptions } }
    const [a, b] = await Promise.all([joinStore(t, cluster, options), joinStore(t, cluster, options)])
    t.strictSame([await a.link.ask('count'), a.logs], [[{ command: 'count', from: b.id }], []])
  })

  t.test('messages survive a move of their slot to another master', async (t) => {
    const [a, b] = await Promise.all([joinStore(t, cluster), joinStore(t, cluster)])
    const slot = await admins[0].cluster('KEYSLOT', key('log'))
    const from = await ownerOf(key('log'))
    const to = (from + 1) % 3
    const ids = await Promise.all(admins.map((admin) => admin.cluster('MYID')))
    const steps = [
      () => admins[to].cluster('SETSLOT', slot, 'IMPORTING', ids[from]),
      () => admins[from].cluster('SETSLOT', slot, 'MIGRATING', ids[to]),
      async () => admins[from].migrate(
        cluster.servers[to].host,
        cluster.servers[to].port,
        '',
        0,
        5000,
        'KEYS',
        ...await admins[from].keys(key('*'))
      ),
      ...[to, from, 3 - to - from].map((index) => () => admins[index].cluster('SETSLOT', slot, 'NODE', ids[to]))
    ]
    for (const [index, step] of steps.entries()) {
      await step()
      a.link.send(message(String(index)))
    }
    await b.receives('5')
    t.strictSame([b.received(), b.gaps, await ownerOf(key('log'))], [numbers(0, 6), [], to])
  })

  t.test('fan-out resumes when the master that holds the keys restarts', async (t) => {
    const [a, b] = await Promise.all([
      joinStore(t, cluster, { prefix: 'restart' }),
      joinStore(t, cluster, { prefix: 'restart' })
    ])
    const master = cluster.servers[await ownerOf('*{restart}:log')]
    await a.link.ask('both there?')
    await master.kill()
    a.link.send(message('meanwhile'))
    await master.start()
    await b.receives('meanwhile')
    t.strictSame([b.received(), b.gaps], [['meanwhile'], []])
  })

  t.test('a client for a single server stops the boot', async (t) => {
    const stranger = cluster.servers[(await ownerOf(key('log')) + 1) % 3]
    await t.rejects(joinStore(t, stranger), { ...unavailable, message: /MOVED/ })
  })
})
