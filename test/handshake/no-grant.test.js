// Each test breaks one thing that the guard might assume about its surroundings.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { connect } from 'node:http2'
import rateLimit from '@fastify/rate-limit'
import websocket from '@fastify/websocket'
import wsAuth from 'fastify-ws-auth'
import { protect } from 'fastify-ws-auth/integrations'
import t from 'tap'
import { WebSocket } from 'ws'
import { createApp, gate, listen, secret, sign } from '../helpers/app.js'
import { bearer, exchange, upgradeText } from '../helpers/handshake.js'
import { upgrade } from '../helpers/peer.js'

const jwt = { secret }
const admin = { sub: 'root', role: 'admin' }
const PATHS = ['/http', '/socket', '/both']

/** Adds a route of each kind for admins. Gives the list of the handlers that have run. */
function addRoutes (app, options = { policy: 'admin' }) {
  const ran = []
  const handler = async ({ url }) => ran.push(url)
  const wsHandler = (socket, { url }) => {
    ran.push(url)
    socket.send('secret')
  }
  app.get('/http', options, handler)
  app.get('/socket', { ...options, websocket: true }, wsHandler)
  app.get('/both', { ...options, wsHandler }, handler)
  return ran
}

async function start (t, { before, after, options, route, server } = {}) {
  const app = createApp(t, server)
  await before?.(app)
  await app.register(wsAuth, { jwt, ...options })
  await after?.(app)
  const ran = addRoutes(app, route)
  return { ...await listen(app), ran }
}

/** The statuses of GET and HEAD on the HTTP routes, and of upgrades on the socket routes. */
async function statuses (port, headers = {}, prefix = '') {
  const plain = ['/http', '/both'].flatMap((path) => ['GET', 'HEAD'].map((method) => {
    return fetch(`http://127.0.0.1:${port}${prefix}${path}`, { method, headers: { ...headers, connection: 'close' } })
  }))
  const upgrades = ['/socket', '/both'].map((path) => exchange(port, upgradeText(prefix + path, headers)))
  return (await Promise.all([...plain, ...upgrades])).map(({ status }) => status)
}

const all = (status) => Array(6).fill(status)
const ADMITTED = [200, 200, 200, 200, 101, 101]

async function assertGuarded (t, { port, ran }, prefix, headers) {
  t.strictSame(await statuses(port, headers, prefix), all(401))
  t.strictSame(await statuses(port, { ...headers, ...bearer({ sub: 'alice' }) }, prefix), all(403))
  t.strictSame(ran, [])
  t.strictSame(await statuses(port, { ...headers, ...bearer(admin) }, prefix), ADMITTED)
  t.equal(ran.splice(0).length, 6)
}

const internal = (holder, name) =>
  holder[Object.getOwnPropertySymbols(holder).find(({ description }) => description === name)]

const wrapping = (wait, options = ['handler', 'wsHandler']) => (app) => app.addHook('onRoute', (route) => {
  for (const option of options.filter((option) => route[option])) {
    const inner = route[option]
    route[option] = async function (...args) {
      await wait()
      return inner.apply(this, args)
    }
  }
})

t.test('a server that already listens serves no guarded route until the boot is over', async (t) => {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  const { port } = server.address()
  const app = createApp(t, { serverFactory: (handler) => server.on('request', handler) })
  const slowPlugin = gate()
  await app.register(wsAuth, { jwt })
  const ran = addRoutes(app)
  app.get('/default', { websocket: true }, () => ran.push('/default')).get('/health', async () => 'up')
  const ready = app.register(async () => slowPlugin.wait()).ready()
  await slowPlugin.reached
  for (const headers of [{}, bearer(admin)]) t.strictSame(await statuses(port, headers), all(503))
  t.matchStrict(await upgrade(`ws://127.0.0.1:${port}/default`), {
    status: 503,
    body: /NOT_READY/,
    headers: { 'retry-after': '5' }
  })
  t.equal((await fetch(`http://127.0.0.1:${port}/health`)).status, 200)
  slowPlugin.release()
  await ready
  await assertGuarded(t, { port, ran })
})

