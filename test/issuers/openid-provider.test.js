import { decodeJwt, decodeProtectedHeader } from 'jose'
import t from 'tap'
import { sign, startApp } from '../helpers/app.js'
import { audience, createKey, DISCOVERY, holdClock } from '../helpers/oidc-keys.js'
import { startProvider } from '../helpers/oidc-provider.js'

const rsa = createKey('first', 'RS256')
const rotated = createKey('second', 'RS256')

function whoami (app) {
  app.get('/me', { websocket: true }, (socket, { identity, user }) =>
    socket.send(JSON.stringify({ ...identity, requestUser: user }))
  )
}

async function start (t, providerOptions, entry, options = { jwt: undefined }) {
  const provider = await startProvider(t, providerOptions?.key ?? rsa, providerOptions)
  const server = await startApp(t, { issuers: [{ issuer: provider.url, audience, ...entry }], ...options }, whoami)
  const attempt = async (token) => server.upgrade('/me', { token: await token })
  return {
    provider,
    server,
    attempt,
    status: async (token) => (await attempt(token)).status,
    identityOf: async (token) => JSON.parse(await (await server.open('/me', { token: await token })).next())
  }
}

for (const [alg, key] of Object.entries({
  RS256: rsa,
  PS256: rsa,
  ES256: createKey('ec'),
  EdDSA: createKey('ed', 'EdDSA')
})) {
  t.test(`a real provider's ${alg} access token opens a socket, given only issuer and audience`, async (t) => {
    const { provider, identityOf } = await start(t, { alg, key, clients: { alice: { roles: ['admin'] } } })
    const token = await provider.token({ scope: 'read write' })
    t.equal(decodeProtectedHeader(token).alg, alg)
    const claims = decodeJwt(token)
    t.hasStrict(await identityOf(token), {
      user: 'alice',
      roles: ['admin'],
      scopes: ['read', 'write'],
      issuer: provider.url,
      scheme: 'jwt',
      expiresAt: claims.exp * 1000,
      requestUser: claims
    })
  })
}

t.test('handshakes at once share one fetch, and boot makes none', async (t) => {
  const { provider, status } = await start(t)
  const token = await provider.token()
  t.strictSame(provider.fetches(), [])
  t.strictSame(await Promise.all(Array.from({ length: 50 }, () => status(token))), Array(50).fill(101))
  t.strictSame(provider.fetches(), [DISCOVERY, '/jwks'])
})

t.test('a token that names an issuer not in the list is a 401, and nothing is fetched', async (t) => {
  const { provider, status } = await start(t)
  const stranger = await startProvider(t, rsa)
  t.equal(await status(stranger.token()), 401)
  for (const iss of [undefined, `${provider.url}/`, provider.url.toUpperCase(), [provider.url], '__proto__']) {
    t.equal(await status(rsa.sign({ iss, aud: audience, sub: 'alice' })), 401)
  }
  t.strictSame([...provider.fetches(), ...stranger.fetches()], [])
})

t.test('refusals say why in the log, and never show the token', async (t) => {
  const { provider, server, attempt } = await start(t)
  const cases = [
    [await provider.token({ resource: 'urn:opaque' }), 'not a JWT'],
    [await provider.token({ resource: 'https://other.example.com' }), 'no accepted audience'],
    [await rsa.sign({ iss: provider.url }), 'no accepted audience'],
    [await rsa.sign({ iss: provider.url, aud: audience, exp: undefined }), 'no exp claim'],
    [await rotated.sign({ iss: provider.url, aud: audience }), 'no such key']
  ]
  for (const [token, reason] of cases) {
    server.app.logs.length = 0
    const { status, headers, body } = await attempt(token)
    t.equal(status, 401, reason)
    t.matchStrict(headers['www-authenticate'], 'invalid_token')
    const log = server.app.logs.join('')
    t.matchStrict(log, reason)
    for (const part of token.split('.')) t.notOk((log + body).includes(part))
  }
})

t.test('the issuer rotates its key: new tokens work with no restart, and refresh an open socket', async (t) => {
  const advance = holdClock(t)
  const { provider, server, status } = await start(t)
  const before = await provider.token()
  const peer = await server.open('/ws', { token: before })
  const [connection] = server.app.wsAuth.all().local()

  provider.useKeys(rotated, rsa)
  const after = await provider.token({ scope: 'write' })
  t.equal(decodeProtectedHeader(after).kid, 'second')
  advance(5000)
  t.strictSame([await status(after), await status(before)], [101, 101])
  await connection.refresh(after)
  t.strictSame(connection.identity.scopes, ['write'])
  peer.send('still here')
  t.equal(await peer.next(), 'still here')

  provider.useKeys(rotated)
  advance(600_001)
  t.strictSame([await status(before), await status(after)], [401, 101])
})

