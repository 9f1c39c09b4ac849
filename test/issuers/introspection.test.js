import { randomBytes } from 'node:crypto'
import { text } from 'node:stream/consumers'
import { connect } from 'fastify-ws-auth/client'
import t from 'tap'
import { AnswerCache } from '../../dist/lib/issuers/introspection-limits.js'
import { gate, nowInSeconds, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { logLines, never, startProbedApp } from '../helpers/handshake.js'
import { audience, createKey, DISCOVERY, holdClock, serve } from '../helpers/oidc-keys.js'
import { introspection, startSignIns } from '../helpers/oidc-sessions.js'

const key = createKey('key')
const randomToken = () => randomBytes(24).toString('base64url')

async function start (t, provider, entry, options) {
  const server = await startProbedApp(t, {
    jwt: undefined, issuers: [{ issuer: provider.url, audience, introspection, ...entry }], ...options
  }, (app) => {
    app.get('/http', { policy: 'authenticated' }, async () => 'in')
  })
  const statusOf = async (token, remoteAddress) =>
    (await server.app.inject({ url: '/http', remoteAddress, headers: { authorization: `Bearer ${token}` } })).statusCode
  return { ...server, statusOf }
}

/** A provider whose `answer(token, response)` gives JSON, or answers by itself. `asked` lists the tokens. */
async function startEndpoint (t, answer) {
  const asked = []
  const provider = await serve(t, async (request, response) => {
    if (request.url === DISCOVERY) {
      return response.end(JSON.stringify({
        issuer: provider.url, introspection_endpoint: `${provider.url}/introspect`
      }))
    }
    const token = new URLSearchParams(await text(request)).get('token')
    asked.push(token)
    const json = await answer(token, response)
    if (json !== response) response.end(JSON.stringify(json))
  })
  return { ...provider, asked }
}

const active = (claims) => ({
  active: true,
  sub: 'alice',
  aud: audience,
  iat: nowInSeconds(),
  exp: nowInSeconds() + 60,
  ...claims
})

t.test('a real provider\'s opaque token works by every carrier and in a refresh, for one call', async (t) => {
  holdClock(t)
  const provider = await startSignIns(t, key)
  const { app, who, identify, open } = await start(t, provider, {}, { tokenFrom: { cookie: 'session' } })
  const { token } = await provider.signIn('alice')
  t.notMatch(token, '.')
  t.strictSame(await Promise.all([
    who({ token }), who({ token: `"Bearer ${token}"` }), who({ protocols: `bearer.${token}` }),
    who({}, `/me?access_token=${token}`), who({ headers: { cookie: `session=${token}` } })
  ]), Array(5).fill('alice'))
  const identity = await identify({ token })
  t.hasStrict(identity, {
    roles: ['member'], scopes: ['chat'], issuer: provider.url, expiresAt: identity.claims.exp * 1000
  })
  t.equal(provider.introspections(), 1)

  await open('/ws', { token })
  const [connection] = app.wsAuth.to({ route: '/ws' }).local()
  const second = await provider.signIn('alice', { client: 'portal' })
  await connection.refresh(second.token)
  t.equal(connection.identity.claims.client_id, 'portal')
  await t.rejects(connection.refresh((await provider.signIn('bob')).token), { code: 'FST_WS_AUTH_USER_CHANGED' })
  t.notOk([token, second.token, introspection.clientSecret].some((secret) => app.logs.join('').includes(secret)))
})

t.test('a real provider\'s other tokens are refused, a withdrawal counts within cacheMaxAge, and an outage is 503', async (t) => {
  const advance = holdClock(t)
  const provider = await startSignIns(t, key)
  const { who } = await start(t, provider)
  const anyAudience = await start(t, provider, { audience: false })
  const [alice, bob, foreign] = [
    await provider.signIn('alice'),
    await provider.signIn('bob'),
    await provider.signIn('carol', { resource: 'urn:other' })
  ]
  for (const token of [foreign.token, alice.refreshToken, randomToken()]) {
    t.equal(await who({ token }), '401 TOKEN_INVALID')
  }
  t.strictSame(
    [await anyAudience.who({ token: alice.refreshToken }), await anyAudience.who({ token: foreign.token })],
    ['401 TOKEN_INVALID', 'carol']
  )

  const misconfigured = await start(t, provider, { introspection: { ...introspection, clientSecret: 'wrong' } })
  t.equal(await misconfigured.who({ token: alice.token }), '503 PROVIDER_UNAVAILABLE')
  t.matchStrict(misconfigured.app.logs.join(''), 'clientSecret')

  t.strictSame([await who(alice), await who(bob)], ['alice', 'bob'])
  await alice.withdraw()
  t.equal(await who(alice), 'alice')
  advance(10_000)
  t.equal(await who(alice), '401 TOKEN_INVALID')
  await provider.stop()
  t.equal(await who(bob), '503 PROVIDER_UNAVAILABLE')
})

t.test('an odd, huge or slow answer admits nobody, and no token reaches the log', async (t) => {
  const advance = holdClock(t)
  const cases = [
    ...[
      { active: false }, { iss: 'https://other.example' }, { aud: 'other' }, { aud: undefined }, { exp: 1 },
      { exp: '4102444800' }, { exp: null }, { nbf: nowInSeconds() + 600 },
      { token_type: 'DPoP' }, { token_type: 'refresh_token' }, { token_type: 'Bearer', token_use: 'refresh_token' },
      { cnf: { jkt: 'x' } }, { sub: ['a', 'b'] }
    ].map((claims) => [401, () => active(claims)]),
    ...[null, [], true, {}, active({ active: 'true' }), active({ active: 1 }), active({ padding: 'x'.repeat(70_000) })]
      .map((json) => [503, () => json]),
    [503, (token, response) => response.end(`<html>${token}`)],
    [
      503,
      (token, response) =>
        response.end(JSON.stringify(active({ deep: 0 })).replace(':0}', `:${'['.repeat(30_000)}${']'.repeat(30_000)}}`))
    ],
    [503, (token, response) => response.writeHead(500).end(JSON.stringify(active()))],
    [503, (token, response) => response.writeHead(307, { location: `/elsewhere?token=${token}` }).end()],
    [503, (token, response) => response.destroy()],
    [200, () => active()]
  ]
  const byToken = new Map(cases.map((item) => [randomToken(), item]))
  const provider = await startEndpoint(t, (token, response) =>
    byToken.get(token)?.[1](token, response) ?? (byToken.has(token) ? null : response.write('{') && response)
  )
  const { app, statusOf } = await start(t, provider)
  for (const [token, [status, answer]] of byToken) {
    advance(1000)
    t.equal(await statusOf(token), status, String(answer))
    t.notOk(app.logs.join('').includes(token))
  }
  t.strictSame(provider.asked, [...byToken.keys()])
  t.equal(await (await start(t, provider, { fetchTimeout: 50 })).statusOf('never-finished'), 503)
})

t.test('a token that the provider repeats is not in the identity, and callers share no payload', async (t) => {
  const provider = await startEndpoint(t, (token) => active({ jti: token, ext: { seen: `Bearer ${token}` } }))
  const { app, identify, who, open } = await start(t, provider)
  const token = randomToken()
  await open('/ws', { token })
  const [connection] = app.wsAuth.all().local()
  connection.identity.claims.roles = ['admin']
  const identity = await identify({ token })
  t.notMatch(JSON.stringify(identity), token)
  t.strictSame(identity.roles, [])
  await app.wsAuth.revoke({ jti: identity.claims.jti })
  t.equal(await who({ token }), '401 TOKEN_REVOKED')
})

t.test('a cached answer ends at its exp, and one with no exp lasts five minutes', async (t) => {
  const clock = fakeClock(t, ['Date'])
  const provider = await startEndpoint(t, (token) => active({
    exp: token === 'brief' ? nowInSeconds() + 2 : undefined
  }))
  const { who, identify } = await start(t, provider)
  t.equal(await who({ token: 'brief' }), 'alice')
  clock.tick(2000)
  t.equal(await who({ token: 'brief' }), '401 TOKEN_EXPIRED')
  t.equal((await identify({ token: 'endless' })).expiresAt, Date.now() + 300_000)
})

t.test('the provider gets a token exactly as it was issued, and gets no JWT', async (t) => {
  const provider = await startEndpoint(t, () => active())
  const { url, who } = await start(t, provider)
  const client = connect(`${url}/me`, { token: () => 'a/b+c:d~==' })
  t.teardown(() => client.abort())
  t.equal(JSON.parse(await client.next()).user, 'alice')
  const foreign = sign({ iss: 'https://other.example', sub: 'bob' })
  for (const token of [
    foreign, foreign.slice(0, 60), `Basic ${foreign}`, `token=${foreign}`, 'undefined', 'x'.repeat(4097)
  ]) {
    t.equal(await who({ token }), '401 TOKEN_INVALID')
  }
  t.strictSame(provider.asked, ['a/b+c:d~=='])
})

t.test('a random token that happens to hold the letters with which a JWT starts is still opaque', async (t) => {
  const { who } = await start(t, await startEndpoint(t, () => active()))
  for (const token of ['ory_at_Zk3eyJq8Lw0pTn5VxB7c.Qm9vR2d4', 'eyJq8Lw0pTn5VxB7c.Qm9vR2d4']) {
    t.equal(await who({ token }), 'alice')
  }
})

t.test('an aud that nothing checks does not show that a token is an access token', async (t) => {
  const answers = {
    none: { aud: null },
    empty: { aud: [] },
    client: { aud: 'web' },
    marked: { aud: 'web', token_type: 'Bearer' }
  }
  const provider = await startEndpoint(t, (token) => active(answers[token]))
  const outcomes = async (entry) => Promise.all(
    Object.keys(answers).map(await start(t, provider, entry).then(({ statusOf }) => (token) => statusOf(token)))
  )
  t.strictSame(await outcomes({ audience: false }), [401, 401, 401, 200])
  t.strictSame(await outcomes({ audience: false, match: { aud: 'web' } }), [401, 401, 200, 200])
})

t.test('an answer that shows a refresh token or an ID token is refused, whatever match allows', async (t) => {
  const refused = [
    { at_hash: 'x', acr: 'goauthentik.io/providers/oauth2/default' },
    { token_type: 'Bearer', token_use: 'refresh_token' },
    { token_type: 'refresh_token' }, { token_type: 'Refresh' }, { token_use: 'id' }, { token_usage: 'refresh_token' },
    { token_type: 'Bearer', typ: 'Offline' }, { typ: 'ID' }
  ]
  const admitted = [
    {},
    { token_type: 'Bearer', at_hash: 'x' },
    { token_usage: 'access_token' },
    { typ: 'JWT' },
    { nonce: 'n' }
  ]
  const provider = await startEndpoint(t, (token) => active([...refused, ...admitted][token]))
  for (const match of [{}, { token_type: () => true, token_use: () => true }]) {
    const { statusOf } = await start(t, provider, { match })
    for (const [index, claims] of [...refused, ...admitted].entries()) {
      t.equal(await statusOf(index), index < refused.length ? 401 : 200, JSON.stringify(claims))
    }
  }
  t.equal(await (await start(t, provider, { match: { at_hash: () => true } })).statusOf(0), 200)
})

t.test('a refresh token that looks like an access token brings one warning, and maxTokenLifetime refuses it', async (t) => {
  const [now, month] = [nowInSeconds(), 30 * 86_400]
  const times = {
    access: { iat: now, exp: now + 3600 },
    undated: { exp: now + month },
    fresh: { iat: now, exp: now + month },
    ending: { iat: now - month, exp: now + 60 },
    endless: { iat: now - 3600 }
  }
  const provider = await startEndpoint(t, (token) => ({
    active: true, token_type: 'Bearer', client_id: 'web', sub: 'alice', ...times[token]
  }))
  const entry = { audience: false, match: { client_id: 'web' } }
  const [unbounded, bounded] = [
    await start(t, provider, entry),
    await start(t, provider, entry, { maxTokenLifetime: 3_600_000 })
  ]
  const warnings = ({ app }) =>
    logLines(app).filter(({ level, msg }) => level === 40 && msg.includes('maxTokenLifetime')).length
  for (const token of Object.keys(times)) {
    t.strictSame(
      [await unbounded.statusOf(token), await bounded.statusOf(token)],
      [200, token === 'access' ? 200 : 401],
      token
    )
    t.strictSame([warnings(unbounded), warnings(bounded)], [token === 'access' ? 0 : 1, 0])
  }
})

t.test('if the provider refuses the request, the log blames both the client and the token', async (t) => {
  const provider = await startEndpoint(t, (token, response) => response.writeHead(Number(token.slice(-3))).end())
  const causeOf = async (status, entry) => {
    const { app, who } = await start(t, provider, entry)
    t.equal(await who({ token: `dead-${status}` }), '503 PROVIDER_UNAVAILABLE')
    return logLines(app).find(({ msg }) => msg.startsWith('refused')).err.message
  }
  for (const status of [400, 401, 403, 404]) {
    t.match(await causeOf(status), /"clientSecret".*expired, revoked or unknown token$/)
  }
  t.match(await causeOf(500), /status 500$/)
  t.match(
    await causeOf(401, { fetch: () => new Response('', { status: 401 }) }),
    /openid-configuration answered with status 401$/
  )
})

t.test('the addresses of one IPv6 network share a limit, so one client cannot use up that of all', async (t) => {
  holdClock(t)
  const provider = await startEndpoint(t, (token) => token.startsWith('good') ? active() : { active: false })
  const { statusOf } = await start(t, provider)
  const spellings = [
    (nth) => `2001:db8::${nth}`,
    (nth) => `2001:0DB8:0:0:${nth}:1:2:3`,
    (nth) => `2001:db8::${nth}:1:2:3`
  ]
  for (let nth = 0; nth < 30; nth++) await statusOf(randomToken(), spellings[nth % 3](nth))
  t.equal(provider.asked.length, 20)
  for (let nth = 0; nth < 30; nth++) await statusOf(randomToken(), '::ffff:127.0.0.9')
  for (const address of ['2001:db8:0:1::1', '2001:db8::1:0:0:0:1', '::ffff:127.0.0.8']) {
    t.equal(await statusOf(`good-${address}`, address), 200)
  }
})

t.test('random strings cannot flood the provider, nor keep others out', async (t) => {
  const advance = holdClock(t)
  const provider = await startEndpoint(t, (token) => token.startsWith('good') ? active() : { active: false })
  const { statusOf } = await start(t, provider)
  const flood = (count, addressOf) =>
    Promise.all(Array.from({ length: count }, (_, nth) => statusOf(randomToken(), addressOf(nth))))
  t.equal(await statusOf('good-before'), 200)
  advance(60_000)

  t.strictSame(new Set(await flood(200, () => '127.0.0.1')), new Set([401, 503]))
  t.ok(provider.asked.length <= 1 + 20 + 16, `${provider.asked.length} calls`)
  t.strictSame(
    [await statusOf('good-before'), await statusOf('good-elsewhere', '127.0.0.2'), await statusOf('good-new')],
    [200, 200, 503]
  )
  advance(2000)
  t.equal(await statusOf('good-new'), 200)

  provider.asked.length = 0
  await flood(300, (nth) => `127.1.${nth >> 8}.${nth & 255}`)
  t.ok(provider.asked.length <= 200 + 16, `${provider.asked.length} calls from many addresses`)
})

t.test('a crowd with good tokens waits its turn, 16 at a time', async (t) => {
  holdClock(t)
  const held = gate()
  let [open, most] = [0, 0]
  const provider = await startEndpoint(t, async () => {
    most = Math.max(most, ++open)
    if (open === 16) held.release()
    await held.wait()
    open--
    return active()
  })
  const { statusOf } = await start(t, provider, { fetchTimeout: 60_000 })
  t.strictSame(await Promise.all(Array.from({ length: 60 }, () => statusOf(randomToken()))), Array(60).fill(200))
  t.equal(most, 16)
})

t.test('the cache drops its oldest answers at its size', async (t) => {
  const cache = new AnswerCache(2500)
  for (const name of ['a', 'b', 'b', 'c']) cache.set(name, { text: 'x'.repeat(1000), askedAt: 0 })
  t.strictSame(['a', 'b', 'c'].filter((name) => cache.get(name)), ['b', 'c'])
})

t.test('the app\'s fetch makes every request, and cannot outlast fetchTimeout or leak a token', async (t) => {
  const [opaque, signed] = [await startSignIns(t, key), await startSignIns(t, key, { format: 'jwt' })]
  const paths = []
  const spy = (url, request) => paths.push(new URL(url).pathname) && fetch(url, request)
  for (const provider of [opaque, signed]) {
    t.equal(await (await start(t, provider, { fetch: spy })).who(await provider.signIn('alice')), 'alice')
  }
  t.strictSame(paths, [DISCOVERY, '/token/introspection', DISCOVERY, '/jwks'])

  const token = randomToken()
  for (const broken of [never, () => undefined, (url, request) => { throw new Error(JSON.stringify(request)) }]) {
    const { app, who } = await start(t, opaque, {
      fetch: broken,
      fetchTimeout: 20,
      introspection: { ...introspection, url: opaque.url }
    })
    t.equal(await who({ token }), '503 PROVIDER_UNAVAILABLE')
    t.notMatch(app.logs.join(''), new RegExp(`${token}|Basic \\w`))
  }
})

t.test('a mistake in introspection stops the boot', async (t) => {
  const entry = (change, name = 'a') => ({
    issuer: `http://127.0.0.1/${name}`,
    audience,
    introspection: { ...introspection, ...change }
  })
  for (const [issuers, message] of [
    [[entry(), entry({}, 'b')], /one entry only/],
    [[{ ...entry(), issuer: ['http://127.0.0.1/a', 'http://127.0.0.1/b'] }], /one issuer/],
    [[entry({ clientSecret: undefined })], /clientSecret/],
    [[entry({ clientSecret: 'hush\n' })], /clientSecret.*newline/],
    [[entry({ secret: 'x' })], /unknown option/],
    [[entry({ url: 'http://id.invalid/introspect' })], /https/],
    [[entry({ cacheMaxAge: -1 })], /cacheMaxAge/],
    [[{ ...entry(), fetch: {} }], /fetch/]
  ]) await t.rejects(startApp(t, { issuers }), { code: 'FST_WS_AUTH_INVALID_OPTION', message })
})
