import { once } from 'node:events'
import fc from 'fast-check'
import t from 'tap'
import { parseControl, toRefreshRequest } from '../../dist/lib/protocol/messages.js'
import { nowInSeconds, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

const parseRefreshRequest = (json) => toRefreshRequest(parseControl(json) ?? {})

/** Speaks ws-auth.v1 by hand, as a client in another language would. */
async function speak ({ open }, claims, path = '/ws', protocols = []) {
  const peer = await open(path, { protocols: [...protocols, 'ws-auth.v1', `bearer.${sign(claims)}`] })
  const welcome = JSON.parse(await peer.next())
  return Object.assign(peer, {
    welcome,
    control: (message) => peer.send(welcome.marker + JSON.stringify(message)),
    nextControl: async () => JSON.parse((await peer.next()).slice(welcome.marker.length))
  })
}

t.test('the welcome comes first, and gives the lifetime, the heartbeat and the app\'s subprotocol', async (t) => {
  const server = await startApp(t, {}, (app) =>
    app.get('/hello', { websocket: true }, (socket) => socket.send(socket.protocol))
  )
  const clock = fakeClock(t)
  const peer = await speak(server, { sub: 'a', exp: nowInSeconds() + 60 }, '/hello', ['chat'])
  t.equal(peer.socket.protocol, 'ws-auth.v1')
  t.matchStrict(peer.welcome, {
    type: 'welcome',
    marker: /^[\w-]{22}$/,
    expiresIn: 60_000,
    heartbeat: { interval: 25_000, timeout: 20_000 },
    protocol: 'chat'
  })
  t.equal(await peer.next(), 'chat')
  clock.tick(25_000)
  t.strictSame(await peer.nextControl(), { type: 'heartbeat' })
})

t.test('a refresh is answered in place, and no listener sees it', async (t) => {
  const server = await startApp(t)
  fakeClock(t, ['Date'])
  const peer = await speak(server, { sub: 'a' })
  peer.control({ type: 'refresh', id: 1, token: 'junk' })
  t.strictSame(await peer.nextControl(), { type: 'refused', id: 1, status: 401, code: 'FST_WS_AUTH_TOKEN_INVALID' })
  peer.control({ type: 'refresh', id: 2, token: sign({ sub: 'a', exp: nowInSeconds() + 90 }) })
  t.strictSame(await peer.nextControl(), { type: 'expiry', expiresIn: 90_000 })
  t.strictSame(await peer.nextControl(), { type: 'refreshed', id: 2, expiresIn: 90_000 })
  t.strictSame(await peer.drain(), [])
})

t.test('one user\'s text cannot pass for another\'s control message, in either direction', async (t) => {
  const server = await startApp(t)
  const [one, other] = [await speak(server, { sub: 'a' }), await speak(server, { sub: 'a' })]
  t.not(one.welcome.marker, other.welcome.marker)
  const messages = [
    `${other.welcome.marker}{"type":"refresh"}`,
    JSON.stringify(one.welcome),
    '',
    Buffer.from(`${one.welcome.marker}{}`)
  ]
  for (const message of messages) one.send(message)
  t.strictSame(await one.take(messages.length), messages)
})

t.test('a malformed control message closes that connection only', async (t) => {
  const server = await startApp(t)
  const bystander = await speak(server, { sub: 'b' })
  for (const json of [
    '', '{', 'null', '{"type":"resume"}', '{"type":"refresh","id":"1","token":"x"}', '['.repeat(100_000)
  ]) {
    const peer = await speak(server, { sub: 'a' })
    peer.send(peer.welcome.marker + json)
    t.equal((await peer.closed).code, 1008)
  }
  bystander.send('fine')
  t.equal(await bystander.next(), 'fine')
})

t.test('heartbeats, refreshes and pings do not close a reader that is busy with one large message', async (t) => {
  const server = await startApp(t)
  const clock = fakeClock(t)
  const peer = await speak(server, { sub: 'a' })
  const [connection] = server.app.wsAuth.all().local()
  peer.socket.pause()
  connection.send(Buffer.alloc(30_000_000))
  clock.tick(25_000)
  peer.control({ type: 'refresh', id: 1, token: 'junk' })
  peer.socket.ping()
  await once(connection.socket, 'ping')
  peer.socket.resume()
  t.equal((await peer.next()).length, 30_000_000)
  t.matchStrict([await peer.nextControl(), await peer.nextControl()], [{ type: 'heartbeat' }, { type: 'refused' }])
})

t.test('refreshes are limited to 20 in 10 s', async (t) => {
  const server = await startApp(t)
  const clock = fakeClock(t, ['Date'])
  const peer = await speak(server, { sub: 'a' })
  for (let round = 0; round < 2; round++) {
    clock.tick(10_000)
    for (let id = 0; id < 20; id++) peer.control({ type: 'refresh', id, token: 'junk' })
    await peer.take(20)
  }
  peer.control({ type: 'refresh', id: 21, token: 'junk' })
  t.strictSame(await peer.closed, { code: 4429, reason: '20 refreshes in 10 s' })
})

t.test('a refusal is a close code, and runs no later hook or handler', async (t) => {
  const ran = []
  const transformClaims = (payload) => payload.sub === 'down' ? Promise.reject(new Error('down')) : payload
  const server = await startApp(t, { transformClaims, limits: { maxConnectionsPerUser: 1 } }, (app) => {
    app.addHook('preHandler', async (request) => { ran.push(request.identity.user) })
    app.get('/admin', { websocket: true, policy: 'admin' }, () => { ran.push('handler') })
  })
  await server.connect({ sub: 'busy' })
  for (const [token, code] of [
    ['junk', 4401],
    [sign({ sub: 'a' }), 4403],
    [sign({ sub: 'busy', role: 'admin' }), 4429],
    [sign({ sub: 'down' }), 1013]
  ]) {
    const peer = await server.open('/admin', { protocols: ['ws-auth.v1', `bearer.${token}`] })
    t.matchStrict(await peer.closed, { code, reason: /^FST_WS_AUTH_/ })
    t.strictSame(await peer.drain(), [])
  }
  t.strictSame(ran, ['busy'])
})

t.test('the parser gives a well-formed request or nothing, and never throws', async (t) => {
  const nearMiss = fc.record({
    type: fc.oneof(fc.constant('refresh'), fc.jsonValue()),
    id: fc.oneof(fc.integer(), fc.jsonValue()),
    token: fc.oneof(fc.string(), fc.jsonValue()),
    extra: fc.jsonValue()
  }, { requiredKeys: [] })
  let accepted = 0
  fc.assert(fc.property(nearMiss, fc.nat(), (message, cut) => {
    const json = JSON.stringify(message)
    const { type, id, token } = JSON.parse(json)
    const isValid = type === 'refresh' && Number.isSafeInteger(id) && typeof token === 'string'
    if (isValid) accepted++
    return JSON.stringify(parseRefreshRequest(json)) === JSON.stringify(isValid ? { type, id, token } : undefined) &&
      parseRefreshRequest(json.slice(0, cut % json.length)) === undefined
  }), { seed: 20261218, numRuns: 1000 })
  fc.assert(
    fc.property(fc.oneof(fc.json(), fc.string({ unit: 'binary' })), (text) => parseRefreshRequest(text) === undefined),
    { seed: 20261218 }
  )
  t.ok(accepted > 20)
})
