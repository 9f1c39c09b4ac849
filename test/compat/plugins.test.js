import cookie from '@fastify/cookie'
import cors from '@fastify/cors'
import helmet from '@fastify/helmet'
import rateLimit from '@fastify/rate-limit'
import swagger from '@fastify/swagger'
import { Type, TypeBoxValidatorCompiler } from '@fastify/type-provider-typebox'
import websocket from '@fastify/websocket'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, echo, listen, secret, sign } from '../helpers/app.js'
import { bearer } from '../helpers/handshake.js'

const token = sign({ sub: 'alice' })
const greet = (socket, request) => socket.send(request.identity.user)

/** Runs `check` twice: with the other plugin registered ahead of this one, and behind it. */
function testBeside (name, { plugin, options, jwt, addRoutes }, check) {
  for (const order of ['before', 'after']) {
    t.test(`${name} (registered ${order})`, async (t) => {
      const app = createApp(t)
      if (order === 'before') await app.register(plugin, options)
      await app.register(wsAuth, { jwt: { secret, ...jwt } })
      if (order === 'after') await app.register(plugin, options)
      app.get('/ws', { websocket: true }, greet)
      app.get('/me', { policy: 'authenticated' }, async (request) => request.identity.user)
      addRoutes?.(app)
      await check(t, await listen(app))
    })
  }
}

const origin = 'https://app.example.com'

testBeside('cors answers preflights and marks refusals, but lets no cookie in', {
  plugin: cors, options: { origin, credentials: true }, jwt: { cookie: { cookieName: 'session' } }
}, async (t, { app, open, upgrade }) => {
  const allowed = { 'access-control-allow-origin': origin }
  t.hasStrict(
    await app.inject({ method: 'OPTIONS', url: '/me', headers: { origin, 'access-control-request-method': 'GET' } }),
    { statusCode: 204, headers: allowed }
  )
  t.hasStrict(await app.inject({ url: '/me', headers: { origin } }), { statusCode: 401, headers: allowed })
  t.equal(await (await open('/ws', { token, origin })).next(), 'alice')
  t.equal((await upgrade('/ws', { origin, headers: { cookie: `session=${token}` } })).status, 403)
})

testBeside('a cookie that @fastify/cookie signed opens a connection, and an unsigned one does not', {
  plugin: cookie,
  options: { secret: 'a secret that signs the cookies' },
  jwt: { cookie: { cookieName: 'session', signed: true } },
  addRoutes: (app) => app.post('/login', (request, reply) => reply.setCookie('session', token, { signed: true }).send())
}, async (t, { app, open, upgrade, origin }) => {
  const { headers } = await app.inject({ method: 'POST', url: '/login' })
  const peer = await open('/ws', { origin, headers: { cookie: headers['set-cookie'].split(';')[0] } })
  t.equal(await peer.next(), 'alice')
  t.equal((await upgrade('/ws', { origin, headers: { cookie: `session=${token}` } })).status, 401)
})

testBeside('helmet adds its headers to a refusal and leaves the upgrade alone', { plugin: helmet }, async (
  t, { open, upgrade }
) => {
  t.matchStrict(await upgrade('/ws'), {
    status: 401,
    headers: { 'x-content-type-options': 'nosniff', 'www-authenticate': /^Bearer/ }
  })
  t.equal(await (await open('/ws', { token })).next(), 'alice')
})

testBeside('rate-limit counts refused upgrades too, and spares open connections', {
  plugin: rateLimit, options: { max: 2, timeWindow: 600_000 }
}, async (t, { app, open, upgrade }) => {
  const peer = await open('/ws', { token })
  t.equal((await upgrade('/ws', { token: 'wrong' })).status, 401)
  t.matchStrict(await upgrade('/ws', { token }), { status: 429, headers: { 'retry-after': /^\d+$/ } })
  app.wsAuth.all().send('still here')
  t.strictSame(await peer.drain(), ['alice', 'still here'])
})

testBeside('rate-limit counts by user from a preHandler hook', {
  plugin: rateLimit,
  options: {
    max: 1,
    timeWindow: 600_000,
    hook: 'preHandler',
    keyGenerator: (request) => request.identity?.user ?? request.ip
  }
}, async (t, { app, upgrade }) => {
  const statuses = []
  for (const sub of ['alice', 'alice', 'bob']) statuses.push((await upgrade('/ws', { token: sign({ sub }) })).status)
  t.strictSame(statuses, [101, 429, 101])
  t.equal(await app.wsAuth.all().count(), 2)
})

testBeside('swagger lists guarded HTTP routes and no sockets', {
  plugin: swagger,
  options: { openapi: {} }
}, async (t, { app, open }) => {
  t.strictSame(Object.keys(app.swagger().paths), ['/me'])
  t.equal((await app.inject('/me')).statusCode, 401)
  t.equal((await app.inject({ url: '/me', headers: bearer({ sub: 'alice' }) })).body, 'alice')
  t.equal(await (await open('/ws', { token })).next(), 'alice')
})

t.test('a type provider validates after authentication, and a closed query schema admits the token', async (t) => {
  const app = createApp(t).setValidatorCompiler(TypeBoxValidatorCompiler)
  await app.register(wsAuth, { jwt: { secret } })
  const schema = { querystring: Type.Object({ since: Type.Integer() }, { additionalProperties: false }) }
  app.get('/feed', { websocket: true, schema }, (socket, request) => socket.send(JSON.stringify(request.query)))
  const { open, upgrade } = await listen(app)

  t.equal(await (await open(`/feed?since=7&access_token=${token}`)).next(), '{"since":7}')
  t.equal((await upgrade('/feed?since=soon')).status, 401)
  t.equal((await upgrade('/feed?since=soon', { token })).status, 400)
  t.equal(await app.wsAuth.all().count(), 1)
})

for (const order of ['before', 'after']) {
  t.test(`a second WebSocket plugin in its own scope stays public and untracked (registered ${order})`, async (t) => {
    const app = createApp(t)
    const scopes = [async (scope) => {
      await scope.register(websocket)
      scope.get('/public', { websocket: true }, echo)
    }, async (scope) => {
      await scope.register(wsAuth, { jwt: { secret } })
      scope.get('/private', { websocket: true }, (socket, request) => scope.wsAuth.all().send(request.identity.user))
    }]
    for (const scope of order === 'before' ? scopes : scopes.toReversed()) app.register(scope)
    const { open, upgrade } = await listen(app)

    const guest = await open('/public')
    const member = await open('/private', { token })
    guest.send('echo')
    t.strictSame(await member.drain(), ['alice'])
    t.strictSame(await guest.drain(), ['echo'])
    t.equal((await upgrade('/private')).status, 401)

    await app.close()
    t.equal((await member.closed).code, 1001)
  })
}