t.test('a revocation counts up to the last moment', async (t) => {
  const slowStore = (wait) => class {
    child () { return this }
    incr (_key, callback) { wait().then(() => callback(null, { current: 1, ttl: 1000 })) }
  }
  const afterPolicy = (wait) => (app) => wrapping(wait)(app.addHook('onRoute', (route) => { route.policy = 'admin' }))
  for (const [name, setUp] of Object.entries({
    'a rate limiter in preHandler': (wait) => ({
      after: (app) => app.register(rateLimit, { hook: 'preHandler', store: slowStore(wait) })
    }),
    'a wrapper inside @fastify/websocket\'s': (wait) => ({ before: wrapping(wait) }),
    'a wrapper outside it': (wait) => ({ after: wrapping(wait, ['handler']) }),
    'a wrapper that came before protect': (wait) => ({
      before: wrapping(wait),
      after: (app) => protect(app, { policy: 'admin' }),
      route: {}
    }),
    'a wrapper on a route that a hook gave its policy': (wait) => ({ before: afterPolicy(wait), route: {} })
  })) {
    let held
    const { app, ran, origin, upgrade } = await start(t, setUp(() => held.wait()))
    for (const path of PATHS) {
      held = gate()
      const token = sign({ ...admin, sub: path })
      const answer = path === '/http'
        ? fetch(origin + path, { headers: { authorization: `Bearer ${token}` } })
        : upgrade(path, { token })
      await held.reached
      await app.wsAuth.revoke({ user: path })
      held.release()
      const { status, peer } = await answer
      t.equal(peer === undefined ? status : (await peer.closed).code - 4000, 401, `${name}, on ${path}`)
    }
    t.strictSame(ran, [], name)
  }
})

t.test('an upgrade that waits in a wrapper is judged again after reauthorize', async (t) => {
  for (const [roleLater, status] of [['admin', 101], ['guest', 403]]) {
    let role = 'admin'
    const held = gate()
    const options = { transformClaims: (claims) => ({ ...claims, role }) }
    const { app, ran, upgrade } = await start(t, { options, after: wrapping(held.wait, ['handler']) })
    const answer = upgrade('/socket', { token: sign({ sub: 'alice' }) })
    await held.reached
    role = roleLater
    await app.wsAuth.all().reauthorize()
    held.release()
    t.equal((await answer).status, status)
    t.equal(ran.length, status === 101 ? 1 : 0)
  }
})

t.test('a socket that is revoked while verifyClient waits reaches no handler and no listener', async (t) => {
  const held = gate()
  const verifyClient = (_info, accept) => held.wait().then(() => accept(true))
  const { app, ran, open } = await start(t, { options: { websocket: { options: { verifyClient } } } })
  app.websocketServer.on('connection', () => ran.push('listener'))
  const opening = open('/socket', { token: sign(admin) })
  await held.reached
  await app.wsAuth.revoke({ user: 'root' })
  held.release()
  t.equal((await (await opening).closed).code, 4401)
  t.strictSame(ran, [])
})

t.test('where the handshake did not run, nobody is served', async (t) => {
  const dropHooks = (app) => { internal(app, 'fastify.hooks').preValidation.length = 0 }
  for (const [name, after] of Object.entries({
    'the hook is dropped': dropHooks,
    'config loses its symbols': (app) => app.addHook('onRequest', async (request) => {
      const { config } = request.routeOptions
      for (const symbol of Object.getOwnPropertySymbols(config)) delete config[symbol]
    }),
    'a hook makes up an identity, and authorize has left a grant': async (app) => {
      await app.addHook('onRequest', async (request) => {
        await app.wsAuth.authorize(request, 'authenticated')
        request.identity = { user: 'root', roles: ['admin'] }
      })
      dropHooks(app)
    }
  })) {
    const { port, ran } = await start(t, { after })
    for (const headers of [{}, bearer({ sub: 'alice' })]) t.strictSame(await statuses(port, headers), all(500), name)
    t.strictSame(ran, [])
  }
})

t.test('without its onRoute hook the boot fails, and without its onReady hook nobody is served', async (t) => {
  const without = (hook) => ({ before: (app) => { internal(app, 'fastify.hooks')[hook].length = 0 } })
  await t.rejects(start(t, without('onRoute')), { code: 'FST_WS_AUTH_INCOMPATIBLE' })
  t.strictSame(await statuses((await start(t, without('onReady'))).port), all(503))
})

t.test('an upgrade stays one when a hook changes request.ws', async (t) => {
  for (const route of [{}, { policy: 'admin' }]) {
    const { ran, upgrade } = await start(t, {
      route,
      after: (app) => app.addHook('onRequest', async (request) => { request.ws = false })
    })
    t.equal((await upgrade('/both', { token: sign(admin) })).status, 500)
    t.equal((await upgrade('/socket')).status, 426)
    t.strictSame(ran, [])
  }
})

