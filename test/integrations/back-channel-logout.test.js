import { memoryBroker } from 'fastify-ws-auth'
import { addBackChannelLogout } from 'fastify-ws-auth/integrations'
import { redisBroker } from 'fastify-ws-auth/redis'
import t from 'tap'
import { createApp, nowInSeconds, sign } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { logLines, startProbedApp } from '../helpers/handshake.js'
import { audience, createKey, startKeyServer } from '../helpers/oidc-keys.js'
import { introspection, startSignIns } from '../helpers/oidc-sessions.js'
import { redisServer, startRedis } from '../helpers/redis.js'

const key = createKey('key')
const EVENT = 'http://schemas.openid.net/event/backchannel-logout'
const REVOKED = '401 TOKEN_REVOKED'

async function start (t, options, logoutOptions = { audience: ['web', 'portal'] }) {
  const server = await startProbedApp(t, options, (app) => {
    addBackChannelLogout(app, '/logout', logoutOptions)
    app.post('/ticket', async (request) => app.wsAuth.createTicket(request))
  })
  const post = (payload, type = 'application/x-www-form-urlencoded') =>
    server.app.inject({ method: 'POST', url: '/logout', payload, headers: { 'content-type': type } })
  return { ...server, post, logOut: async (token) => (await post(`logout_token=${await token}`)).statusCode }
}

const logoutToken = (provider, claims, header, signer = key) =>
  provider.token(
    { aud: 'web', iat: nowInSeconds(), jti: 'j', events: { [EVENT]: {} }, ...claims },
    signer,
    { typ: 'logout+jwt', ...header }
  )

async function isOpen (peer) {
  peer.send('ping')
  return await peer.next().catch(() => {}) === 'ping'
}

for (const format of ['opaque', 'jwt']) {
  t.test(`signing out at a real provider closes the sockets of ${format} tokens on every node`, { skip: redisServer.skip }, async (t) => {
    const [redis, provider] = await Promise.all([startRedis(t), startSignIns(t, key, { format })])
    const client = redis.client()
    const startNode = () => start(t, {
      issuers: [{ issuer: provider.url, audience, introspection: { ...introspection, cacheMaxAge: 600_000 } }],
      broker: redisBroker(client)
    })
    const nodes = await Promise.all([startNode(), startNode()])
    provider.logoutUrl = `${nodes[0].origin}/logout`
    const users = [
      await provider.signIn('alice'),
      await provider.signIn('bob', { client: 'portal' }),
      await provider.signIn('carol')
    ]
    const [alice, bob, carol] = users
    for (const user of users) {
      user.peers = await Promise.all(nodes.map((node) => node.open('/ws', { token: user.token })))
    }
    const ticket = await (await fetch(`${nodes[0].origin}/ticket`, {
      method: 'POST',
      headers: { authorization: `Bearer ${alice.token}` }
    })).text()
    const stored = JSON.stringify(await client.hgetall((await client.keys('*:tickets'))[0]))
    t.matchStrict(stored, 'alice')
    t.notOk(stored.includes(alice.token))

    for (const user of [alice, bob]) {
      t.ok(await isOpen(user.peers[1]))
      await user.signOut()
      t.matchStrict(await Promise.all(user.peers.map(({ closed }) => closed)), [{ code: 4401 }, { code: 4401 }])
      for (const node of nodes) t.equal(await node.who({ token: user.token }), REVOKED)
    }
    t.equal(await nodes[1].who({}, `/me?ws_ticket=${ticket}`), REVOKED)
    t.match(await (await startNode()).who({ token: alice.token }), /^401/, 'on a node that starts later')

    for (const token of [carol.token, carol.idToken]) t.equal(await nodes[0].logOut(token), 400)
    for (const peer of carol.peers) t.ok(await isOpen(peer))
    const logs = nodes.flatMap(({ app }) => app.logs).join('')
    t.equal(provider.logoutTokens.length, 2)
    t.notOk([...provider.logoutTokens, carol.idToken, carol.token].some((token) => logs.includes(token.slice(-30))))
  })
}

