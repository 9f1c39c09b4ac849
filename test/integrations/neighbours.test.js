// The proxy, cookie sessions, and other listeners on the same server.
import { on, once } from 'node:events'
import { createServer } from 'node:http'
import cookie from '@fastify/cookie'
import proxy from '@fastify/http-proxy'
import secureSession from '@fastify/secure-session'
import session from '@fastify/session'
import wsAuth from 'fastify-ws-auth'
import { graphqlWs, protect } from 'fastify-ws-auth/integrations'
import olderProxy from 'http-proxy-11.6.3'
import t from 'tap'
import { WebSocketServer } from 'ws'
import { createApp, echo, gate, listen, secret, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { logLines, rawSocket, sendIdentity, upgradeText } from '../helpers/handshake.js'
import { Peer } from '../helpers/peer.js'
import { LIFETIME, runSample, startRecipe, tokenFor } from './recipes.js'

const warnings = (app) => logLines(app).filter(({ level }) => level >= 40).map(({ code, msg }) => code ?? msg)

/** `next()` gives the upstream's side of its next socket. */
async function startUpstream (t, options) {
  const server = createServer((request, response) => response.setHeader('connection', 'close').end('from upstream'))
  const sockets = new WebSocketServer({ server, ...options })
  const peers = new Map()
  sockets.on('connection', (socket, request) => peers.set(socket, Object.assign(new Peer(socket), { request })))
  const arrivals = on(sockets, 'connection')
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    for (const socket of sockets.clients) socket.terminate()
    server.close()
  })
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    peers,
    next: async () => peers.get((await arrivals.next()).value[0])
  }
}

async function startProxy (t, { version = proxy, ...options } = {}) {
  const load = (name) => name === '@fastify/http-proxy' ? { default: version } : import(name)
  const upstream = await startUpstream(t)
  const server = await startRecipe(t, (app) => {
    app.get('/ws', { websocket: true }, echo)
    app.post('/ticket', { policy: 'member' }, (request) => app.wsAuth.createTicket(request))
    return runSample('A proxy', 0, { app, load, process: { env: { UPSTREAM: upstream.url } } })
  }, options)
  return { ...server, upstream }
}

for (const [name, options] of Object.entries({
  'when the checks do not wait': {},
  'when the checks wait': { waits: true },
  'in version 11.6.3': { version: olderProxy }
})) {
  t.test(`a proxy is guarded by every carrier, ${name}`, async (t) => {
    const { app, open, upgrade, upstream } = await startProxy(t, options)
    const [token, wrongRole] = [tokenFor(), tokenFor({ roles: [] })]
    t.equal((await upgrade('/feed/a')).status, 401)
    t.equal((await upgrade('/feed/a', { token: 'junk' })).status, 401)
    t.equal((await upgrade('/feed', { token: wrongRole })).status, 403)
    t.equal(upstream.peers.size, 0)
    const headers = { authorization: `Bearer ${token}` }
    for (const method of ['GET', 'POST', 'HEAD']) {
      t.equal((await app.inject({ method, url: '/feed/a' })).statusCode, 401)
      t.equal(
        (await app.inject({ method, url: '/feed/a', headers: { authorization: `Bearer ${wrongRole}` } })).statusCode,
        403
      )
    }
    t.equal((await app.inject({ url: '/feed/a', headers })).body, 'from upstream')

    const { body: ticket } = await app.inject({ method: 'POST', url: '/ticket', headers })
    const carriers = [
      ['', { token }],
      ['', { protocols: [`bearer.${token}`] }],
      ['', { protocols: [token, 'chat'] }],
      [`?access_token=${token}`],
      [`?ws_ticket=${ticket}`]
    ]
    for (const [query, options] of carriers) {
      const near = await open(`/feed/a${query}`, options)
      near.send('up')
      const far = await upstream.next()
      t.equal(await far.next(), 'up')
      await app.wsAuth.all().publish('a raw send')
      far.send('down')
      t.equal(await near.next(), 'down')
      t.equal(far.request.headers['x-user'], 'alice')
      t.equal(far.socket.protocol, options?.protocols?.[1] ?? '')
      t.notMatch(JSON.stringify([far.request.url, far.request.headers]), new RegExp(`${token}|${ticket}`))
    }
    t.equal(await app.wsAuth.to({ user: 'alice' }).count(), carriers.length)
    t.equal((await upgrade('/ws', { token })).status, 101)
  })
}

