import { once } from 'node:events'
import { connect } from 'node:http2'
import { addHub } from 'fastify-ws-auth/hub'
import t from 'tap'
import { echo, nowInSeconds, sign, startApp } from '../helpers/app.js'
import { bearer, logLines, never } from '../helpers/handshake.js'

const alice = { sub: 'alice', org: 'acme' }
const invalid = (code) => ({
  'www-authenticate': `Bearer error="invalid_token", error_description="FST_WS_AUTH_${code}"`
})
const retry = { 'retry-after': '5' }

/** Name, path, token, status, code, headers, close code. */
const REFUSALS = [
  ['no token', '/ws', undefined, 401, 'TOKEN_MISSING', { 'www-authenticate': 'Bearer' }, 4401],
  ...[
    ['an opaque token', 'opaque', 'TOKEN_INVALID'],
    ['a wrong signature', sign(alice, { key: 'another key' }), 'TOKEN_INVALID'],
    ['an RS256 header', sign(alice, { header: { alg: 'RS256' } }), 'TOKEN_INVALID'],
    ['alg none', sign(alice, { header: { alg: 'none' } }).replace(/[^.]+$/, ''), 'TOKEN_INVALID'],
    ['an exp that is text', sign({ ...alice, exp: '1' }), 'TOKEN_INVALID'],
    ['an expired token', sign({ ...alice, exp: 1 }), 'TOKEN_EXPIRED'],
    ['an exp of 0', sign({ ...alice, exp: 0 }), 'TOKEN_EXPIRED'],
    ['an early token', sign({ ...alice, nbf: nowInSeconds() + 3600 }), 'TOKEN_EARLY'],
    ['a revoked token', sign({ ...alice, jti: 'revoked' }), 'TOKEN_REVOKED'],
    ['a missing claim', sign({ sub: 'alice' }), 'CLAIM_MISSING']
  ].map(([name, token, code]) => [name, '/ws', token, 401, code, invalid(code), 4401]),
  ['an old sign-in', '/recent', sign(alice), 401, 'AUTH_TOO_OLD', {
    'www-authenticate':
      'Bearer error="insufficient_user_authentication", error_description="FST_WS_AUTH_AUTH_TOO_OLD", max_age="300"'
  }, 4401],
  ['a policy', '/admin', sign(alice), 403, 'FORBIDDEN', {}, 4403],
  ['a user\'s limit', '/one-each', sign(alice), 429, 'LIMIT_EXCEEDED', retry, 4429],
  ['a full route', '/one', sign(alice), 503, 'SERVER_FULL', retry, 1013],
  ['no decision in time', '/hangs', sign(alice), 503, 'TIMEOUT', retry, 1013]
]

async function start (t, setUp) {
  const reached = []
  const server = await startApp(t, { requiredClaims: ['org'] }, (app) => {
    setUp?.(app)
    app.addHook('preHandler', async (request) => { reached.push(request.url) })
    const add = (path, policy, limits) =>
      app.get(path, { websocket: true, policy, config: { wsAuth: { limits } } }, echo)
    add('/recent', { maxAuthAge: 300_000 })
    add('/admin', 'admin')
    add('/one-each', 'authenticated', { maxConnectionsPerUser: 1 })
    add('/one', 'authenticated', { maxConnections: 1 })
    add('/hangs', never, { handshakeTimeout: 20 })
  })
  await server.app.wsAuth.revoke({ jti: 'revoked' })
  await server.connect(alice, '/one-each')
  await server.connect(alice, '/one')
  reached.length = 0
  return { ...server, reached }
}

const challengesIn = (headers) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => ['www-authenticate', 'retry-after'].includes(name)))

t.test('each refusal has its status, code and headers, and the log names it', async (t) => {
  const { app, upgrade, reached } = await start(t)
  for (const [name, path, token, status, code, headers] of REFUSALS) {
    const answer = await upgrade(path, { token })
    const logged = logLines(app).findLast(({ msg }) => msg?.startsWith('refused: '))
    t.strictSame([answer.status, JSON.parse(answer.body).code, challengesIn(answer.headers), logged.code],
      [status, `FST_WS_AUTH_${code}`, headers, `FST_WS_AUTH_${code}`], name)
  }
  t.strictSame(reached, [])
  t.matchStrict(app.logs.join(''), 'it is not a JWT')
})

