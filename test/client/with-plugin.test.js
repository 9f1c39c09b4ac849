import cookie from '@fastify/cookie'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import WebSocket from 'ws'
import { createApp, echo, listen, nowInSeconds, secret, sign, startApp } from '../helpers/app.js'
import { codesOf, createFeed, startClient } from './helpers.js'

const adminRoute = (app) => app.get('/admin', { websocket: true, policy: 'admin' }, echo)

/** An open client whose token has the claims that `user.claims` holds when it is asked for. */
async function startUser (t, url, claims, options) {
  const user = { claims }
  Object.assign(user, startClient(t, url, { token: () => sign(user.claims), ...options }))
  await user.seen.open.next()
  return user
}

t.test('opens with the application\'s subprotocol and the token\'s life, and exchanges unwrapped messages', async (t) => {
  const { url } = await startApp(t)
  const { client, seen } = await startUser(
    t,
    `${url}/ws`,
    { sub: 'alice', exp: nowInSeconds() + 30 * 86_400 },
    { protocols: 'chat' }
  )
  const [{ protocol, expiresIn }] = seen.open.all
  t.equal(protocol, 'chat')
  t.equal(Math.round(expiresIn / 86_400_000), 30)

  const lookalike = JSON.stringify({ type: 'expiry', expiresIn: 0 })
  client.send(lookalike)
  client.send(Uint8Array.of(1))
  t.equal(await client.next(), lookalike)
  t.strictSame([...await client.next()], [1])
  t.strictSame(seen.refresh.all, [])
})

t.test('refreshes in place, with one event for each new token', async (t) => {
  const { url } = await startApp(t)
  let issued = 0
  const token = () => sign({ sub: 'alice', exp: ++issued === 1 ? Date.now() / 1000 + 3 : nowInSeconds() + 3600 })
  const { client, seen } = startClient(t, `${url}/ws`, { token })
  t.ok((await seen.refresh.next()).expiresIn > 3_000_000)
  client.send('still here')
  t.equal(await client.next(), 'still here')
  t.strictSame([issued, seen.refresh.all.length, seen.close.all], [2, 1, []])
})

t.test('after refresh() with another team, it gets that team\'s messages only', async (t) => {
  const { app, url } = await startApp(t, { claims: { team: 'team' } })
  const user = await startUser(t, `${url}/ws`, { sub: 'alice', team: 'a' })
  user.claims.team = 'b'
  await user.client.refresh()
  for (const team of ['a', 'b']) app.wsAuth.to({ team }).send(team)
  t.equal(await user.client.next(), 'b')
  t.strictSame(user.seen.close.all, [])
})

t.test('hears of a refresh by code on the server', async (t) => {
  const { app, url } = await startApp(t)
  const { seen } = await startUser(t, `${url}/ws`, { sub: 'alice', exp: nowInSeconds() + 3600 })
  const [connection] = app.wsAuth.all().local()
  await connection.refresh(sign({ sub: 'alice' }))
  t.strictSame(await seen.refresh.next(), { expiresIn: null })
})