for (const [name, options] of Object.entries({
  'is the sub': {},
  'is another claim': { claims: { user: 'oid' } },
  'comes from transformClaims': { transformClaims: (payload) => ({ ...payload, sub: `local:${payload.sub}` }) }
})) {
  t.test(`a logout ends just the sign-in or the user that it names, where the user ${name}`, async (t) => {
    const clock = fakeClock(t, ['Date'])
    const [provider, other] = [await startKeyServer(t, key), await startKeyServer(t, key)]
    const { open, who, logOut } = await start(t, {
      issuers: [{ issuer: [provider.url, other.url], audience }], ...options
    })
    const tokenOf = (claims, issuer = provider) => issuer.token({ iat: nowInSeconds(), oid: 'o1', ...claims })
    const tokens = {
      laptop: await tokenOf({ sid: 'laptop' }),
      phone: await tokenOf({ sid: 'phone' }),
      tablet: await tokenOf({ sid: 'tablet' }),
      sidless: await tokenOf(),
      bob: await tokenOf({ sub: 'bob', oid: 'o2' }),
      namesake: await tokenOf({ sid: 'laptop' }, other),
      local: sign({ sub: 'alice', oid: 'o1', sid: 'laptop' })
    }
    const peers = {}
    for (const [name, token] of Object.entries(tokens)) peers[name] = await open('/ws', { token })
    async function expectEnded (...names) {
      for (const [name, token] of Object.entries(tokens)) {
        t.strictSame(
          [await isOpen(peers[name]), await who({ token }) === REVOKED],
          names.includes(name) ? [false, true] : [true, false],
          name
        )
      }
    }

    t.equal(await logOut(logoutToken(provider, { sid: 'tablet', sub: undefined })), 200)
    await expectEnded('tablet')
    await logOut(logoutToken(provider, { sid: 'laptop' }))
    await expectEnded('tablet', 'laptop', 'sidless')
    const everywhere = await logoutToken(provider)
    await logOut(everywhere)
    await expectEnded('tablet', 'laptop', 'sidless', 'phone')

    clock.tick(1000)
    const again = await open('/ws', { token: await tokenOf() })
    clock.tick(1000)
    t.equal(await logOut(everywhere), 200)
    t.ok(await isOpen(again), 'a logout token that is sent again does not end the next sign-in')
  })
}

t.test('a logout looks at its own user\'s connections only, as they are after a refresh', async (t) => {
  const provider = await startKeyServer(t, key)
  const { app, open, logOut } = await start(t, {
    issuers: [{ issuer: provider.url, audience }],
    claims: { user: 'oid' }
  })
  const tokenOf = (sub, oid = sub) => provider.token({ sub, oid, iat: nowInSeconds() - 1 })
  const [early, bystander] = [
    await open('/ws', { token: await tokenOf('early') }),
    await open('/ws', { token: await tokenOf('bystander') })
  ]
  await logOut(logoutToken(provider, { sub: 'nobody' }))
  const [late, renamed] = [
    await open('/ws', { token: await tokenOf('late') }),
    await open('/ws', { token: await tokenOf('before', 'renamed') })
  ]
  await app.wsAuth.to({ user: 'renamed' }).local()[0].refresh(await tokenOf('after', 'renamed'))
  let looks = 0
  Object.defineProperty(app.wsAuth.to({ user: 'bystander' }).local()[0].identity.claims, 'sub', {
    get: () => ++looks && 'bystander'
  })

  await logOut(logoutToken(provider, { sub: 'before' }))
  t.ok(await isOpen(renamed))
  for (const [sub, peer] of Object.entries({ early, late, after: renamed })) {
    await logOut(logoutToken(provider, { sub, sid: 'any' }))
    t.equal((await peer.closed).code, 4401, sub)
  }
  t.equal(looks, 0)
  t.ok(await isOpen(bystander))
})

