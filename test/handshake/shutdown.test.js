import { once } from 'node:events'
import websocket from '@fastify/websocket'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, echo, gate, listen, requestOf, secret, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { Peer } from '../helpers/peer.js'

for (const whose of ['the plugin\'s', 'the app\'s']) {
  t.test(`with ${whose} @fastify/websocket, close() flushes and closes with 1001, without waiting for a timer`, async (t) => {
    const app = createApp(t)
    if (whose === 'the app\'s') await app.register(websocket)
    await app.register(wsAuth, { jwt: { secret } })
    app.get('/ws', { websocket: true }, echo)
    const { connect } = await listen(app)
    const clock = fakeClock(t)
    const peers = [await connect({ sub: 'a' }), new Peer(await app.injectWS(`/ws?access_token=${sign({ sub: 'b' })}`))]
    app.wsAuth.all().send('last words')
    await app.close()
    // The client of injectWS ends by a timer of its own.
    await clock.tickAsync(10)
    for (const peer of peers) {
      t.strictSame([await peer.next(), await peer.closed], [
        'last words',
        { code: 1001, reason: 'server shutting down' }
      ])
    }
  })
}

t.test('stalled peers and a stuck hook are destroyed at shutdownTimeout', async (t) => {
  const hold = gate()
  const { app, connect, open, upgrade } = await startApp(t, { shutdownTimeout: 8000 }, (app) => {
    app.get('/public', { websocket: true, policy: false }, echo)
    app.get('/stuck', { websocket: true, preHandler: () => hold.wait() }, echo)
  })
  const clock = fakeClock(t)
  const peers = [await connect({ sub: 'a' }), await open('/public')]
  const stuck = t.rejects(upgrade('/stuck', { token: sign({ sub: 'b' }) }), /hang up/)
  await hold.reached
  for (const { socket } of peers) socket.pause()

  const closed = app.close()
  while (app.server.listening) await new Promise(setImmediate)
  clock.tick(7999)
  t.equal(requestOf(peers[0].connection).raw.socket.destroyed, false)
  clock.tick(1)
  await Promise.all([closed, stuck])
  for (const { socket } of peers) socket.terminate()
  await Promise.all(peers.map((peer) => peer.closed))
})

t.test('an upgrade under way gets 503 at once', async (t) => {
  const hold = gate()
  const { app, upgrade } = await startApp(t, { transformClaims: () => hold.wait() })
  const upgraded = upgrade('/ws', { token: sign({ sub: 'a' }) })
  await hold.reached
  await app.close()
  t.matchStrict(await upgraded, { status: 503, body: /SHUTTING_DOWN/, headers: { 'retry-after': '5' } })
})

t.test('a new upgrade while the app is closing gets 503', async (t) => {
  const hold = gate()
  const { app, upgrade } = await startApp(t, {}, (app) => app.addHook('preClose', () => hold.wait()))
  const closed = app.close()
  await hold.reached
  t.matchStrict(await upgrade('/ws', { token: sign({ sub: 'a' }) }), { status: 503, headers: { 'retry-after': '5' } })
  hold.release()
  await closed
})

t.test('the last connection takes the plugin\'s timers with it', async (t) => {
  const { connect } = await startApp(t)
  const clock = fakeClock(t)
  const peer = await connect({ sub: 'a', exp: Date.now() / 1000 + 600 })
  clock.tick(25_000)
  peer.connection.close()
  await Promise.all([once(peer.connection.socket, 'close'), peer.closed])
  t.equal(clock.countTimers(), 0)
})
