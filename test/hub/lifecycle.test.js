import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { addHub, HubError } from 'fastify-ws-auth/hub'
import { gate, nowInSeconds, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { alice, bob, buildClient, clients, handshake, invocation, record, startHub } from './helpers.js'

const configure = (builder) => builder.withAutomaticReconnect([0])

/** What the client does about a close. */
const reactionOf = (client) => Promise.race([
  new Promise((resolve) => client.onreconnecting(() => resolve('reconnects'))),
  client.closed.then(() => 'stops')
])

for (const [version, signalr] of Object.entries(clients)) {
  t.test(`client ${version} comes back only where that can help`, async (t) => {
    const { hub, join } = await startHub(t)
    const expected = {
      1000: 'stops',
      4000: 'stops',
      4403: 'stops',
      1011: 'reconnects',
      1013: 'reconnects',
      4401: 'reconnects',
      4429: 'reconnects'
    }
    for (const [code, reaction] of Object.entries(expected)) {
      const client = await join(alice, { signalr, configure })
      const reacted = reactionOf(client)
      await hub.to({ connection: client.connectionId }).close(Number(code))
      t.equal(await reacted, reaction, code)
    }
  })

  t.test(`client ${version} reconnects with a new token after expiry, and tries to after a shutdown`, async (t) => {
    const { app, join } = await startHub(t)
    const client = await join({ ...alice, exp: nowInSeconds() + 2 }, { signalr, configure })
    client.claims = alice
    const errors = []
    client.onreconnecting((error) => errors.push(error.message))
    await new Promise((resolve) => client.onreconnected(resolve))
    t.equal(await client.invoke('echo', 1), 1)
    await app.close()
    await client.closed
    t.matchStrict(errors, [
      /error on close: token expired$/, /error on close: (server shutting down|closed with 1001)$/
    ])
  })
}

t.test('hub pings come with heartbeats off, and only after the handshake', async (t) => {
  const { raw, connect } = await startHub(t, { keepAliveInterval: 10 }, { heartbeat: false })
  const silent = await connect(bob, '/hub')
  t.strictSame(await (await raw()).take(2), [record({ type: 6 }), record({ type: 6 })])
  t.strictSame(await silent.drain(), [])
})

t.test('hub pings start again after a time with no clients', async (t) => {
  const { raw, hub } = await startHub(t, { keepAliveInterval: 10 }, { heartbeat: false })
  const clock = fakeClock(t, ['setInterval', 'clearInterval'])
  await raw()
  await hub.all().close()
  clock.tick(30)
  const peer = await raw()
  clock.tick(10)
  t.equal(await peer.next(), record({ type: 6 }))
})

t.test('a socket that never shakes hands is told so and closed', async (t) => {
  const { connect } = await startHub(t, {
    limits: { handshakeTimeout: 1000 },
    onDisconnected: () => t.fail('it never connected')
  })
  const peer = await connect(alice, '/hub')
  t.match(await peer.next(), /^\{"error":".*no handshake request within 1000 ms"\}/)
  t.equal((await peer.closed).code, 1008)
})

t.test('nothing reaches a socket before its handshake response, but a revocation does', async (t) => {
  const { app, hub, connect } = await startHub(t)
  const [peer, revoked] = [await connect(alice, '/hub'), await connect(bob, '/hub')]
  hub.all().send('Event', 'early')
  hub.to({ user: 'alice' }).send('Event', 'early')
  app.wsAuth.all().send('raw')
  t.equal(await hub.all().count(), 0)
  peer.send(handshake)
  t.strictSame(await peer.drain(), ['{}\x1e'])
  await app.wsAuth.revoke({ user: 'bob' })
  t.equal((await revoked.closed).code, 4401)
})

t.test('calls wait for onConnected, and onDisconnected runs once, out of every group', async (t) => {
  const [greeting, left] = [gate(), gate()]
  const seen = []
  const { hub, raw } = await startHub(t, {
    async onConnected (call) {
      call.caller.send('Hello', call.identity.user)
      await greeting.wait()
    },
    async onDisconnected (call, close) {
      seen.push([call.identity.user, close, call.signal.aborted, [...hub.all().local()].length])
      left.wait()
      throw new Error('is only logged')
    }
  })
  const peer = await raw()
  peer.send(invocation('1', 'echo', 1))
  t.strictSame(await peer.drain(), [record({ type: 1, target: 'Hello', arguments: ['alice'] })])
  greeting.release()
  t.matchStrict(await peer.read(), { result: 1 })

  peer.connection.close(4403, 'banned')
  t.strictSame(await peer.read(), { type: 7, error: 'banned', allowReconnect: false })
  await Promise.all([peer.closed, left.reached])
  t.strictSame(seen, [['alice', { code: 4403, reason: 'banned' }, true, 0]])
})

t.test('onDisconnected never sees the store of the code that closed the connection', async (t) => {
  const [storage, left] = [new AsyncLocalStorage(), gate()]
  t.teardown(() => storage.disable())
  const seen = []
  const { raw } = await startHub(t, {
    onDisconnected () {
      seen.push(storage.getStore())
      left.wait()
    }
  })
  const peer = await raw()
  storage.run('the admin', () => peer.connection.close(4403, 'banned'))
  await left.reached
  t.strictSame(seen, [undefined])
})

t.test('onDisconnected hears of a client that stops, or is cut off', async (t) => {
  let heard
  const { join, raw } = await startHub(t, { onDisconnected: (call, { code }) => heard(code) })
  const codeAfter = (act) => new Promise((resolve) => { heard = resolve; act() })
  const [client, peer] = [await join(alice), await raw()]
  t.ok([1000, 1005].includes(await codeAfter(() => client.stop())))
  t.equal(await codeAfter(() => peer.socket.terminate()), 1006)
})

for (const [error, code, close] of [
  [new HubError('Room is full'), 4403, { error: 'Room is full', allowReconnect: false }],
  [new Error('secret'), 1011, { error: 'server error', allowReconnect: true }]
]) {
  t.test(`an onConnected that throws ${error.name} closes with ${code}, and no call runs`, async (t) => {
    const { connect } = await startHub(t, {
      onConnected: async () => { throw error },
      onDisconnected: () => t.fail('ran'),
      methods: { mark: () => t.fail('ran') }
    })
    const peer = await connect(alice, '/hub')
    peer.send(handshake + invocation('1', 'mark'))
    t.equal((await peer.closed).code, code)
    t.strictSame(await peer.drain(), ['{}\x1e', record({ type: 7, ...close })])
  })
}

t.test('a hub\'s sends reach its own connections, and raw sends never do', async (t) => {
  const methods = { echo: () => {} }
  const hubs = []
  const { app, origin, connect } = await startApp(t, {}, (app) =>
    hubs.push(addHub(app, '/one', { methods }), addHub(app, '/two', { methods }))
  )
  const members = [['/one', alice], ['/one', bob], ['/two', alice]]
    .map(([path, claims]) => buildClient(t, origin + path, claims))
  await Promise.all(members.map((client) => client.start()))
  const plain = await connect(alice)
  const [hub] = hubs

  await hub.to({ user: 'bob' }).join('lobby')
  hub.all().send('Event', 'all')
  await hub.to({ role: 'admin' }).publish('Event', 'admins')
  hub.all().except({ role: 'admin' }).send('Event', 'others')
  hub.to({ room: 'lobby' }).send('Event', 'lobby')
  await hub.all().leave('lobby')
  for (const nobody of [{ room: 'lobby' }, {}, { user: undefined }, { route: '/two' }]) {
    hub.to(nobody).send('Event', 'nobody')
  }
  app.wsAuth.all().send('raw')

  t.strictSame(
    await Promise.all(members.map((client) => client.drain())),
    [['all', 'admins'], ['all', 'others', 'lobby'], []]
  )
  t.strictSame(await plain.drain(), ['raw'])
  t.strictSame([await hub.all().count(), await app.wsAuth.all().count()], [2, 4])
  t.matchStrict(await hub.to({ user: 'bob' }).list(), [{ id: members[1].connectionId, route: '/one' }])
  t.throws(() => hub.all().send({ type: 'alert' }), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  t.throws(() => hub.all().send('Event', 1n), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
})

t.test('app.close() waits for onDisconnected before it closes what that may need', async (t) => {
  const steps = []
  const { app, origin } = await startApp(t, {}, (app) => {
    app.register(async (database) => database.addHook('onClose', async () => steps.push('database closed')))
    addHub(app, '/hub', {
      async onDisconnected () {
        await once(app.server, 'close')
        await nextTurn()
        steps.push('saved')
      }
    })
  })
  await buildClient(t, `${origin}/hub`, alice).start()
  await app.close()
  t.strictSame(steps, ['saved', 'database closed'])
})

t.test('app.close() gives up on an onDisconnected that hangs, and says so', async (t) => {
  const { app, join } = await startHub(t, { onDisconnected: () => new Promise(() => {}) }, { shutdownTimeout: 100 })
  await join(alice)
  await app.close()
  t.matchStrict(app.logs.join(), 'no longer waiting for 1 calls of onDisconnected')
})

t.test('with no time to shut down, a client whose call is running is still told to come back', async (t) => {
  const held = gate()
  const options = { shutdownTimeout: 0, websocket: { preClose: (done) => done() } }
  const { app, raw } = await startHub(t, { methods: { hangs: held.wait } }, options)
  const peer = await raw()
  peer.send(invocation('1', 'hangs'))
  await held.reached
  await app.close()
  t.equal((await peer.closed).code, 1001)
  t.hasStrict(await peer.read(), { type: 7, allowReconnect: true })
})