t.test('the app\'s error handler writes the body, and the status and headers stay', async (t) => {
  const { upgrade } = await start(t, (app) => app.setErrorHandler(async (error) => `sorry: ${error.code}`))
  for (const [name, path, token, status, code, headers] of REFUSALS) {
    const answer = await upgrade(path, { token })
    t.strictSame(
      [answer.status, answer.body, challengesIn(answer.headers)],
      [status, `sorry: FST_WS_AUTH_${code}`, headers],
      name
    )
  }
})

t.test('an error handler that answers 200 opens no socket', async (t) => {
  const { upgrade, reached } = await start(t, (app) =>
    app.setErrorHandler((_error, _request, reply) => reply.code(200).send('fine'))
  )
  t.matchStrict(await upgrade('/ws'), { status: 200, body: 'fine' })
  t.strictSame(reached, [])
})

t.test('a ws-auth.v1 client is told by a close code, and reaches no later hook', async (t) => {
  const { open, reached } = await start(t)
  for (const [name, path, token, , code, , closeCode] of REFUSALS) {
    const peer = await open(path, { token, protocols: ['ws-auth.v1'] })
    t.strictSame(
      [await peer.closed, await peer.drain()],
      [{ code: closeCode, reason: `FST_WS_AUTH_${code}` }, []],
      name
    )
  }
  t.strictSame(reached, [])
})

t.test('plain HTTP on a socket-only route gets 426', async (t) => {
  const { origin } = await startApp(t)
  for (const method of ['GET', 'HEAD']) {
    const { status, headers } = await fetch(`${origin}/ws`, { method })
    t.strictSame([status, headers.get('upgrade')], [426, 'websocket'], method)
  }
})

t.test('over HTTP/2 too', async (t) => {
  const { origin } = await startApp(t, {}, undefined, { http2: true })
  const session = connect(origin)
  const [headers] = await once(session.request({ ':path': '/ws' }), 'response')
  session.destroy()
  t.equal(headers[':status'], 426)
})

t.test('the app\'s hooks may answer plain HTTP there, but only for a caller whom the policy admits', async (t) => {
  const ran = []
  const answerAt = (stage) => async (request, reply) => {
    ran.push(request.identity.user)
    if (request.query.at === stage) return reply.code(404).send(stage)
  }
  const { app } = await startApp(t, {}, (app) => {
    const policy = { roles: ['member'], onDenied: () => 'denied' }
    const hooks = { preValidation: answerAt('preValidation'), preHandler: answerAt('preHandler') }
    app.get('/room', { websocket: true, policy, ...hooks }, () => ran.push('the handler'))
  })
  const ask = async (at, headers, method) => {
    const response = await app.inject({ method, url: `/room?at=${at}`, headers })
    return [response.statusCode, response.headers.upgrade, response.headers['www-authenticate'], response.body]
  }
  const refusal = await ask('preValidation')
  t.strictSame(refusal.slice(0, 3), [426, 'websocket', undefined])
  for (const headers of [{ authorization: 'Bearer junk' }, bearer(alice), bearer({ roles: ['member'], exp: 1 })]) {
    t.strictSame(await ask('preValidation', headers), refusal)
  }
  t.strictSame(ran, [])

  const member = bearer({ ...alice, roles: ['member'] })
  for (const at of ['preValidation', 'preHandler']) t.strictSame(await ask(at, member), [404, undefined, undefined, at])
  t.strictSame(await ask('none', member), refusal)
  t.strictSame([(await ask('preHandler', member, 'HEAD'))[0], (await ask('none', member, 'HEAD'))[0]], [404, 426])
  t.strictSame(new Set(ran), new Set(['alice']))
})

t.test('plain HTTP does not use up a hub\'s connection token', async (t) => {
  const { app, upgrade } = await startApp(t, {}, (app) => { addHub(app, '/hub', {}) })
  const headers = bearer(alice)
  const negotiated = await app.inject({ method: 'POST', url: '/hub/negotiate?negotiateVersion=1', headers })
  const url = `/hub?id=${negotiated.json().connectionToken}`
  t.strictSame([(await app.inject({ url, headers })).statusCode, (await upgrade(url, { headers })).status], [426, 101])
})
