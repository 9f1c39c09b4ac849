import { connect } from 'node:net'
import { Redis } from 'ioredis'
import t from 'tap'
import { redisBroker } from 'fastify-ws-auth/redis'
import { sign, startApp } from '../../helpers/app.js'
import { brokerOn, joinBroker, joinStore, key, message } from '../../helpers/broker-link.js'
import { ownClient, redisServer, startRedis, until } from '../../helpers/redis.js'
import { brokerSuite } from '../suite.js'

const { skip } = redisServer
const name = 'main'

t.setTimeout(300_000)

/** A master, its replica and three sentinels that know each other. */
async function startSentinels (t) {
  const master = await startRedis(t, { args: ['--repl-diskless-sync-delay', 0] })
  const replica = await startRedis(t, { args: ['--replicaof', master.host, master.port] })
  const replicaAdmin = replica.client()
  await until(async () => (await replicaAdmin.info('replication')).includes('master_link_status:up'))
  const sentinel = [
    `monitor ${name} ${master.host} ${master.port} 2`,
    `down-after-milliseconds ${name} 2000`,
    `failover-timeout ${name} 5000`
  ].map((line) => `sentinel ${line}\n`).join('')
  const sentinels = []
  for (let i = 0; i < 3; i++) sentinels.push(await startRedis(t, { sentinel, args: ['--tcp-backlog', 8] }))
  const admins = sentinels.map((server) => server.client({ protocol: 2, enableReadyCheck: false }))
  for (const admin of admins) {
    await until(async () =>
      (await admin.sentinel('SENTINELS', name)).filter((other) => !/disconnected/.test(other)).length === 2
    )
    await until(async () => /master-link-status,ok/.test(await admin.sentinel('REPLICAS', name)))
  }
  const addresses = sentinels.map(({ host, port }) => ({ host, port }))
  return {
    master,
    replica,
    sentinels,
    admins,
    addresses,
    client: (options) => ownClient(t, new Redis({ sentinels: addresses, name, ...options })),
    failOver: () => until(() => admins[0].sentinel('FAILOVER', name).catch(() => false))
  }
}

/** Connects to a frozen server until it takes no more connections. */
function fillAcceptQueue (t, { host, port }) {
  for (let i = 0; i < 20; i++) {
    const socket = connect({ host, port }).on('error', () => {})
    t.teardown(() => socket.destroy())
  }
}

t.test('the broker suite behind Sentinel, with a client that prefers replicas', { skip }, async (t) => {
  const client = (await startSentinels(t)).client({ role: 'slave', lazyConnect: true })
  let apps = 0
  brokerSuite(t, () => redisBroker(client, { prefix: `app${apps++}`, recoveryWindow: 0 }))
})

t.test('when the master is killed, messages and revocations go on with the replica', { skip }, async (t) => {
  const set = await startSentinels(t)
  const [a, b] = await Promise.all([joinStore(t, set), joinStore(t, set)])
  await a.revokeEverywhere({ kind: 'user', value: 'alice', at: 1 })
  await set.master.kill()
  a.link.send(message('meanwhile'))
  await until(() => b.received().length > 0, 120_000)
  t.strictSame([b.received(), a.gaps, b.gaps], [['meanwhile'], [], []])
  t.matchStrict([...(await joinStore(t, set, { recoveryWindow: 2000 })).revocations()], [{ value: 'alice' }])
})

t.test('a node that boots during a failover ends up on the same master as the others', { skip }, async (t) => {
  const set = await startSentinels(t)
  const start = () => startApp(t, { broker: brokerOn(set, { recoveryWindow: 2000 }) })
  const veteran = await start()
  await set.failOver()
  const early = start()
  await until(async () =>
    (await set.admins[0].sentinel('GET-MASTER-ADDR-BY-NAME', name))[1] === String(set.replica.port)
  )
  const nodes = [veteran, ...await Promise.all([early, start()])]
  await veteran.app.wsAuth.revoke({ user: 'alice' })
  for (const node of nodes) t.equal((await node.upgrade('/ws', { token: sign({ sub: 'alice', iat: 1 }) })).status, 401)
  t.equal(await set.replica.client().zcard(key('nodes')), 3)
})

for (const [state, fill] of [
  ['takes no connections', fillAcceptQueue],
  ['takes connections and says nothing', () => {}]
]) {
  t.test(`a first sentinel that ${state} is passed over, and not asked first again`, { skip }, async (t) => {
    const set = await startSentinels(t)
    const veteran = await joinStore(t, set)
    set.sentinels[0].freeze()
    fill(t, set.sentinels[0])
    const newcomer = await joinStore(t, set)
    t.ok(newcomer.link.trusted)

    const admin = set.master.client()
    async function cutLinks () {
      const before = [veteran, newcomer].map((node) => node.logged(/is back/).length)
      await admin.client('KILL', 'TYPE', 'normal')
      await until(() => [veteran, newcomer].every((node, i) => node.logged(/is back/).length > before[i]))
    }
    await cutLinks()
    const ports = []
    const { sentinel } = Redis.prototype
    t.capture(Redis.prototype, 'sentinel', function (...args) {
      ports.push(this.options.port)
      return sentinel.apply(this, args)
    })
    await cutLinks()
    t.ok(ports.length > 0 && !ports.includes(set.sentinels[0].port))
    t.equal((await veteran.link.ask('count')).length, 1)
  })
}

t.test('a node boots after the only sentinel that its client names has died', { skip }, async (t) => {
  const set = await startSentinels(t)
  const client = set.client({ sentinels: set.addresses.slice(0, 1) })
  await client.ping()
  await set.sentinels[0].kill()
  t.equal((await joinBroker(t, redisBroker(client, { recoveryWindow: 0 }))).link.trusted, true)
})

t.test('a node outlives the only sentinel that its client names', { skip }, async (t) => {
  const set = await startSentinels(t)
  const node = await joinStore(t, set, { clientOptions: { sentinels: set.addresses.slice(0, 1) } })
  await set.sentinels[0].kill()
  await set.master.client().client('KILL', 'TYPE', 'normal')
  await until(() => node.logged(/is back/).length > 0)
  const listeners = async () => (await set.admins[1].client('LIST')).split('cmd=subscribe').length - 1
  t.equal(await listeners(), 1)
  await node.link.close()
  await until(async () => await listeners() === 0)
})