const endings = {
  'token expired': ({ clock }) => clock.tick(LIFETIME * 1000),
  'token revoked': ({ app }) => app.wsAuth.revoke({ user: 'alice' })
}

for (const [reason, end] of Object.entries(endings)) {
  t.test(`nothing passes a proxy in either direction after "${reason}"`, async (t) => {
    const server = await startProxy(t)
    const near = await server.open('/feed', { token: tokenFor() })
    const far = await server.upstream.next()
    far.send('before')
    t.equal(await near.next(), 'before')

    // This client reads no close, and goes on talking.
    near.socket.pause()
    await end(server)
    await Promise.all([near, far].map(({ socket }) => new Promise((resolve) => socket.send('after', resolve))))
    near.socket.resume()
    t.strictSame([await near.closed, await far.closed], [{ code: 4401, reason }, { code: 4401, reason }])
    t.strictSame([await near.drain(), await far.drain()], [[], []])

    server.clock.tick(1000)
    t.equal((await server.upgrade('/feed', { token: tokenFor() })).status, 101, 'a new token works')
  })
}

t.test('a proxy that does not show its server, as before 11.2, stops the boot', async (t) => {
  const version = (scope, options) => olderProxy(Object.assign(scope, {
    decorateReply (name, value) {
      return name === 'wsProxy' ? this : Object.getPrototypeOf(scope).decorateReply.call(this, name, value)
    }
  }), options)
  await t.rejects(startProxy(t, { version }), {
    code: 'FST_WS_AUTH_INCOMPATIBLE', message: /http-proxy .* 11\.2\.0 or later/
  })
})

t.test('a client may reset during its handshake, though an older @fastify/websocket does not listen for that', async (t) => {
  const held = gate()
  let transport
  const { app, port, upgrade } = await startApp(t, { transformClaims: (claims) => held.wait().then(() => claims) })
  app.server.prependOnceListener('upgrade', (request, socket) => {
    transport = socket
    socket.on = function (event, listener) {
      return listener.name === 'onUpgradeSocketError' ? this : this.addListener(event, listener)
    }
  })
  const token = tokenFor()
  const socket = await rawSocket(port)
  socket.write(upgradeText('/ws', { authorization: `Bearer ${token}` }))
  await held.reached
  socket.resetAndDestroy()
  await new Promise((resolve) => transport.once('close', resolve))
  held.release()
  t.equal((await upgrade('/ws', { token })).status, 101)
})

t.test('a proxy keeps its own options, and takes a protocol and limits', async (t) => {
  const upstream = await startUpstream(t)
  const {
    app, open, upgrade
  } = await startApp(t, { tokenFrom: { cookie: 'jwt' } }, (app) => app.register(async (scope) => {
    protect(scope, { policy: 'member', protocol: graphqlWs, limits: { maxMessagesPerSecond: 50 } })
    const wsServerOptions = {
      maxPayload: 1000,
      verifyClient: ({ req }, next) => setImmediate(next, req.url !== '/banned')
    }
    await scope.register(proxy, { upstream: upstream.url, websocket: true, wsServerOptions })
  }))
  const token = tokenFor({ exp: undefined })
  const first = JSON.stringify({ type: 'connection_init', payload: { token } })
  const near = await open('/graphql')
  for (const message of [first, 'second']) near.send(message)
  t.strictSame(await (await upstream.next()).take(2), [first, 'second'])
  near.send('x'.repeat(1001))
  t.equal((await near.closed).code, 1009)

  const refused = await open('/graphql')
  refused.send('{}')
  t.strictSame(await refused.closed, { code: 4403, reason: 'FST_WS_AUTH_TOKEN_MISSING' })
  for (const options of [{ token }, {}]) t.equal((await upgrade('/banned', options)).status, 401)
  t.equal(upstream.peers.size, 1)

  const byCookie = await open('/graphql', { headers: { cookie: `jwt=${token}` } })
  await upstream.next()
  const own = await open('/ws', { token })
  own.send('a route under the proxy\'s prefix')
  t.matchStrict(await own.next(), 'prefix')
  t.strictSame(warnings(app), [])
  await app.close()
  t.equal((await byCookie.closed).code, 1001)
})