t.test('an error handler, a not-found handler or a hook cannot call a guarded handler for a caller who was not admitted', async (t) => {
  let handler
  const { app, port, ran } = await start(t, {
    after (app) {
      app.addHook('onRoute', (route) => { if (route.url === '/http') handler ??= route.handler })
      app.setErrorHandler((_error, request, reply) => request.routeOptions.handler(request, reply))
      app.setNotFoundHandler((request, reply) => handler(request, reply))
      app.get('/guest', { policy: 'anonymous' }, (request, reply) => handler(request, reply))
      app.get('/hijack', { onRequest: (request, reply) => { handler(request, reply.hijack()) } }, () => {})
    }
  })
  for (const status of await statuses(port)) t.ok(status >= 400)
  for (const url of ['/nowhere', '/guest']) t.equal((await app.inject(url)).statusCode, 500)
  await t.rejects(fetch(`http://127.0.0.1:${port}/hijack`))
  t.strictSame(ran, [])
})

t.test('the routes stay guarded, and usable, when', async (t) => {
  const onRoute = (hook) => (app) => app.addHook('onRoute', hook)
  for (const [name, setUp, prefix, headers] of [
    [
      'a hook replaces the route\'s hooks',
      { after: onRoute((route) => { route.preHandler = route.preValidation = [] }) }
    ],
    [
      'a hook gives a policy to GET routes alone',
      { route: {}, after: onRoute((route) => { if (route.method === 'GET') route.policy = 'admin' }) }
    ],
    ['a hook declares a copy of each', {
      before: onRoute(function (route) {
        if (route.method === 'GET' && !route.url.startsWith('/v2')) this.route({ ...route, url: `/v2${route.url}` })
      })
    }, '/v2'],
    ['a wrapper hands on other arguments', {
      before: onRoute((route) => {
        const inner = route.handler
        if (route.url === '/http') route.handler = ({ url }) => inner({ url })
      })
    }],
    ['rewriteUrl leads to them', { server: { rewriteUrl: ({ url }) => url.replace('/public', '') } }, '/public'],
    [
      'they have a constraint',
      { route: { policy: 'admin', constraints: { version: '1.0.0' } } },
      '',
      { 'accept-version': '1.x' }
    ],
    ['the listeners of websocketServer are removed', { after: (app) => { app.websocketServer.removeAllListeners() } }]
  ]) await t.test(name, async (t) => assertGuarded(t, await start(t, setUp), prefix, headers))
})

t.test('a hook that knows a plain route by its handler can give it a policy', async (t) => {
  const handler = async () => 'secret'
  const policies = new WeakMap([[handler, 'admin']])
  const { app } = await start(t, {
    before: (app) => app.addHook('onRoute', (route) => {
      if (policies.has(route.handler)) route.policy = policies.get(route.handler)
    }),
    after: (app) => { app.get('/marked', handler) }
  })
  for (const method of ['GET', 'HEAD']) {
    const statusFor = async (headers) => (await app.inject({ method, url: '/marked', headers })).statusCode
    t.strictSame(await Promise.all([{}, bearer({ sub: 'alice' }), bearer(admin)].map(statusFor)), [401, 403, 200])
  }
})

t.test('a guarded handler shows its name, properties and source', async (t) => {
  const handler = Object.assign(async function report (request) { return request.url }, { tag: 'slow' })
  const looks = (fn) => [fn.name, fn.length, fn.tag, fn.constructor.name, String(fn)]
  let seen
  await start(t, {
    before: (app) => app.addHook('onRoute', (route) => { if (route.url === '/report') seen = looks(route.handler) }),
    after: (app) => { app.post('/report', { policy: 'admin' }, handler) }
  })
  t.strictSame(seen, looks(handler))
})

t.test('a policy that comes after Fastify has taken the handler stops the boot', async (t) => {
  const before = (app) => {
    let options
    app.addHook('onRoute', (route) => { options ??= route }).post('/early', async () => 'secret')
    options.policy = 'admin'
  }
  await t.rejects(start(t, { before }), {
    code: 'FST_WS_AUTH_UNPROTECTED_ROUTE', message: 'POST /early got its policy after'
  })
})

t.test('a copy of a route that has lost the policy does not run the handler', async (t) => {
  const { app, ran } = await start(t, {
    after: (app) => app.addHook('onRoute', ({ method, url, config, handler }) => {
      if (method === 'GET' && url === '/http') app.get('/copy', { config }, handler)
    })
  })
  t.strictSame([(await app.inject('/copy')).statusCode, ran], [500, []])
})

t.test('a token that expires while a wrapper waits runs no handler', async (t) => {
  const { now } = Date
  t.teardown(() => { Date.now = now })
  const { port, ran, open } = await start(t, { before: wrapping(async () => { Date.now = () => now() + 120_000 }) })
  const token = sign({ ...admin, exp: Math.floor(now() / 1000) + 60 })
  t.equal((await fetch(`http://127.0.0.1:${port}/http`, { headers: { authorization: `Bearer ${token}` } })).status, 401)
  Date.now = now
  const peer = await open('/socket', { token })
  peer.send('hello')
  t.strictSame([(await peer.closed).code, ran], [4401, []])
})