t.test('a refused refresh leaves the connection up, and another user\'s token stops the client', async (t) => {
  const { url } = await startApp(t)
  const user = await startUser(t, `${url}/ws`, { sub: 'alice' })
  user.claims = { sub: 'alice', exp: nowInSeconds() - 60 }
  await t.rejects(user.client.refresh(), {
    code: 'FST_WS_AUTH_REFRESH_FAILED',
    cause: { status: 401, code: 'FST_WS_AUTH_TOKEN_EXPIRED' }
  })
  t.equal(user.client.state, 'open')

  user.claims = { sub: 'bob' }
  await t.rejects(user.client.refresh(), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  t.matchStrict(user.seen.close.all, [{ code: 4403, reason: 'FST_WS_AUTH_USER_CHANGED', willReconnect: false }])
})

t.test('after its token has expired, it asks for a new one before it reconnects', async (t) => {
  const { app, url } = await startApp(t)
  let cached
  const token = ({ reason }) => reason === 'refused'
    ? sign({ sub: 'alice', jti: 'new' })
    : (cached ??= sign({ sub: 'alice', exp: Date.now() / 1000 + 2 }))
  const { seen } = startClient(t, `${url}/ws`, { token })
  await seen.open.next()
  t.matchStrict(await seen.open.next(), { reason: 'unauthorized' })
  t.strictSame(codesOf(seen.close), [4401])
  t.matchStrict([...app.wsAuth.all().local()], [{ identity: { claims: { jti: 'new' } } }])
})

t.test('tokens that keep being refused end in a final error, and the queue is kept for the next sign-in', async (t) => {
  const { url } = await startApp(t)
  let key = 'another secret'
  const { client, seen } = startClient(t, `${url}/ws`, { token: () => sign({ sub: 'alice' }, { key }) })
  client.send('waiting')
  await t.rejects(client.next(), {
    code: 'FST_WS_AUTH_REFUSED',
    cause: { code: 4401, reason: 'FST_WS_AUTH_TOKEN_INVALID' }
  })
  t.strictSame(codesOf(seen.close), Array(5).fill(4401))
  t.strictSame([seen.open.all, seen.sent.all], [[], []])

  key = secret
  client.reconnect()
  t.equal(await client.next(), 'waiting')
})

t.test('a forbidden user stops at the first try', async (t) => {
  const { url } = await startApp(t, {}, adminRoute)
  const { client, seen } = startClient(t, `${url}/admin`, { token: () => sign({ sub: 'alice' }) })
  await t.rejects(client.next(), { code: 'FST_WS_AUTH_FORBIDDEN' })
  t.strictSame(seen.close.all, [
    { code: 4403, reason: 'FST_WS_AUTH_FORBIDDEN', byClient: false, duration: 0, willReconnect: false }
  ])
})

for (const [limit, code] of [['maxConnectionsPerUser', 4429], ['maxConnections', 1013]]) {
  t.test(`over ${limit} it keeps trying until there is room`, async (t) => {
    const { url } = await startApp(t, { limits: { [limit]: 1 } })
    const first = await startUser(t, `${url}/ws`, { sub: 'alice' })
    const { seen } = startClient(t, `${url}/ws`, { token: () => sign({ sub: 'alice' }) })
    for (let attempt = 0; attempt < 6; attempt++) t.matchStrict(await seen.close.next(), { code, willReconnect: true })
    await first.client.close()
    t.matchStrict(await seen.open.next(), { reason: 'initial' })
  })
}

t.test('notices by the heartbeats that a link has gone silent', async (t) => {
  const { url } = await startApp(t, { heartbeat: { interval: 100, timeout: 700 } })
  const sockets = createFeed()
  const { seen } = await startUser(t, `${url}/ws`, { sub: 'alice' }, {
    WebSocket: (address, protocols) => {
      const socket = new WebSocket(address, protocols)
      sockets.push(socket)
      return socket
    }
  })
  ;(await sockets.next()).pause()
  t.matchStrict(await seen.open.next(), { reason: 'idle' })
})

t.test('a token() that gives null signs in by cookie', async (t) => {
  const app = createApp(t)
  await app.register(cookie)
  await app.register(wsAuth, { jwt: { secret }, tokenFrom: { cookie: 'session' } })
  app.get('/ws', { websocket: true }, (socket, request) => socket.send(request.identity.user))
  const { url } = await listen(app)
  const headers = { cookie: `session=${sign({ sub: 'alice' })}` }
  const { client } = startClient(t, `${url}/ws`, {
    token: () => null,
    WebSocket: (address, protocols) => new WebSocket(address, protocols, { headers })
  })
  t.equal(await client.next(), 'alice')
  await t.rejects(client.refresh(), { code: 'FST_WS_AUTH_REFRESH_FAILED' })
})

t.test('on a route with no policy the link is a plain one', async (t) => {
  const { url } = await startApp(t, {}, (app) => app.get('/public', { websocket: true, policy: false }, echo))
  for (const [token, protocols] of [[() => sign({ sub: 'alice' })], [() => null, 'chat']]) {
    const { client, seen } = startClient(t, `${url}/public`, { token, protocols, shouldReconnect: () => false })
    client.send('hello')
    t.equal(await client.next(), 'hello')
    t.strictSame(seen.open.all, [{ reason: 'initial', protocol: protocols ?? '', expiresIn: null, resumed: false }])
  }
})

t.test('on a route with no policy, an attempt with neither a token nor a subprotocol fails and says why', async (t) => {
  const { url } = await startApp(t, {}, (app) => app.get('/public', { websocket: true, policy: false }, echo))
  const { seen } = startClient(t, `${url}/public`, { token: () => null })
  t.matchStrict(await seen.error.next(), {
    code: 'FST_WS_AUTH_CONNECTION_FAILED',
    cause: { message: /no subprotocol/ }
  })
})

t.test('a file sent in chunks to a handler that is slow to listen, then closed at once, arrives whole', async (t) => {
  const totals = createFeed()
  const { url } = await startApp(t, {}, (app) => app.get('/upload', { websocket: true }, async (socket) => {
    await new Promise(setImmediate)
    let bytes = 0
    socket.on('message', (data) => { bytes += data.length }).on('close', () => totals.push(bytes))
  }))
  const { client } = startClient(t, `${url}/upload`, { token: () => sign({ sub: 'alice' }) })
  for (let chunk = 0; chunk < 128; chunk++) client.send(new Uint8Array(1 << 16))
  await client.close()
  t.equal(await totals.next(), 8 << 20)
})

t.test('after abort(), the next user reads nothing that was sent to the last', async (t) => {
  const { url } = await startApp(t, {}, (app) => app.get('/mail', { websocket: true }, (socket, request) => {
    for (const text of ['first', 'second', 'last']) socket.send(`${text} for ${request.identity.user}`)
  }))
  let sub = 'alice'
  const { client } = startClient(t, `${url}/mail`, { token: () => sign({ sub }), maxUnread: 1 })
  await client.next((data) => data === 'last for alice')
  client.abort()
  await t.rejects(client.next(), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })

  sub = 'bob'
  client.reconnect()
  t.equal(await client.next(), 'first for bob')
})
