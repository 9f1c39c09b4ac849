import { readFileSync } from 'node:fs'
import { compileFunction } from 'node:vm'
import { CallError } from 'fastify-ws-auth/hub'
import { identityOf } from 'fastify-ws-auth/integrations'
import t from 'tap'
import { connectionOf, join, queueOf, speak, startChannels, TENANTS } from '../channels/helpers.js'
import { gate, requestOf, sign, startApp } from '../helpers/app.js'
import { aborted, collect, invocation, protocols, startHub } from '../hub/helpers.js'

const USER_CHANGED = 'FST_WS_AUTH_USER_CHANGED'
const inA = { sub: 'alice', org: 'a' }
const inB = { sub: 'alice', org: 'b' }
const tenantOf = (identity) => identity.groups.tenant[0]
const move = (server, claims = inB) => connectionOf(server, 'alice').refresh(sign(claims))

t.test('a call follows refreshes within its tenant, and has no way to the next tenant, or to a later stay in its own', async (t) => {
  let call
  const server = await startChannels(t, { doc: { methods: { keep: (given) => { call = given } } } }, TENANTS)
  const doc = await join(t, server, inA, 'doc')
  const connection = connectionOf(server, 'alice')
  await doc.call('keep')
  await move(server, { ...inA, role: 'admin' })
  t.strictSame(call.identity.roles, ['admin'])
  t.equal(call.connection, connection)

  for (const claims of [inB, inA]) {
    await move(server, claims)
    const { request } = call
    for (const identity of [
      call.identity,
      call.connection.identity,
      request.identity,
      request.wsConnection.identity,
      identityOf(request)
    ]) {
      t.strictSame([tenantOf(identity), identity.roles], ['a', ['admin']])
    }
    t.equal(request.user.org, 'a')
    call.connection.send('of a')
    call.connection.close(4403, 'banned in a')
    t.matchStrict(await new Promise((resolve) => call.connection.socket.send('of a', resolve)), { code: USER_CHANGED })
    await t.rejects(call.connection.join('room'), { code: USER_CHANGED })
    await t.rejects(call.connection.refresh(sign(inA)), { code: USER_CHANGED })
    t.equal(await server.app.wsAuth.authorize(request, 'authenticated'), false)
    t.equal(tenantOf(connection.identity), claims.org, 'the connection itself follows')
    const heard = queueOf(doc.client, 'message')
    connection.send('end')
    t.equal(await heard.next(), 'end')
  }
})

for (const [name, signalr] of Object.entries(protocols)) {
  t.test(`a move ends a hub's stream, its running call and its waiting call, and the connection goes on (${name})`, async (t) => {
    const [running, reasons, ran] = [gate(), [], []]
    const server = await startHub(t, {
      onConnected: (call) => { reasons.push(aborted(call.signal)) },
      methods: {
        async * feed (call) {
          reasons.push(aborted(call.signal))
          yield 'first'
          await aborted(call.signal)
          yield 'second'
        },
        async slow (call) {
          await running.wait()
          call.caller.send('Event', 'of a')
          server.hub.within(call).all().send('Event', 'for a')
          ran.push(await call.caller.invoke('Question').catch(({ code }) => code))
        },
        waiting: () => ran.push('waiting')
      }
    }, TENANTS)
    const [mover, stayer] = [
      await server.join(inA, { signalr }),
      await server.join({ sub: 'bob', org: 'a' }, { signalr })
    ]
    const items = []
    const ended = [collect(mover.stream('feed'), items), mover.invoke('slow'), mover.invoke('waiting')]
      .map((work) => t.rejects(work, /FST_WS_AUTH_USER_CHANGED/))
    await running.reached
    while (server.app.wsAuth.stats().messagesReceived < 5) await new Promise(setImmediate)
    await move(server)
    await Promise.all(ended)
    t.equal(await mover.invoke('echo', 1), 1, 'the next tenant does not wait for the handler')
    running.release()
    t.strictSame([await mover.drain(), await stayer.drain(), items, ran], [[], ['for a'], ['first'], [USER_CHANGED]])
    t.strictSame((await Promise.all([reasons[0], reasons[2]])).map(({ code }) => code), [USER_CHANGED, USER_CHANGED])
  })
}

t.test('onConnected runs for each tenant, and state under call.connection stays with its own', async (t) => {
  const items = new WeakMap()
  const server = await startHub(t, {
    onConnected ({ connection, identity }) {
      if (tenantOf(identity) === 'closed') throw new CallError('This tenant is closed')
      items.set(connection, [...items.get(connection) ?? [], tenantOf(identity)])
    },
    methods: { items: (call) => items.get(call.connection) }
  }, TENANTS)
  const client = await server.join(inA)
  t.strictSame(await client.invoke('items'), ['a'])
  await move(server)
  t.strictSame(await client.invoke('items'), ['b'])
  await move(server, { ...inA, org: 'closed' })
  t.matchStrict(await client.closed, { message: /This tenant is closed/ })
})

t.test('an answer to a question of the last tenant settles none of the next', async (t) => {
  const server = await startHub(t, {}, TENANTS)
  const peer = await server.raw(inA)
  const ask = (tenant) => server.hub.within(tenant).client(peer.connection.id).invoke('Question')
  const first = t.rejects(ask('a'), { code: USER_CHANGED })
  const asked = [await peer.read()]
  await move(server)
  await first
  const second = ask('b')
  asked.push(await peer.read())
  for (const [nth, { invocationId }] of asked.entries()) {
    peer.send(`${JSON.stringify({ type: 3, invocationId, result: nth })}\x1e`)
  }
  t.equal(await second, 1)
})