t.test('a proxy that is not under protect gets a warning, and a policy from onRoute holds for life', async (t) => {
  const upstream = await startUpstream(t)
  const { app, open } = await startApp(t, {}, async (app) => {
    await app.register(proxy, { upstream: upstream.url, prefix: '/http' })
    await app.register(proxy, { upstream: upstream.url, prefix: '/open', websocket: true, preHandler: async () => {} })
    app.addHook('onRoute', (route) => { route.policy = 'member' })
    await app.register(proxy, { upstream: upstream.url, prefix: '/hooked', websocket: true })
  })
  t.strictSame(warnings(app), ['FST_WS_AUTH_OTHER_LISTENER', 'FST_WS_AUTH_OTHER_LISTENER'])
  ;(await open('/open')).send('anyone')
  t.equal(await (await upstream.next()).next(), 'anyone')
  const near = await open('/hooked', { token: tokenFor({ exp: undefined }) })
  await upstream.next()
  await app.wsAuth.revoke({ user: 'alice' })
  t.equal((await near.closed).code, 4401)
})

t.test('an upstream that answers only after a revocation is closed too', async (t) => {
  const held = gate()
  const upstream = await startUpstream(t, { verifyClient: (info, next) => held.wait().then(() => next(true)) })
  const closed = gate()
  let connects = 0
  const { app, open } = await startApp(t, {}, (app) => app.register(async (scope) => {
    protect(scope, { policy: 'member' })
    await scope.register(proxy, { upstream: upstream.url, websocket: true, wsHooks: { onConnect: () => connects++ } })
  }))
  const near = await open('/feed', { token: tokenFor({ exp: undefined }) })
  near.send('in time')
  await Promise.all([near.drain(), held.reached])
  app.wsAuth.all().local()[0].socket.on('close', closed.release)
  await app.wsAuth.revoke({ user: 'alice' })
  await closed.wait()
  held.release()
  const far = await upstream.next()
  t.strictSame([(await far.closed).code, await far.drain(), connects], [1001, ['in time'], 1])
})

t.test('a proxy may be registered before the plugin', async (t) => {
  const upstream = await startUpstream(t)
  const app = createApp(t)
  await app.register(async (scope) => {
    protect(scope, { policy: 'member' })
    await scope.register(proxy, { upstream: upstream.url, websocket: true })
  })
  await app.register(wsAuth, { jwt: { secret } })
  const { open, upgrade } = await listen(app)
  t.equal((await upgrade('/')).status, 401)
  const near = await open('/', { token: tokenFor({ exp: undefined }) })
  await upstream.next()
  await app.wsAuth.revoke({ user: 'alice' })
  t.equal((await near.closed).code, 4401)
})

const sessionPlugins = {
  '@fastify/session': (app) => app.register(cookie).register(session, { secret, cookie: { secure: false } }),
  '@fastify/secure-session': (app) => app.register(secureSession, { key: Buffer.alloc(32, 7) })
}