t.test('with the provider down and no key yet, the app boots, answers 503 and recovers', async (t) => {
  const advance = holdClock(t)
  const provider = await startProvider(t, rsa)
  const token = await provider.token()
  await provider.stop()
  const server = await startApp(t, { issuers: [{ issuer: provider.url, audience }] })

  t.matchStrict(await server.upgrade('/ws', { token }), {
    status: 503,
    headers: { 'retry-after': /^\d+$/ },
    body: 'FST_WS_AUTH_KEYS_UNAVAILABLE'
  })
  const logged = server.app.logs.map((line) => JSON.parse(line)).find(({ url }) => url === provider.url + DISCOVERY)
  t.matchStrict(logged, { level: 50, msg: /ECONNREFUSED/ })
  t.notOk(server.app.logs.join('').includes(token.split('.')[1]))

  await provider.resume()
  advance(5000)
  t.equal((await server.upgrade('/ws', { token })).status, 101)
})

t.test('through an outage, known keys work for a bounded time', async (t) => {
  const advance = holdClock(t)
  const { provider, status } = await start(t)
  const token = await provider.token()
  t.equal(await status(token), 101)
  await provider.stop()
  advance(6 * 3_600_000)
  t.equal(await status(token), 101)
  advance(3_600_000)
  t.equal(await status(token), 503)
})

t.test('a socket closes with 4401 when the provider\'s token expires', async (t) => {
  const { provider, server, status } = await start(t)
  await status(provider.token())
  const token = await provider.token({ seconds: 3 })
  const peer = await server.open('/ws', { token })
  t.equal((await peer.closed).code, 4401)
  t.ok(Date.now() >= decodeJwt(token).exp * 1000)
})

t.test('issuers and jwt work side by side, and the shared secret cannot speak for a provider', async (t) => {
  const { provider, status, identityOf } = await start(t, {}, {}, {})
  t.hasStrict(await identityOf(sign({ sub: 'bob' })), { user: 'bob', requestUser: { sub: 'bob' } })
  t.hasStrict(await identityOf(provider.token()), { user: 'alice', requestUser: { sub: 'alice' } })
  t.equal(await status(sign(decodeJwt(await provider.token()))), 401)
})

t.test('each issuer has its own audience, algorithms, mapping and required claims', async (t) => {
  const clients = {
    alice: { realm_access: { roles: ['staff'] }, 'https://example.com/roles': ['partner'], org: 'acme' },
    bob: {}
  }
  const staff = await startProvider(t, rsa, { clients })
  const ec = createKey('ec')
  const partners = await startProvider(t, ec, { clients, alg: 'ES256' })
  const server = await startApp(t, {
    issuers: [
      { issuer: staff.url, audience, algorithms: ['RS256'], claims: { role: 'realm_access.roles' } },
      {
        issuer: partners.url,
        audience: 'urn:partners',
        claims: { role: 'https://example.com/roles', tenant: 'org' },
        requiredClaims: ['tenant']
      }
    ]
  }, whoami)
  const attempt = async (token) => {
    const { status, peer } = await server.upgrade('/me', { token: await token })
    return peer === undefined ? status : JSON.parse(await peer.next()).roles
  }

  t.strictSame(await attempt(staff.token()), ['staff'])
  t.strictSame(await attempt(partners.token({ resource: 'urn:partners' })), ['partner'])
  t.strictSame(await attempt(staff.token({ client: 'bob' })), [])
  t.equal(await attempt(partners.token({ client: 'bob', resource: 'urn:partners' })), 401)
  t.equal(await attempt(partners.token()), 401)
  t.equal(await attempt(rsa.sign({ iss: staff.url, aud: audience }, { alg: 'PS256' })), 401)
  t.equal(await attempt(ec.sign({ iss: staff.url, aud: audience })), 401)
})

t.test('a mistake in an entry stops the real boot', async (t) => {
  await t.rejects(startApp(t, { issuers: [{ issuer: 'http://127.0.0.1' }] }), {
    code: 'FST_WS_AUTH_INVALID_OPTION', message: /audience/
  })
})
