import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import websocket from '@fastify/websocket'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, echo, listen, secret, sign } from '../helpers/app.js'
import { bearer, sendIdentity, startProbedApp, withProbes } from '../helpers/handshake.js'

const jwt = { secret }
const token = sign({ sub: 'alice' })
const ok = async () => 'ok'
const unprotected = (message) => ({ code: 'FST_WS_AUTH_UNPROTECTED_ROUTE', message })

/** The statuses for nobody, a member and an admin. */
function statusesOf (app, url, method) {
  const callers = [{}, bearer({ sub: 'alice' }), bearer({ sub: 'bob', role: 'admin' })]
  return Promise.all(callers.map(async (headers) => (await app.inject({ url, method, headers })).statusCode))
}

t.test('a named policy guards HTTP, HEAD and the socket; the default policy only the socket', async (t) => {
  const { app, who } = await startProbedApp(t, {}, (app) => {
    app.get('/named', { policy: 'admin', wsHandler: sendIdentity }, ok)
    app.get('/default', { wsHandler: sendIdentity }, async ({ identity }) => ({ identity }))
  })
  for (const method of ['GET', 'HEAD']) t.strictSame(await statusesOf(app, '/named', method), [401, 403, 200])
  t.equal(await who({ token }, '/named'), '403 FORBIDDEN')
  t.equal(await who({}, '/default'), '401 TOKEN_MISSING')
  t.strictSame((await app.inject({ url: '/default', headers: bearer({ sub: 'alice' }) })).json(), { identity: null })
})

t.test('policy: false and defaultPolicy: false leave a route unchecked and untracked', async (t) => {
  for (const [options, route] of [[{}, { policy: false }], [{ defaultPolicy: false }, {}]]) {
    const { app, open } = await startProbedApp(t, options, (app) =>
      app.get('/open', { websocket: true, ...route }, echo)
    )
    await open('/open', { token: 'nonsense' })
    t.equal(await app.wsAuth.all().count(), 0)
  }
})

t.test('a route is known by its declared URL, prefix included', async (t) => {
  const { app, open } = await startProbedApp(t, {}, (app) => app.register(async (scope) => {
    for (const url of ['/', '/:id']) scope.get(url, { websocket: true }, echo)
  }, { prefix: '/chat' }))
  for (const path of ['/chat', '/chat/', '/chat/7']) await open(path, { token })
  t.strictSame((await app.wsAuth.all().list()).map(({ route }) => route).sort(), ['/chat', '/chat', '/chat/:id'])
})

t.test('the route\'s hooks see the identity, and its schema does not see the token', async (t) => {
  const seen = []
  const { upgrade } = await startProbedApp(t, {}, (app) => app.get('/typed', {
    websocket: true,
    schema: { querystring: { type: 'object', properties: { n: { type: 'integer' } }, additionalProperties: false } },
    preValidation: async ({ identity }) => { seen.push(identity.user) }
  }, (socket, { query }) => socket.send(JSON.stringify(query))), {
    ajv: { customOptions: { removeAdditional: false } }
  })
  t.equal(await (await upgrade(`/typed?n=1&access_token=${token}`)).peer.next(), '{"n":1}')
  t.equal((await upgrade('/typed?n=x', { token })).status, 400)
  t.equal((await upgrade('/typed?n=x')).status, 401)
  t.strictSame(seen, ['alice', 'alice'])
})

t.test('an onRoute hook may give a route its policy or its socket handler', async (t) => {
  const app = createApp(t)
  app.addHook('onRoute', (route) => {
    Object.assign(route, route.url === '/http' ? { policy: 'admin' } : { wsHandler: echo })
  })
  await app.register(wsAuth, { jwt })
  app.get('/http', ok).get('/socket', ok)
  t.strictSame(await statusesOf(app, '/http'), [401, 403, 200])
  await t.rejects(app.injectWS('/socket'), /401/)
  t.equal((await app.injectWS('/socket', { headers: bearer({ sub: 'alice' }) })).readyState, 1)
})

