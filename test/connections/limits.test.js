import websocket from '@fastify/websocket'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, echo, gate, listen, secret, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

const MiB = 1024 * 1024

/** `/own` overrides the plugin's limits. */
function startWithOverride (t, limits, ownLimits, options) {
  return startApp(t, { limits, ...options }, (app) =>
    app.get('/own', { websocket: true, config: { wsAuth: { limits: ownLimits } } }, echo)
  )
}

async function expectLargest (t, peer, size) {
  peer.send(Buffer.alloc(size))
  t.equal((await peer.next()).length, size)
  peer.send(Buffer.alloc(size + 1))
  t.strictSame(await peer.closed, { code: 1009, reason: 'maxPayload' })
}

t.test('maxPayload holds at its edge, with a route\'s override, and when a message inflates', async (t) => {
  for (const perMessageDeflate of [false, true]) {
    const { connect } = await startWithOverride(t, {}, { maxPayload: 2 * MiB }, {
      websocket: { options: { perMessageDeflate } }
    })
    await expectLargest(t, await connect({ sub: 'a' }), MiB)
    await expectLargest(t, await connect({ sub: 'a' }, '/own'), 2 * MiB)
  }
})

t.test('a huge message is refused at its header', async (t) => {
  const peer = await (await startApp(t)).connect({ sub: 'a' })
  peer.socket._socket.write(Buffer.from([0x82, 0xff, 0, 0, 0, 0, 0x05, 0, 0, 0]))
  t.equal((await peer.closed).code, 1009)
})

t.test('maxPayload holds where the app registered @fastify/websocket, whose lower limit stays', async (t) => {
  for (const [options, largest] of [[{}, MiB], [{ maxPayload: 500 }, 500]]) {
    const app = createApp(t)
    await app.register(websocket, { options })
    await app.register(wsAuth, { jwt: { secret } })
    app.get('/ws', { websocket: true }, echo)
    await expectLargest(t, await (await listen(app)).connect({ sub: 'a' }), largest)
  }
})

const ways = {
  'a selection': (app, connection, data) => app.wsAuth.to({ connection: connection.id }).send(data),
  'connection.send': (app, connection, data) => connection.send(data),
  'socket.send': (app, connection, data) => connection.socket.send(data)
}

for (const [name, send] of Object.entries(ways)) {
  for (const pace of ['turn by turn', 'in one turn']) {
    t.test(`a stalled reader sent to by ${name}, ${pace}, is dropped at the cap and delays nobody`, async (t) => {
      const { app, connect } = await startWithOverride(t, {}, { maxBufferedBytes: MiB })
      const [stalled, healthy] = [await connect({ sub: 'a' }, '/own'), await connect({ sub: 'b' })]
      const { socket } = stalled.connection
      const data = Buffer.alloc(50_000)
      let most = 0
      stalled.socket.pause()
      for (let sent = 0; sent < 2000 && socket.readyState === socket.OPEN; sent++) {
        most = Math.max(most, socket.bufferedAmount)
        send(app, stalled.connection, data)
        if (pace === 'in one turn') continue
        healthy.connection.send('tick')
        await healthy.next()
      }
      t.ok(most > MiB && most < MiB + 2 * data.length, `${most} bytes waited`)
      t.matchStrict(await app.wsAuth.all().list(), { length: 1, 0: { user: 'b' } })
      stalled.socket.resume()
      t.strictSame(await stalled.closed, { code: 1013, reason: 'maxBufferedBytes' })
    })
  }
}

t.test('one message above the cap reaches a healthy reader, and so does a burst that the kernel takes', async (t) => {
  const peer = await (await startApp(t, { limits: { maxBufferedBytes: 1000 } })).connect({ sub: 'a' })
  for (let n = 0; n < 100; n++) peer.connection.send('x'.repeat(100))
  await peer.take(100)
  peer.connection.send(Buffer.alloc(20 * MiB))
  t.equal((await peer.next()).length, 20 * MiB)
})

t.test('maxMessagesPerSecond holds at its edge, anew each second, and counts pings', async (t) => {
  const { connect } = await startWithOverride(t, {}, { maxMessagesPerSecond: 5 })
  const clock = fakeClock(t, ['Date'])
  const [talker, pinger] = [await connect({ sub: 'a' }, '/own'), await connect({ sub: 'b' })]
  for (const count of [5, 6]) {
    clock.tick(1000)
    for (let n = 0; n < count; n++) talker.send('x')
    await talker.take(5)
  }
  t.strictSame([await talker.closed, await talker.drain()], [{ code: 4429, reason: 'maxMessagesPerSecond' }, []])

  for (let n = 0; n < 4999; n++) pinger.socket.ping()
  pinger.send('the last that fits')
  t.equal(await pinger.next(), 'the last that fits')
  pinger.socket.ping()
  t.equal((await pinger.closed).code, 4429)
})

t.test('maxConnectionsPerUser gives 429, also to upgrades that race, and counts each issuer\'s user apart', async (t) => {
  const { upgrade, connect } = await startWithOverride(t, { maxConnectionsPerUser: 2 }, { maxConnectionsPerUser: 1 })
  const tryAs = (claims, path = '/ws') => upgrade(path, { token: sign(claims) })
  const results = await Promise.all(Array.from({ length: 10 }, () => tryAs({ sub: 'a' })))
  t.strictSame(results.map(({ status }) => status).sort(), [101, 101, ...Array(8).fill(429)])
  t.matchStrict(results.find(({ body }) => body).body, 'maxConnectionsPerUser')
  t.equal((await tryAs({ sub: 'a', iss: 'elsewhere' })).status, 101)

  const own = await connect({ sub: 'a' }, '/own')
  t.equal((await tryAs({ sub: 'a' }, '/own')).status, 429)
  own.connection.close()
  t.equal((await tryAs({ sub: 'a' }, '/own')).status, 101)
})

t.test('maxConnections gives 503, and a route\'s own counts that route', async (t) => {
  const { upgrade } = await startWithOverride(t, { maxConnections: 2 }, { maxConnections: 1 })
  const results = []
  for (const path of ['/ws', '/ws', '/own', '/own', '/ws']) {
    results.push(await upgrade(path, { token: sign({ sub: results.length }) }))
  }
  t.strictSame(results.map(({ status }) => status), [101, 101, 101, 503, 503])
  t.matchStrict(results.at(-1), { body: /maxConnections/, headers: { 'retry-after': '5' } })
})

t.test('a route overrides maxRooms and handshakeTimeout', async (t) => {
  const hold = gate()
  const transformClaims = async (payload) => payload.hangs ? hold.wait() : payload
  const { connect, upgrade } = await startWithOverride(
    t,
    {},
    { maxRooms: 1, handshakeTimeout: 500 },
    { transformClaims }
  )
  const clock = fakeClock(t)
  const { connection } = await connect({ sub: 'a' }, '/own')
  await connection.join('one')
  await t.rejects(connection.join('two'), { message: /maxRooms/ })

  const upgraded = upgrade('/own', { token: sign({ sub: 'a', hangs: true }) })
  await hold.reached
  clock.tick(500)
  t.matchStrict(await upgraded, { status: 503, body: /handshakeTimeout/ })
})
