import t from 'tap'
import { nowInSeconds, secret, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { startProbedApp } from '../helpers/handshake.js'
import { audience, createKey, startKeyServer } from '../helpers/oidc-keys.js'

const key = createKey('key')
const HOUR = 3_600_000

t.test('maxTokenLifetime refuses a token that lasts longer or cannot show its age, from any source', async (t) => {
  fakeClock(t, ['Date'])
  const provider = await startKeyServer(t, key)
  const { who, connect } = await startProbedApp(t, {
    maxTokenLifetime: HOUR, issuers: [{ issuer: provider.url, audience, clockTolerance: 5000 }]
  })
  const now = nowInSeconds()
  const { connection } = await connect({ sub: 'alice', exp: now + 60 })
  for (const tokenOf of [sign, provider.token]) {
    t.equal(await who({ token: await tokenOf({ sub: 'alice', iat: now, exp: now + 3600 }) }), 'alice')
    for (const [iat, exp] of [
      [now, now + 3601],
      [now - 7200, now + 60],
      [undefined, now + 60],
      [now, undefined],
      [now + 86_400, now + 86_460]
    ]) {
      const token = await tokenOf({ sub: 'alice', iat, exp })
      t.equal(await who({ token }), '401 TOKEN_INVALID')
      await t.rejects(connection.refresh(token), { code: 'FST_WS_AUTH_TOKEN_INVALID' })
    }
  }
  const endless = await startProbedApp(t, {
    maxTokenLifetime: HOUR,
    jwt: { secret, verify: { ignoreExpiration: true } }
  })
  t.equal(await endless.who({ token: sign({ sub: 'alice', exp: now + 60 }) }), '401 TOKEN_INVALID')
  for (const maxTokenLifetime of [0, 900, '1h', Infinity, null]) {
    await t.rejects(startApp(t, { maxTokenLifetime }), {
      code: 'FST_WS_AUTH_INVALID_OPTION', message: /maxTokenLifetime/
    })
  }
})

t.test('a revocation lapses after maxTokenLifetime, but not before its tokens have ended', async (t) => {
  const clock = fakeClock(t, ['Date'])
  const { app, who } = await startProbedApp(t, {
    maxTokenLifetime: HOUR,
    jwt: { secret, verify: { clockTolerance: 600_000 } }
  })
  const fresh = (jti) => ({ token: sign({ sub: 'alice', jti, exp: nowInSeconds() + 3600 }) })
  const old = fresh('a')
  await app.wsAuth.revoke({ jti: 'a' })
  await app.wsAuth.revoke({ jti: 'b' }, { until: new Date(Date.now() + 9 * HOUR) })
  clock.tick(HOUR + 599_000)
  t.equal(await who(old), '401 TOKEN_REVOKED')
  clock.tick(61_000)
  t.strictSame([await who(old), await who(fresh('a')), await who(fresh('b'))], [
    '401 TOKEN_EXPIRED', 'alice', '401 TOKEN_REVOKED'
  ])
})

t.test('no revoked token gets in at any later time', async (t) => {
  const clock = fakeClock(t, ['Date'])
  const provider = await startKeyServer(t, key)
  const answers = new Map()
  const entry = {
    issuer: provider.url,
    audience,
    clockTolerance: 120_000,
    issuedAtOffset: 300_000,
    introspection: { clientId: 'api', clientSecret: 'hush', url: `${provider.url}/ask`, cacheMaxAge: HOUR },
    fetch: (url, request) =>
      request.body ? Response.json(answers.get(new URLSearchParams(request.body).get('token'))) : fetch(url, request)
  }
  const { app } = await startApp(t, { maxTokenLifetime: 600_000, issuers: [entry] }, (app) => {
    app.get('/in', { policy: 'authenticated' }, async () => 'in')
  })
  const present = (token) => app.inject({ url: '/in', headers: { authorization: `Bearer ${token}` } })
  const now = nowInSeconds()
  const tokens = []
  for (const [iat, exp] of [[-300, 600], [0, 600], [0, 900], [50, 950], [-300, undefined]]) {
    const claims = { active: true, aud: audience, sub: 'alice', sid: 'laptop', iat: now + iat, exp: exp && now + exp }
    answers.set(`opaque-${tokens.length}`, claims)
    tokens.push(`opaque-${tokens.length}`, await provider.token(claims))
  }
  t.equal((await present(tokens[0])).statusCode, 200)
  await app.wsAuth.revoke({ sid: 'laptop' })
  const admitted = []
  for (let seconds = 0; seconds <= 1200; seconds += 100) {
    for (const [index, token] of tokens.entries()) {
      if ((await present(token)).statusCode === 200) admitted.push({ seconds, index })
    }
    clock.tick(100_000)
  }
  t.strictSame(admitted, [])
  t.equal(
    (await present(await provider.token({ sid: 'laptop', iat: nowInSeconds(), exp: nowInSeconds() + 60 }))).statusCode,
    200,
    'the revocation has lapsed'
  )
})

t.test('a scheme\'s credential has no such limit, so its revocation does not lapse', async (t) => {
  const clock = fakeClock(t, ['Date'])
  const { app, who } = await startProbedApp(t, { maxTokenLifetime: HOUR, schemes: { key: () => ({ sub: 'robot' }) } })
  t.equal(await who(), 'robot')
  await app.wsAuth.revoke({ user: 'robot' })
  clock.tick(100 * HOUR)
  t.equal(await who(), '401 TOKEN_REVOKED')
})

t.test('with issuedAtOffset, a revoked user can sign in again although iat is dated back', async (t) => {
  const clock = fakeClock(t, ['Date'])
  const provider = await startKeyServer(t, key)
  const servers = await Promise.all([300_000, 0].map((issuedAtOffset) => startProbedApp(t, {
    issuers: [{ issuer: provider.url, audience, issuedAtOffset }]
  })))
  const outcomes = (token) => Promise.all(servers.map(({ who }) => who({ token })))
  const [before, notDatedBack] = [
    await provider.token({ iat: nowInSeconds() - 300 }),
    await provider.token({ iat: nowInSeconds() })
  ]
  for (const { app } of servers) await app.wsAuth.revoke({ user: 'alice' })
  clock.tick(1000)
  for (const token of [before, notDatedBack]) {
    t.strictSame(await outcomes(token), ['401 TOKEN_REVOKED', '401 TOKEN_REVOKED'])
  }
  t.strictSame(await outcomes(await provider.token({ iat: nowInSeconds() - 300 })), ['alice', '401 TOKEN_REVOKED'])
})
