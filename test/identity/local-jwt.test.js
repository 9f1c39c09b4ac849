import cookie from '@fastify/cookie'
import fastifyJwt from '@fastify/jwt'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, listen, nowInSeconds, requestOf, secret, sign } from '../helpers/app.js'
import { sendIdentity, withProbes, withStatus } from '../helpers/handshake.js'

/** An app that registers @fastify/jwt itself, once for each of `instances`. */
async function start (t, instances, options) {
  const app = createApp(t)
  for (const instance of [instances].flat()) await app.register(fastifyJwt, { secret, ...instance })
  await app.register(wsAuth, options)
  await app.register(cookie, { secret })
  app.get('/me', { websocket: true }, sendIdentity)
  return withProbes(await listen(app))
}

const claims = { sub: 'alice', iss: 'us', aud: 'api' }
const keyById = async (_request, { header }) => ({ a: 'key a' })[header.kid]

for (const [name, instances, options, good, bad] of [
  ['verify', { verify: { allowedIss: 'us', allowedAud: 'api' } }, undefined, sign(claims),
    [{ iss: 'them' }, { iss: undefined }, { iss: null }, { aud: undefined }, { aud: [] }]
      .map((change) => sign({ ...claims, ...change }))],
  [
    'maxAge',
    { verify: { maxAge: '1h' } },
    undefined,
    sign(claims),
    [sign({ ...claims, iat: 1 }), sign({ ...claims, iat: undefined })]
  ],
  [
    'trusted',
    { trusted: async (_request, { jti }) => jti !== 'x' },
    undefined,
    sign(claims),
    [sign({ ...claims, jti: 'x' })]
  ],
  [
    'a formatUser that throws',
    { formatUser: ({ aud }) => aud.trim() },
    undefined,
    sign(claims),
    [sign({ sub: 'alice' })]
  ],
  [
    'a secret function',
    { secret: keyById, decode: { complete: true } },
    undefined,
    sign(claims, { key: 'key a', header: { kid: 'a' } }),
    [sign(claims, { header: { kid: 'a' } }), sign(claims, { key: '', header: { kid: 'unknown' } })]
  ],
  [
    'a namespace',
    [{ namespace: 'staff', secret: 'staff key' }, { namespace: 'users' }],
    { jwtNamespace: 'users' },
    sign(claims),
    [sign(claims, { key: 'staff key' })]
  ]
]) {
  t.test(`${name} holds for every carrier and for refreshes`, async (t) => {
    const { app, who, open } = await start(t, instances, options)
    const byEachCarrier = (token) =>
      Promise.all([who({ token }), who({ protocols: ['chat', token] }), who({}, `/me?access_token=${token}`)])
    await open('/me', { token: good })
    const [connection] = app.wsAuth.all().local()
    t.strictSame(await byEachCarrier(good), ['alice', 'alice', 'alice'])
    await t.resolves(connection.refresh(good))
    for (const token of bad) {
      t.matchStrict(await byEachCarrier(token), [/^401/, /^401/, /^401/])
      await t.rejects(connection.refresh(token), { statusCode: 401 })
    }
  })
}

t.test('formatUser and decoratorName follow a refresh, unless it is refused', async (t) => {
  const { app, open } = await start(
    t,
    { decoratorName: 'account', formatUser: ({ name }) => ({ name }) },
    { requiredClaims: ['iss'] }
  )
  await open(`/me?access_token=${sign({ ...claims, name: 'first' })}`)
  const [connection] = app.wsAuth.all().local()
  t.strictSame(requestOf(connection).account, { name: 'first' })
  await connection.refresh(sign({ ...claims, name: 'second' }))
  await t.rejects(connection.refresh(sign({ sub: 'alice', name: 'third' })))
  t.strictSame(requestOf(connection).account, { name: 'second' })
  t.equal(requestOf(connection).headers.authorization, undefined)
})

t.test('extractToken is one more carrier, which counts as a cookie does', async (t) => {
  const { who } = await start(t, { verify: { extractToken: ({ headers }) => headers['x-token'].trim() } })
  const headers = { 'x-token': sign(claims) }
  t.equal(await who({ headers }), 'alice')
  t.equal(await who({ headers, token: sign({ sub: 'bob' }) }), 'bob')
  t.equal(await who({ headers, origin: 'https://other.example' }), '403 ORIGIN_FORBIDDEN')
  t.equal(await who({}), '401 TOKEN_MISSING')
})

t.test('onlyCookie turns the other carriers off, and a signed cookie needs its signature', async (t) => {
  const { app, who, open } = await start(t, {
    cookie: { cookieName: 'session', signed: true },
    verify: { onlyCookie: true }
  })
  const token = sign(claims)
  t.equal(await who({ token, protocols: [token] }, `/me?access_token=${token}`), '401 TOKEN_MISSING')
  t.equal(await who({ headers: { cookie: `session=${token}` } }), '401 TOKEN_INVALID')
  await open('/me', { headers: { cookie: `session=${encodeURIComponent(app.signCookie(token))}` } })
  const [connection] = app.wsAuth.all().local()
  await connection.refresh(sign({ ...claims, role: 'new' }))
  t.strictSame(connection.identity.roles, ['new'])
})

t.test('expiresAt includes the clock tolerance', async (t) => {
  const { identify } = await start(t, { verify: { clockTolerance: 60_000 } })
  const exp = nowInSeconds() - 1
  t.equal((await identify({ token: sign({ ...claims, exp }) })).expiresAt, exp * 1000 + 60_000)
})

t.test('a secret function reports an outage by throwing a 503', async (t) => {
  const { who } = await start(t, { secret: async () => { throw withStatus(503) } })
  t.equal(await who({ token: sign(claims) }), '503 KEYS_UNAVAILABLE')
})