for (const [name, register] of Object.entries(sessionPlugins)) {
  t.test(`${name}: a logout closes the socket, and the next sign-in works`, async (t) => {
    const clock = fakeClock(t)
    const app = createApp(t)
    await register(app)
    await runSample('Cookie sessions', 0, { app, checkPassword: async (user) => user })
    app.get('/ws', { websocket: true, policy: 'member' }, sendIdentity)
    app.get('/me', { policy: 'member' }, async (request) => request.identity.user)
    const { open, upgrade } = await listen(app)

    async function signIn (roles = ['member'], headers = {}) {
      const { cookies: [{ name, value }] } = await app.inject({
        method: 'POST',
        url: '/login',
        body: { id: 'alice', roles },
        headers
      })
      return { headers: { cookie: `${name}=${encodeURIComponent(value)}` } }
    }
    const statuses = async (options) => [
      (await upgrade('/ws', options)).status,
      (await app.inject({ url: '/me', ...options })).statusCode
    ]

    t.strictSame(await statuses(), [401, 401])
    t.strictSame(await statuses(await signIn(['guest'])), [403, 403])
    const [laptop, phone] = [await signIn(), await signIn()]
    t.equal((await upgrade('/ws', { ...laptop, origin: 'https://other.example' })).status, 403)
    const [onLaptop, onPhone] = [await open('/ws', laptop), await open('/ws', phone)]
    t.matchStrict(JSON.parse(await onLaptop.next()), { user: 'alice', scheme: 'session' })

    await app.inject({ method: 'POST', url: '/logout', ...laptop })
    t.strictSame(await onLaptop.closed, { code: 4401, reason: 'token revoked' })
    t.strictSame(await statuses(laptop), [401, 401], 'a copy of the old cookie is worthless')
    t.equal(await app.wsAuth.all().count(), 1, 'the other device stays')
    t.strictSame(await statuses(await signIn()), [101, 200])

    const again = await signIn(['member'], phone.headers)
    t.equal((await onPhone.closed).code, 4401, 'a new sign-in ends the one that it replaces')
    const revoked = await open('/ws', again)
    await app.wsAuth.revoke({ user: 'alice' })
    t.equal((await revoked.closed).code, 4401)
    t.strictSame(await statuses(again), [401, 401])

    clock.tick(1000)
    const next = await open('/ws', await signIn())
    clock.setSystemTime(Date.now() + 8 * 60 * 60 * 1000)
    next.send('late')
    t.strictSame(await next.closed, { code: 4401, reason: 'token expired' })
  })
}

/** Listens as Vite does, and answers only the upgrades for `/`. */
function addDevServer (t, app, listen) {
  const server = new WebSocketServer({ noServer: true })
  t.teardown(() => server.close())
  app.server[listen]('upgrade', (request, transport, head) => {
    if (request.url === '/') server.handleUpgrade(request, transport, head, echo)
  })
}

for (const order of ['on', 'prependListener']) {
  t.test(`passUpgrades leaves upgrades to a listener that was added with ${order}`, async (t) => {
    const clock = fakeClock(t)
    const { app, open, upgrade } = await startApp(t, {}, async (app) => {
      addDevServer(t, app, order)
      await runSample('Another upgrade listener', 0, { app })
    })
    t.strictSame(warnings(app), [])
    const theirs = await open('/', { protocols: ['vite-hmr'] })
    t.equal((await upgrade('/ws')).status, 401)

    const arrived = once(app.server, 'upgrade')
    const unwanted = t.rejects(
      upgrade('/ws', { protocols: ['vite-hmr'] }),
      /hang up/,
      'a guarded route does not open that way'
    )
    await arrived
    clock.tick(10_000)
    await unwanted
    theirs.send('still here')
    t.equal(await theirs.next(), 'still here')
    theirs.socket.terminate()
  })
}

t.test('another listener gets a warning at boot', async (t) => {
  const { app } = await startApp(t, {}, (app) => addDevServer(t, app, 'on'))
  t.strictSame(warnings(app), ['FST_WS_AUTH_OTHER_LISTENER'])
})

t.test('so does a listener that takes the place of that of @fastify/websocket', async (t) => {
  const { app } = await startApp(t, {}, (app) => {
    app.server.removeAllListeners('upgrade')
    addDevServer(t, app, 'on')
  })
  t.strictSame(warnings(app), ['FST_WS_AUTH_OTHER_LISTENER'])
})
