import { once } from 'node:events'
import t from 'tap'
import { memoryBroker } from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import { connect as connectClient } from 'fastify-ws-auth/client'
import { ANY, createEmitter } from 'fastify-ws-auth/emitter'
import { addHub } from 'fastify-ws-auth/hub'
import { sign, startApp } from '../helpers/app.js'
import { brokerOn } from '../helpers/broker-link.js'
import { testOnStores } from '../helpers/stores.js'

const isolated = { keys: ['tenant'], isolate: 'tenant' }
const alice = { sub: 'alice', org_id: 'acme' }
const carol = { sub: 'carol', org_id: 'initech' }

const nextEvent = (source, name) => new Promise((resolve) => source.on(name, resolve))

/** Alice and Carol are in different tenants, and on different nodes. */
async function exercise (t, newBroker) {
  const startNode = () => startApp(t, {
    claims: { tenant: 'org_id' },
    isolate: 'tenant',
    broker: newBroker()
  }, (app) => {
    addHub(app, '/hub')
    addChannel(app, 'doc/:id', { policy: 'authenticated', presence: ({ user }) => ({ name: user }) })
  })
  const [here, there] = await Promise.all([startNode(), startNode()])
  const emitter = await createEmitter({ broker: newBroker(), ...isolated })
  t.teardown(() => emitter.close())
  const peers = [await here.connect(alice), await there.connect(carol)]
  const acme = emitter.within('acme')

  t.throws(() => emitter.to({ user: 'alice' }), { message: /which tenant\?/ })
  t.throws(() => emitter.channel('doc/1'), { message: /which tenant\?/ })
  await acme.to({ user: ['alice', 'carol'] }).publish({ done: true })
  emitter.to({ user: 'carol', tenant: ANY }).send('for carol')
  emitter.all().send(Uint8Array.of(1))
  t.strictSame(await Promise.all(peers.map((peer) => peer.take(2))), [
    ['{"done":true}', Buffer.of(1)],
    ['for carol', Buffer.of(1)]
  ])
  t.strictSame([await emitter.all().count(), await acme.all().count(), [...emitter.all().local()]], [2, 1, []])

  const client = connectClient(`${here.url}/ws`, { token: () => sign(alice) })
  t.teardown(() => client.abort())
  const doc = client.channel('doc/1')
  await nextEvent(doc, 'subscribed')
  emitter.within('initech').channel('doc/1').send('for initech')
  acme.channel('doc/1').send({ text: 'for acme' })
  t.strictSame(await nextEvent(doc, 'message'), { text: 'for acme' })
  t.strictSame(await acme.channel('doc/1').members(), [{ user: 'alice', info: { name: 'alice' } }])
  client.abort()

  const hubPeer = await there.connect(alice, '/hub')
  hubPeer.send('{"protocol":"json","version":1}\x1e')
  await hubPeer.next()
  emitter.hub('/hub').within('acme').all().send('Done', 7)
  t.matchStrict(JSON.parse((await hubPeer.next()).slice(0, -1)), { target: 'Done', arguments: [7] })

  const namesake = { ...carol, org_id: 'acme', iat: 1000 }
  const kicked = await there.connect(namesake)
  await acme.revoke({ user: 'carol' })
  t.equal((await kicked.closed).code, 4401)
  t.equal((await here.upgrade('/ws', { token: sign(namesake) })).status, 401)
  t.equal(await emitter.within('initech').all().count(), 1)

  const token = sign(carol)
  await emitter.revoke({ user: 'carol' })
  t.equal((await here.upgrade('/ws', { token })).status, 401)
  t.equal((await peers[1].closed).code, 4401)

  acme.all().send('last')
  await emitter.close()
  t.equal(await peers[0].next(), 'last', 'close() hands over what is queued')
  t.throws(() => acme.all().send('late'), { code: 'FST_WS_AUTH_BROKER_UNAVAILABLE' })
  await t.rejects(emitter.revoke({ user: 'alice' }), { message: /closed/ })
}

t.test('an emitter reaches selections, channels and hubs, and revokes, on the default broker', (t) => {
  const broker = memoryBroker()
  return exercise(t, () => broker)
})

testOnStores(t, 'and across nodes', (t, store) => exercise(t, () => brokerOn(store)))

t.test('wrong options and arguments are refused by name', async (t) => {
  const broker = memoryBroker()
  const wrong = {
    options: undefined,
    broker: { broker: { connect: broker.connect } },
    keys: { broker, keys: 'tenant' },
    isolate: { broker, isolate: 'tenant' },
    log: { broker, log: () => {} },
    jwt: { broker, jwt: {} }
  }
  for (const [name, options] of Object.entries(wrong)) {
    await t.rejects(createEmitter(options), { code: 'FST_WS_AUTH_INVALID_OPTION', message: `"${name}"` })
  }
  for (const key of ['room', '__proto__']) {
    await t.rejects(createEmitter({ broker, keys: [key] }), { message: '"keys"' })
  }
  const emitter = await createEmitter({ broker })
  t.throws(() => emitter.to({ tenant: 'acme' }), { message: /unknown target key "tenant"/ })
  t.throws(() => emitter.hub('chat'), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
})

t.test('with no logger, a broker\'s complaint is a process warning', async (t) => {
  const broker = {
    ...memoryBroker(),
    connectSender: ({ log }) => log.error({ reason: 'refused' }, 'No link to %s', 'Redis') ?? {}
  }
  process.removeAllListeners('warning')
  const warned = once(process, 'warning')
  await createEmitter({ broker })
  t.matchStrict((await warned)[0], { code: 'FST_WS_AUTH_EMITTER', message: 'No link to Redis', detail: /refused/ })
})