t.test('a user cannot sign another out by choosing the name under which logouts are stored', async (t) => {
  const provider = await startKeyServer(t, key)
  const { app, who, logOut } = await start(t, { issuers: [{ issuer: provider.url, audience }] })
  const tokenOf = async (sub) => ({ token: await provider.token({ sub, iat: nowInSeconds() - 1 }) })
  for (const sub of ['ws-auth.logout:every:bob', 'ws-auth.logout:sidless:bob']) {
    t.equal(await who(await tokenOf(sub)), '401 TOKEN_INVALID')
    t.equal(await logOut(logoutToken(provider, { sub })), 200)
    await t.rejects(app.wsAuth.revoke({ user: sub }), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
    t.equal(await who(await tokenOf('bob')), 'bob')
  }
})

t.test('a logout does not lapse while a scheme may still present that sign-in', async (t) => {
  const clock = fakeClock(t, ['Date'])
  const provider = await startKeyServer(t, key)
  const iat = nowInSeconds()
  const session = ({ query }) => ({ iss: provider.url, iat, ...query })
  const { who, logOut } = await start(t, {
    issuers: [{ issuer: provider.url, audience }],
    maxTokenLifetime: 600_000,
    schemes: { session }
  })
  await logOut(logoutToken(provider, { sub: 'alice' }))
  await logOut(logoutToken(provider, { sub: 'bob', sid: 'laptop' }))
  clock.tick(86_400_000)
  t.strictSame(
    [await who({}, '/me?sub=alice'), await who({}, '/me?sub=bob&sid=laptop'), await who({}, '/me?sub=carol')],
    [REVOKED, REVOKED, 'carol']
  )
})

t.test('what is no valid logout token is a 400, and revokes nothing', async (t) => {
  const provider = await startKeyServer(t, key)
  const { app, post, logOut, who } = await start(t, {
    issuers: [{ issuer: provider.url, audience: [audience, 'web'] }]
  })
  const good = await logoutToken(provider, {}, { typ: undefined })
  for (const change of [
    { events: undefined }, { events: [EVENT] }, { events: { [EVENT]: true } }, { events: { other: {} } },
    { nonce: 'n' }, { aud: audience }, { aud: undefined },
    { iss: `${provider.url}/` }, { sub: undefined }, { sub: ['alice'] }, { sid: '' }, { iat: undefined },
    { iat: nowInSeconds() + 3600 }, { exp: undefined }, { exp: 1 }, { jti: undefined }
  ]) t.equal(await logOut(logoutToken(provider, change)), 400, JSON.stringify(change))
  const unsigned = `${Buffer.from('{"alg":"none"}').toString('base64url')}.${good.split('.')[1]}.`
  const bySecret = sign({ sub: 'alice', aud: 'web', jti: 'j', exp: nowInSeconds() + 60, events: { [EVENT]: {} } })
  for (const token of [
    logoutToken(provider, {}, { typ: 'at+jwt' }),
    logoutToken(provider, {}, {}, createKey('key')),
    unsigned,
    bySecret,
    '',
    '%',
    'x'.repeat(40_000),
    `${good}&logout_token=${good}`
  ]) {
    t.equal(await logOut(token), 400)
  }
  t.matchStrict(await post({ logout_token: good }, 'application/json'), {
    statusCode: 400,
    headers: { 'cache-control': 'no-store' },
    body: '"error":"invalid_request"'
  })
  t.equal(app.wsAuth.stats().revocations, 0)

  t.equal(await who({ token: good }), '401 TOKEN_INVALID', 'nor is a logout token an access token')
  t.matchStrict(await post(`state=x&logout_token=${good}`, 'application/x-www-form-urlencoded; charset=UTF-8'), {
    statusCode: 200,
    headers: { 'cache-control': 'no-store' }
  })
})

t.test('maxAgeWithoutExp accepts a logout token with no exp while it is young', async (t) => {
  fakeClock(t, ['Date'])
  const provider = await startKeyServer(t, key)
  const options = { issuers: [{ issuer: provider.url, audience }] }
  const [strict, lenient] = [
    await start(t, options),
    await start(t, options, { audience: 'web', maxAgeWithoutExp: 120_000 })
  ]
  const aged = (seconds, claims) =>
    logoutToken(provider, { sub: undefined, sid: 'laptop', exp: undefined, iat: nowInSeconds() - seconds, ...claims })
  t.equal(await strict.logOut(aged(0)), 400)
  t.matchStrict(strict.app.logs.join(''), 'maxAgeWithoutExp')

  const peer = await lenient.open('/ws', { token: await provider.token({ sid: 'laptop' }) })
  for (const token of [
    aged(120),
    aged(-3600),
    aged(0, { iat: undefined }),
    aged(0, { exp: 1 }),
    aged(0, { exp: null })
  ]) {
    t.equal(await lenient.logOut(token), 400)
  }
  t.ok(await isOpen(peer))
  t.equal(await lenient.logOut(aged(119)), 200)
  t.equal((await peer.closed).code, 4401)
  t.equal(await lenient.logOut(aged(600, { exp: nowInSeconds() + 60 })), 200)
  for (const maxAgeWithoutExp of [0, true, '2m', Infinity]) {
    await t.rejects(start(t, options, { maxAgeWithoutExp }), {
      code: 'FST_WS_AUTH_INVALID_OPTION', message: /maxAgeWithoutExp" must/
    })
  }
})

t.test('a logout that goes by a claim which the issuer\'s tokens lack is a warning', async (t) => {
  const [provider, other] = [await startKeyServer(t, key), await startKeyServer(t, key)]
  const entry = { issuer: provider.url, audience, introspection: { ...introspection, url: `${provider.url}/ask` } }
  const { app, who, logOut } = await start(t, { issuers: [entry, { issuer: other.url, audience }] })
  async function logOf (issuer, claims) {
    app.logs.length = 0
    t.equal(await logOut(logoutToken(issuer, { sub: undefined, ...claims })), 200)
    return logLines(app)
      .filter((line) => line.issuer === issuer.url)
      .map(({ level, msg }) => `${level} ${msg}`)
      .join('\n')
  }
  const LOGGED_OUT = '30 logged out by the provider'
  t.equal(await logOf(provider, { sid: 'a' }), LOGGED_OUT, 'before any token')

  provider.documents['/ask'] = {
    active: true, token_type: 'Bearer', token_use: 'access_token', aud: [audience], sub: 'alice'
  }
  t.equal(await who({ token: 'ory_at_stand-in' }), 'alice')
  t.equal(await who({ token: await other.token({ sub: undefined, sid: 'b' }) }), 'jwt')
  t.match(await logOf(provider, { sid: 'a' }), /^40 a logout may have closed no socket: it goes by sid, .*$/)
  t.match(await logOf(other, { sub: 'bob' }), /^40 a logout may have closed no socket: it goes by sub, .*$/)
  t.equal(await logOf(provider, { sid: 'a', sub: 'bob' }), LOGGED_OUT)

  await who({ token: await provider.token({ sid: 'c' }) })
  t.equal(await logOf(provider, { sid: 'a' }), LOGGED_OUT)
})

t.test('a grant that outlives the logout at a real provider stays refused, and a new sign-in is admitted', async (t) => {
  const clock = fakeClock(t, ['Date'])
  const provider = await startSignIns(t, key, { offline: true })
  const { origin, who } = await start(t, { issuers: [{ issuer: provider.url, audience, introspection }] })
  provider.logoutUrl = `${origin}/logout`
  const alice = await provider.signIn('alice')
  await alice.signOut()
  clock.tick(2000)
  t.equal(await who({ token: await alice.renew() }), REVOKED)
  t.equal(await who(await provider.signIn('alice')), 'alice')
})

t.test('a logout that cannot be checked or stored is a 503, and can be sent again', async (t) => {
  const [provider, down] = [await startKeyServer(t, key), await startKeyServer(t, key)]
  await down.stop()
  const stored = []
  const revoke = async (revocation) => { if (stored.push(revocation) === 1) throw new Error('the store is down') }
  const broker = {
    connect: async (node) => ({ ...await memoryBroker().connect(node), trusted: true, revoke, close: async () => {} })
  }
  const { logOut } = await start(
    t,
    { issuers: [{ issuer: [provider.url, down.url], audience: 'web' }], broker, maxTokenLifetime: 600_000 },
    {}
  )
  const token = await logoutToken(provider)
  t.strictSame([await logOut(logoutToken(down)), await logOut(token), await logOut(token)], [503, 503, 200])
  t.strictSame(stored[1], {
    kind: 'user', value: 'alice', issuer: provider.url, at: stored[0].at, until: stored[0].at + 660_000
  })
})

t.test('a mistake in the set-up stops the boot', async (t) => {
  const issuers = [{ issuer: 'http://127.0.0.1', audience: false }]
  t.throws(() => addBackChannelLogout(createApp(t), '/logout'), {
    code: 'FST_WS_AUTH_INVALID_ARGUMENT', message: /await app.register/
  })
  for (const [options, logoutOptions, message] of [
    [{}, {}, /issuers/],
    [{ issuers }, {}, /audience/],
    [{ issuers }, { audience: undefined }, /audience/],
    [{ issuers }, { clientId: 'web' }, /unknown/]
  ]) {
    await t.rejects(start(t, options, logoutOptions), { code: 'FST_WS_AUTH_INVALID_OPTION', message })
  }
})