t.test('a join or an authorize that a move overtakes fails', async (t) => {
  const [server, judging] = [await startApp(t, TENANTS), gate()]
  const { connection } = await server.connect(inA)
  const policy = () => judging.wait().then(() => true)
  const [joined, authorized] = [connection.join('room', { policy }), connection.authorize(policy)]
  await move(server)
  judging.release()
  await t.rejects(joined, { code: USER_CHANGED })
  t.strictSame([await authorized, server.app.wsAuth.stats().rooms], [false, 0])
})

t.test('a connection whose work cannot be kept from the next tenant closes instead of moving', async (t) => {
  const CLOSED = { code: 1013, reason: USER_CHANGED }
  async function check (server, peer, what) {
    await t.rejects(move(server), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
    t.strictSame([await peer.closed, tenantOf(peer.connection.identity)], [CLOSED, 'a'], what)
  }
  const server = await startApp(t, TENANTS, (app) => {
    app.get('/library', { websocket: true, config: { wsAuth: { protocol: {} } } }, () => {})
    app.get('/deaf', { websocket: true }, () => {})
    app.get('/paced', { websocket: true, config: { wsAuth: { limits: { maxBytesPerSecond: 10 } } } }, (socket) =>
      socket.on('message', () => socket.send('heard'))
    )
  })
  await check(server, await server.connect(inA, '/library'), 'another library has the socket')

  const deaf = await server.connect(inA, '/deaf')
  deaf.send('held')
  await deaf.drain()
  await check(server, deaf, 'a message waits for a listener')

  const paced = await server.connect(inA, '/paced')
  paced.send('x'.repeat(1000))
  await paced.next()
  await check(server, paced, 'the socket is not being read')

  const paused = await server.connect(inA)
  paused.connection.socket.pause()
  paused.send('waits')
  while (requestOf(paused.connection).raw.socket.readableLength === 0) await new Promise(setImmediate)
  await check(server, paused, 'the app has paused the socket, and a message waits')

  const tenantsLeft = []
  const paired = await startHub(t, { onDisconnected: (call) => tenantsLeft.push(tenantOf(call.identity)) }, TENANTS)
  await check(paired, await paired.raw(inA), 'the hub has onDisconnected')
  t.strictSame(tenantsLeft, ['a'])

  const greeting = gate()
  const greeter = await startHub(t, { onConnected: greeting.wait }, TENANTS)
  await check(greeter, await greeter.raw(inA), 'onConnected has not finished')
  greeting.release()

  const [running, tenants] = [gate(), []]
  const busy = await startHub(t, {
    limits: { maxPendingBytes: 1000 },
    methods: { note: (call) => running.wait(tenants.push(tenantOf(call.identity))) }
  }, TENANTS)
  const caller = await busy.raw(inA)
  caller.send(Array.from({ length: 50 }, (_, id) => invocation(String(id), 'note')).join(''))
  await running.reached
  await check(busy, caller, 'calls wait unread')
  running.release()
  await new Promise(setImmediate)
  t.strictSame(tenants, ['a'])
})

t.test('what a client sent before it had heard of a move is dropped, if it confirms its marks', async (t) => {
  const server = await startChannels(t, { doc: {} }, TENANTS)
  const peer = await speak(server, inA)
  peer.control({ type: 'principal' })
  await peer.drain()
  await move(server)
  peer.send('for a')
  peer.control({ type: 'subscribe', id: 1, channel: 'doc' })
  t.strictSame(await peer.answer(), { type: 'principal', principal: (await speak(server, inB)).welcome.principal })
  peer.control({ type: 'principal' })
  peer.send('for b')
  t.strictSame(await peer.drain(), ['for b'])
  peer.control({ type: 'principal' })
  t.equal((await peer.closed).code, 1008, 'a mark that was never sent cannot be confirmed')
})

t.test('the mark tells issuers, users and tenants apart, and nothing else', async (t) => {
  const [one, other, plain] = [
    await startApp(t, TENANTS),
    await startApp(t, TENANTS),
    await startApp(t, { claims: TENANTS.claims })
  ]
  const markAt = async (server, claims) => (await speak(server, claims)).welcome.principal
  const all = [
    inA, inB, { ...inA, sub: 'bob' }, { ...inA, iss: 'other' }, { sub: 'alice', org: '","' },
    { org: 'a', id: { of: 1 } }, { org: 'a', id: { of: 2 } }
  ]
  const marks = await Promise.all(all.map((claims) => markAt(one, claims)))
  t.equal(new Set(marks).size, all.length)
  t.notMatch(marks.join(), /alice/)
  t.equal(await markAt(other, { ...inA, role: 'admin', jti: '2' }), marks[0])
  t.equal(
    await markAt(other, { ...all.at(-1), iat: 1, jti: '2' }),
    marks.at(-1),
    'with no user, the other claims decide'
  )
  t.equal(await markAt(plain, inA), await markAt(plain, inB), 'without isolate, a tenant is a group like any other')
})

t.test('the manual\'s message listener keeps its tenant across an await', async (t) => {
  const saving = gate()
  const [, recipe] = /### In a message listener.*?```js\n(.*?)```/s
    .exec(readFileSync(new URL('../../docs/policies.md', import.meta.url), 'utf8'))
  const server = await startApp(t, TENANTS, (app) => compileFunction(recipe, ['app', 'db'])(app, { save: saving.wait }))
  const [mover, stayer] = [await server.connect(inA, '/chat'), await server.connect({ sub: 'bob', org: 'a' })]
  mover.send('of a')
  await saving.reached
  await move(server)
  saving.release()
  t.strictSame([await stayer.next(), await mover.drain()], ['of a', []])
  mover.send('of b')
  t.strictSame([await mover.take(2), await stayer.drain()], [['of b', 'saved'], []])
})