t.test('the app\'s own @fastify/websocket keeps its handleProtocols and its public routes', async (t) => {
  const app = createApp(t)
  await app.register(websocket, { options: { handleProtocols: (offered) => [...offered].at(-1) } })
  app.get('/public', { websocket: true, policy: false }, echo).get('/earlier', { websocket: true }, echo)
  await app.register(wsAuth, { jwt })
  const { open, upgrade } = await listen(app)
  t.equal((await open('/public', { protocols: ['a', 'b'] })).socket.protocol, 'b')
  t.equal((await open('/earlier', { protocols: ['a', 'b', token] })).socket.protocol, 'b')
  t.equal((await upgrade('/earlier')).status, 401)
})

t.test('each scope is guarded by its nearest registration alone', async (t) => {
  const app = createApp(t)
  await app.register(websocket)
  await app.register(async (scope) => {
    await scope.register(wsAuth, { jwt })
    scope.get('/inner', { websocket: true }, sendIdentity)
  })
  await app.register(wsAuth, { schemes: { key: ({ headers }) => headers.key && { sub: 'robot' } } })
  app.get('/outer', { websocket: true }, sendIdentity)
  const { who } = withProbes(await listen(app))
  t.equal(await who({ token }, '/inner'), 'alice')
  t.equal(await who({ headers: { key: 'k' } }, '/inner'), '401 TOKEN_MISSING')
  t.equal(await who({ headers: { key: 'k' } }, '/outer'), 'robot')
})

t.test('an HTTP route declared before the plugin has loaded is guarded', async (t) => {
  const app = createApp(t)
  app.register(wsAuth, { jwt }).get('/early', { policy: 'admin' }, ok)
  t.strictSame(await statusesOf(app, '/early'), [401, 403, 200])
})

t.test('a route that cannot be guarded stops the boot by name', async (t) => {
  for (const [message, build] of [
    [
      'declared before',
      (app) => { app.register(wsAuth, { jwt }).get('/ops', { websocket: true, policy: 'admin' }, echo) }
    ],
    ['declared before', (app) => { app.register(wsAuth, { jwt }).get('/ops', { websocket: true }, echo) }],
    ['declared before', (app) => {
      app.register(async (scope) => {
        await scope.register(websocket)
        scope.get('/ops', { websocket: true }, echo)
      }).register(wsAuth, { jwt })
    }],
    [
      'not registered in its scope',
      (app) => { app.register(async (scope) => scope.register(wsAuth, { jwt })).get('/ops', { policy: 'admin' }, ok) }
    ],
    [
      'replaced the config',
      (app) => {
        app.addHook('onRoute', (route) => { route.config = {} })
          .register(wsAuth, { jwt })
          .get('/ops', { policy: 'admin' }, ok)
      }
    ]
  ]) {
    const app = createApp(t)
    build(app)
    await t.rejects(app.ready(), unprotected(new RegExp(`^(?=.*GET /ops).*${message}`)))
  }
})

t.test('an app that listens in spite of a failed boot serves no route that has a policy', async (t) => {
  const app = createApp(t)
  await app.register(wsAuth, { jwt })
  app.get('/wrong', { policy: {} }, ok).get('/ops', { policy: 'admin' }, ok)
  await t.rejects(app.ready(), { code: 'FST_WS_AUTH_INVALID_POLICY' })
  await new Promise((resolve) => app.server.listen(0, '127.0.0.1', resolve))
  t.teardown(() => app.server.close())
  t.equal((await fetch(`http://127.0.0.1:${app.server.address().port}/ops`, { method: 'HEAD' })).status, 500)
})

t.test('with the plugin required after Fastify()', async (t) => {
  const run = async (code) => (await promisify(execFile)(process.execPath, ['-e', `
    const app = require('fastify')()
    const plugin = () => require('fastify-ws-auth')
    const options = { jwt: { secret: 's' } }
    const addRoute = () => { app.get('/ops', { policy: 'admin' }, async () => 'ok') }
    ;(async () => { ${code}; return (await app.inject('/ops')).statusCode })()
      .catch(({ message }) => message)
      .then(console.log)
  `], { cwd: new URL('../..', import.meta.url) })).stdout
  const [awaited, early, outside] = await Promise.all([
    run('await app.register(plugin(), options); addRoute()'),
    run('app.register(plugin(), options); addRoute()'),
    run('await app.register(async (scope) => scope.register(plugin(), options)); addRoute()')
  ])
  t.equal(awaited, '401\n')
  t.match(early, /before the plugin was imported.*\/ops/s)
  t.match(outside, /GET \/ops has a policy, but the plugin is not registered in its scope/)
})