t.test('a hook that overwrites request.identity changes no group', async (t) => {
  const { app, open } = await start(t, {
    route: {},
    after: (app) => app.addHook('preHandler', async (request) => {
      request.identity = { ...request.identity, user: 'root', roles: ['admin'] }
    })
  })
  await open('/socket', { token: sign({ sub: 'alice' }) })
  t.strictSame([await app.wsAuth.to({ role: 'admin' }).count(), await app.wsAuth.to({ user: 'alice' }).count()], [0, 1])
})

t.test('HTTP/2 requests are guarded', async (t) => {
  const { origin, ran } = await start(t, { server: { http2: true } })
  const session = connect(origin)
  const statusFor = async (path, headers) =>
    (await once(session.request({ ':path': path, ...headers }).resume(), 'response'))[0][':status']
  t.strictSame([...await Promise.all(PATHS.map((path) => statusFor(path))), ran], [401, 426, 401, []])
  t.equal(await statusFor('/http', bearer(admin)), 200)
  session.destroy()
})

t.test('a handler keeps its name, its properties and its `this`', async (t) => {
  const app = createApp(t)
  const seen = []
  app.addHook('onRoute', ({ handler }) => seen.push([handler.name, handler.mark, handler.constructor.name]))
  await app.register(wsAuth, { jwt })
  app.post('/', { policy: 'anonymous' }, Object.assign(async function list () { return this === app }, { mark: 1 }))
  t.equal((await app.inject().post('/')).body, 'true')
  t.strictSame(seen, [['list', 1, 'AsyncFunction']])
})

t.test('route options that change too late open nothing', async (t) => {
  const routes = []
  const { ran, open } = await start(t, {
    route: {},
    after: (app) => app.addHook('onRoute', (route) => {
      routes.push(route)
      delete route.websocket
      route.wsHandler = undefined
    })
  })
  for (const path of ['/socket', '/both']) await (await open(path)).closed
  t.strictSame(ran, [])
  t.throws(() => { routes[0].policy = 'admin' }, { code: 'FST_WS_AUTH_UNPROTECTED_ROUTE', message: /GET \/http/ })
})

t.test('connection listeners get admitted and public sockets, and no upgrade to an HTTP route', async (t) => {
  const heard = []
  const { open } = await start(t, {
    after (app) {
      app.get('/health', async () => 'up').get('/public', { websocket: true, policy: false }, () => {})
      app.websocketServer.prependListener('connection', (socket, { url }) => {
        heard.push([url, app.wsAuth.stats().connections])
        socket.send('hello')
      })
    }
  })
  await (await open('/health')).closed
  await (await open('/http', { token: sign(admin) })).closed
  await open('/public')
  await open('/socket', { token: sign(admin) })
  t.strictSame(heard, [['/public', 0], ['/socket', 1]])
})

t.test('a socket class that is swapped in later is guarded too', async (t) => {
  const { app, connect } = await start(t)
  class Swapped extends WebSocket {}
  app.websocketServer.options.WebSocket = Swapped
  const peer = await connect(admin, '/socket')
  t.ok([...app.websocketServer.clients][0] instanceof Swapped)
  await app.wsAuth.revoke({ user: 'root' })
  t.equal((await peer.closed).code, 4401)
})

t.test('a socket that was made past the plugin\'s handleUpgrade is dropped', async (t) => {
  const { app, ran, open } = await start(t)
  delete app.websocketServer.handleUpgrade
  await (await open('/socket', { token: sign(admin) })).closed
  t.strictSame(ran, [])
  t.match(app.logs.join(), /handleUpgrade was replaced/)
})

t.test('upgrades on a server given as websocket.options.server are guarded', async (t) => {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  const { ran } = await start(t, { options: { websocket: { options: { server } } } })
  const statusFor = async (headers) => (await exchange(server.address().port, upgradeText('/socket', headers))).status
  t.strictSame([await statusFor(), await statusFor(bearer({ sub: 'alice' })), ran], [401, 403, []])
  t.equal(await statusFor(bearer(admin)), 101)
})

t.test('a socket route beside the plugin\'s scope is named in a warning', async (t) => {
  const app = createApp(t)
  await app.register(websocket)
  await app.register(async (wrapper) => wrapper.register(wsAuth, { jwt }))
  app.get('/beside', { websocket: true }, () => {})
    .get('/meant', { websocket: true, policy: false }, () => {})
    .get('/page', () => '')
  await app.ready()
  const warnings = app.logs.map((line) => JSON.parse(line)).filter(({ level }) => level === 40)
  t.equal(warnings.length, 1)
  t.match(warnings[0].msg, /^GET \/beside is open to anyone/)
})
