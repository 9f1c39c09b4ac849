import { once } from 'node:events'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, echo, nowInSeconds, secret, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

const nextTurn = () => new Promise(setImmediate)

const withOwn = (coalesce) => (app) => app.get('/own', { websocket: true, config: { wsAuth: { coalesce } } }, echo)

t.test('writes of several turns wait for coalesce, and no longer, and leave together in order', async (t) => {
  const { app, connect } = await startApp(t, { coalesce: 20 })
  const peer = await connect({ sub: 'alice' })
  const { socket } = peer.connection
  const clock = fakeClock(t)
  const firstRead = once(peer.socket._socket, 'data')
  for (const send of [() => app.wsAuth.all().send('a'), () => socket.send('b'), () => peer.connection.send('c')]) {
    send()
    await nextTurn()
    clock.tick(6)
  }
  t.equal(socket.bufferedAmount, 9)
  clock.tick(2)
  t.equal((await firstRead)[0].length, 9)
  t.strictSame(await peer.take(3), ['a', 'b', 'c'])
})

t.test('a route overrides the plugin, in both directions', async (t) => {
  const clock = fakeClock(t)
  for (const [coalesce, own, waits] of [[20, 0, [true, false]], [undefined, 20, [false, true]]]) {
    const { app, connect } = await startApp(t, { coalesce }, withOwn(own))
    const peers = [await connect({ sub: 'a' }), await connect({ sub: 'b' }, '/own')]
    app.wsAuth.all().send('news')
    await peers[waits.indexOf(false)].next()
    t.strictSame(peers.map(({ connection }) => connection.socket.bufferedAmount > 0), waits)
    clock.tick(20)
    t.equal(await peers[waits.indexOf(true)].next(), 'news')
  }
})

t.test('a close, an expiry and a revocation do not wait, and nothing sent after them leaves', async (t) => {
  const { app, connect } = await startApp(t, { coalesce: 1000 })
  const clock = fakeClock(t)
  const peers = [
    await connect({ sub: 'closed' }),
    await connect({ sub: 'expired', exp: nowInSeconds() + 1 }),
    await connect({ sub: 'revoked' })
  ]
  clock.tick(999)
  app.wsAuth.all().send('before')
  peers[0].connection.close()
  await app.wsAuth.revoke({ user: 'revoked' })
  clock.tick(1)
  app.wsAuth.all().send('after')
  for (const [nth, code] of [1000, 4401, 4401].entries()) {
    t.strictSame([(await peers[nth].closed).code, await peers[nth].drain()], [code, ['before']])
  }
})

t.test('64 KiB do not wait, and what waits never counts against a healthy reader', async (t) => {
  const { connect } = await startApp(t, { coalesce: 1000, limits: { maxBufferedBytes: 100_000 } }, (app) => {
    app.get('/tight', { websocket: true, config: { wsAuth: { limits: { maxBufferedBytes: 1000 } } } }, echo)
  })
  const [bulk, tight] = [await connect({ sub: 'a' }), await connect({ sub: 'b' }, '/tight')]
  const clock = fakeClock(t)
  for (let n = 0; n < 66; n++) bulk.connection.send('x'.repeat(1000))
  await bulk.take(66)
  for (let n = 0; n < 66; n++) tight.connection.send('x'.repeat(100))
  clock.tick(1000)
  t.equal((await tight.take(66)).length, 66)
})

t.test('a coalesce that is no short delay stops the boot', async (t) => {
  const refusal = { code: 'FST_WS_AUTH_INVALID_OPTION', message: /coalesce.*from 0 to 1000/ }
  for (const coalesce of [-1, 1001, NaN, '20', true, null]) {
    await t.rejects(async () => createApp(t).register(wsAuth, { jwt: { secret }, coalesce }), refusal)
    await t.rejects(startApp(t, {}, withOwn(coalesce)), refusal)
  }
})
