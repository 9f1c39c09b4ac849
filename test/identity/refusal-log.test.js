import { clerk, identityServer } from 'fastify-ws-auth/providers'
import t from 'tap'
import { nowInSeconds, secret, sign } from '../helpers/app.js'
import { logLines, startProbedApp } from '../helpers/handshake.js'
import { createKey, startKeyServer } from '../helpers/oidc-keys.js'

const key = createKey('key')
const OURS = 'our-audience'
const THEIRS = 'their-audience'

/** An app whose error handler tells the caller all that an error holds. */
async function start (t, options) {
  const server = await startProbedApp(t, options, (app) => {
    app.setErrorHandler((error, _request, reply) => reply.send({
      ...error, message: error.message, stack: error.stack
    }))
  })
  const lastMismatch = () => {
    const { expected, received } = logLines(server.app).findLast(({ msg }) => /refused: /.test(msg))
    return { expected, received }
  }
  async function mismatchOf (pending) {
    const token = await pending
    const { status, headers, body } = await server.upgrade('/me', { token })
    t.equal(status, 401)
    t.notMatch(JSON.stringify([headers, body]), /our-audience|their-audience|expected|received/)
    t.notOk(server.app.logs.join('').includes(token))
    return lastMismatch()
  }
  return { ...server, lastMismatch, mismatchOf }
}

const only = (name, expected, received) => ({
  expected: expected ? { [name]: expected } : {},
  received: { [name]: received }
})

for (const [name, jwt] of Object.entries({
  'a secret': {},
  'a secret function': { secret: async () => secret },
  'messages of its own': { trusted: () => true, messages: { authorizationTokenInvalid: 'No' } }
})) {
  t.test(`the log has the expected and received values for @fastify/jwt with ${name}`, async (t) => {
    const verify = { allowedAud: OURS, allowedIss: [/^us$/], checkTyp: 'JWT', algorithms: ['HS256'] }
    const { mismatchOf } = await start(t, { jwt: { secret, verify, ...jwt } })
    const expected = { aud: [OURS], iss: ['/^us$/'], typ: ['JWT'], alg: ['HS256'] }
    const good = { aud: OURS, iss: 'us', typ: 'JWT', alg: 'HS256' }
    for (const change of [
      { aud: THEIRS }, { aud: [THEIRS, 'b'] }, { aud: null }, { iss: 'them' }, { typ: 'at+jwt' }, { alg: 'HS512' }
    ]) {
      const received = { ...good, ...change }
      const { aud, iss, ...header } = received
      t.strictSame(
        await mismatchOf(sign({ sub: 'alice', aud: aud ?? undefined, iss }, { header })),
        { expected, received }
      )
    }
  })
}

t.test('the log has the expected and received values for a listed issuer, and for its opaque tokens', async (t) => {
  const provider = await startKeyServer(t, key)
  const entry = {
    issuer: provider.url,
    audience: OURS,
    algorithms: ['ES256'],
    match: { azp: ['web', 'cli'], level: (level) => level === undefined },
    introspection: { clientId: 'api', clientSecret: 'hush', url: `${provider.url}/ask` }
  }
  const { mismatchOf } = await start(t, { jwt: undefined, issuers: [entry] })
  const good = { aud: OURS, azp: 'web' }
  for (const [name, expected, value] of [
    ['aud', [OURS], THEIRS], ['iss', [provider.url], `${provider.url}/`], ['azp', ['web', 'cli'], 'other'],
    ['level', undefined, 3]
  ]) {
    provider.documents['/ask'] = { active: true, exp: nowInSeconds() + 60, ...good, [name]: value }
    for (const token of [provider.token({ ...good, [name]: value }), `opaque-with-a-wrong-${name}`]) {
      t.strictSame(await mismatchOf(token), only(name, expected, value))
    }
  }
  t.strictSame(
    await mismatchOf(provider.token(good, key, { typ: 'id+jwt' })),
    only('typ', ['jwt', 'at+jwt', null], 'id+jwt')
  )
  t.strictSame(await mismatchOf(sign({ ...good, iss: provider.url })), only('alg', ['ES256'], 'HS256'))
  t.strictSame(await mismatchOf(provider.token(good, createKey('new'))), {
    expected: { kid: ['key'], alg: ['ES256'] }, received: { kid: 'new', alg: 'ES256' }
  })

  const withLocal = await start(t, { jwt: { secret, verify: { allowedIss: 'us' } }, issuers: [entry] })
  t.strictSame(
    (await withLocal.mismatchOf(provider.token({ iss: `${provider.url}/` }))).expected,
    { iss: ['us', provider.url] }
  )
})

t.test('the log has the values that a preset was given', async (t) => {
  const { token, jwksUri } = await startKeyServer(t, key)
  const issuers = [
    clerk({ domain: 'clerk.example.com', authorizedParties: OURS, jwksUri }),
    identityServer({ issuer: 'https://id.example.com', scope: 'chat', jwksUri })
  ]
  const { mismatchOf } = await start(t, { issuers })
  t.strictSame(
    await mismatchOf(token({ iss: issuers[0].issuer, azp: THEIRS }, key, { typ: 'JWT' })),
    only('azp', [OURS], THEIRS)
  )
  t.strictSame(
    await mismatchOf(token({ iss: issuers[1].issuer, scope: 'mail' }, key, { typ: 'at+jwt' })),
    only('scope', ['chat'], 'mail')
  )
})

t.test('a received value is bounded, and holds no token', async (t) => {
  const { mismatchOf } = await start(t, { jwt: { secret, verify: { allowedAud: OURS } } })
  for (const [aud, logged] of [
    ['x'.repeat(5000), `${'x'.repeat(200)}…`],
    [Array(500).fill('a'), ['a', 'a', 'a', 'a', 'a', '…']],
    [[['a'], { toString: 1 }], ['[object]', '[object]']],
    [`Bearer ${sign({ sub: 'bob' })}`, 'Bearer …'],
    ['%s\n{"level":60}', '%s\n{"level":60}']
  ]) t.strictSame((await mismatchOf(sign({ aud }))).received.aud, logged)
})

t.test('a refresh and a close tell the caller only the code', async (t) => {
  const { open, lastMismatch } = await start(t, { jwt: { secret, verify: { allowedAud: OURS } } })
  const [protocols, token] = ['ws-auth.v1', sign({ sub: 'alice', aud: THEIRS })]
  const peer = await open('/ws', { protocols, token: sign({ sub: 'alice', aud: OURS }) })
  const { marker } = JSON.parse(await peer.next())
  peer.send(marker + JSON.stringify({ type: 'refresh', id: 1, token }))
  t.equal(await peer.next(), `${marker}{"type":"refused","id":1,"status":401,"code":"FST_WS_AUTH_TOKEN_INVALID"}`)
  t.strictSame(lastMismatch(), { expected: { aud: [OURS] }, received: { aud: THEIRS, alg: 'HS256' } })
  t.strictSame(await (await open('/ws', { protocols, token })).closed, {
    code: 4401, reason: 'FST_WS_AUTH_TOKEN_INVALID'
  })
})
