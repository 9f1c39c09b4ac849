import { AsyncLocalStorage } from 'node:async_hooks'
import { EventEmitter } from 'node:events'
import t from 'tap'
import { CallError } from 'fastify-ws-auth/channels'
import { gate, sign } from '../helpers/app.js'
import { clientOf, connectionOf, join, queueOf, startChannels, TENANTS, watch } from './helpers.js'

const alice = { sub: 'alice', roles: ['reader'], org: 'a' }
const noReconnect = { shouldReconnect: () => false }

async function start (t, channel, options) {
  const events = new EventEmitter()
  function onUnsubscribe (call, { reason }) {
    events.emit('end', [reason, call.params.id, call.identity.user, call.identity.claims.org])
    call.others.send('gone')
  }
  const doc = { policy: { roles: ['reader'] }, onUnsubscribe, ...channel }
  const server = await startChannels(t, { 'doc/:id': doc }, { ...TENANTS, ...options })
  return { server, ends: queueOf(events, 'end') }
}

const ENDINGS = {
  leaving: ['left', ({ doc }) => doc.leave()],
  'the client\'s close': ['disconnected', ({ doc }) => doc.client.close()],
  'a dropped link': ['disconnected', ({ connection }) => connection.socket.terminate()],
  'a revocation': ['disconnected', ({ server }) => server.app.wsAuth.revoke({ user: 'alice' })],
  'a lost policy': ['forbidden', ({ connection }) => connection.refresh(sign({ ...alice, roles: [] }))],
  'a move to another tenant': ['forbidden', ({ connection }) => connection.refresh(sign({ ...alice, org: 'b' }))]
}

for (const [what, [reason, end]] of Object.entries(ENDINGS)) {
  t.test(`it runs once after ${what}, as the principal that subscribed`, async (t) => {
    const { server, ends } = await start(t)
    const doc = await join(t, server, alice, 'doc/1', noReconnect)
    const bob = await join(t, server, { ...alice, sub: 'bob' }, 'doc/1')
    const stranger = await join(t, server, { ...alice, sub: 'carol', org: 'b' }, 'doc/1')
    await doc.call('ping')
    const second = watch(doc.client, 'doc/1')
    await second.subscribed.next()
    second.leave()
    await end({ server, doc, connection: connectionOf(server, 'alice') })
    t.strictSame(await ends.next(), [reason, '1', 'alice', 'a'])
    doc.client.abort()
    t.strictSame([await bob.drain(), await stranger.drain(), ends.unread], [['gone'], [], []])
  })
}

t.test('it does not run for a subscription that the policy or onSubscribe has refused', async (t) => {
  const { server, ends } = await start(t, { onSubscribe () { throw new CallError('No') } })
  for (const claims of [alice, { ...alice, roles: [] }]) {
    await watch(clientOf(t, server, claims), 'doc/1').unsubscribed.next()
  }
  await server.app.close()
  t.strictSame(ends.unread, [])
})

t.test('it runs if the subscription fails after onSubscribe has succeeded', async (t) => {
  const { server, ends } = await start(t, { onSubscribe: () => 1n })
  const doc = watch(clientOf(t, server, alice, { backoff: { min: 60_000 } }), 'doc/1')
  t.equal((await doc.unsubscribed.next()).code, 'FST_WS_AUTH_CALLBACK_FAILED')
  t.equal((await ends.next())[0], 'failed')
})

t.test('it waits for a running onSubscribe, and the next onSubscribe waits for it', async (t) => {
  const [locking, unlocking, steps] = [gate(), gate(), []]
  const { server } = await start(t, {
    onSubscribe: async (call) => call.params.id === '1' && steps.push(await locking.wait()),
    onUnsubscribe: async (call) => call.params.id === '1' && steps.push(await unlocking.wait())
  })
  const other = await join(t, server, alice, 'doc/2')
  const first = watch(other.client, 'doc/1')
  await locking.reached
  first.leave()
  const second = watch(other.client, 'doc/1')
  await other.call('ping')
  locking.release('lock')
  await unlocking.reached
  await other.call('ping')
  unlocking.release('unlock')
  await second.subscribed.next()
  t.strictSame(steps, ['lock', 'unlock', 'lock'])
})

t.test('a later onSubscribe that hangs does not keep it from running', async (t) => {
  let runs = 0
  const onSubscribe = () => ++runs > 1 && new Promise(() => {})
  const { server, ends } = await start(t, { onSubscribe }, { limits: { handshakeTimeout: 100 } })
  const doc = await join(t, server, alice, 'doc/1', { backoff: { min: 60_000 } })
  await doc.call('ping')
  doc.client.channel('doc/1')
  t.equal((await ends.next())[0], 'failed')
})

t.test('a first onSubscribe that hangs does not block the channel, and is undone when it ends', async (t) => {
  const hung = gate()
  let runs = 0
  const onSubscribe = () => ++runs === 1 && hung.wait()
  const { server, ends } = await start(t, { onSubscribe }, { limits: { handshakeTimeout: 100 } })
  await join(t, server, alice, 'doc/1')
  t.strictSame(ends.unread, [])
  hung.release()
  t.equal((await ends.next())[0], 'failed')
})

t.test('a shutdown waits for it', async (t) => {
  const [unlocking, steps] = [gate(), []]
  const { server } = await start(t, { onUnsubscribe: async () => steps.push(await unlocking.wait()) })
  const doc = await join(t, server, alice, 'doc/1', noReconnect)
  const closed = server.app.close().then(() => steps.push('closed'))
  await Promise.all([doc.unsubscribed.next(), new Promise((resolve) => server.app.server.once('close', resolve))])
  await new Promise(setImmediate)
  unlocking.release('unlocked')
  await closed
  t.strictSame(steps, ['unlocked', 'closed'])
})

t.test('a throw is logged, and it never sees the store of the code that ended it', async (t) => {
  const [storage, ran] = [new AsyncLocalStorage(), gate()]
  t.teardown(() => storage.disable())
  const { server } = await start(t, {
    async onUnsubscribe () {
      ran.wait()
      throw new Error(`store: ${storage.getStore()}`)
    }
  })
  await join(t, server, alice, 'doc/1', noReconnect)
  storage.run('the admin\'s', () => connectionOf(server, 'alice').close())
  await server.app.close()
  t.hasStrict(JSON.parse(server.app.logs.find((line) => line.includes('onUnsubscribe failed'))), {
    channel: 'doc/1', user: 'alice', err: { message: 'store: undefined' }
  })
})
