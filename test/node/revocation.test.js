import t from 'tap'
import { gate, nowInSeconds, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { startWithDirectory } from '../helpers/directory.js'

async function start (t, addRoutes) {
  const server = await startWithDirectory(t, { heartbeat: false }, (app) => {
    app.post('/ticket', { policy: 'authenticated' }, (request) => app.wsAuth.createTicket(request))
    addRoutes?.(app)
  })
  return {
    ...server,
    statusOf: async (claims) => (await server.upgrade('/ws', { token: sign(claims) })).status,
    post: (claims) =>
      server.app.inject({ method: 'POST', url: '/ticket', headers: { authorization: `Bearer ${sign(claims)}` } })
  }
}

const cases = {
  user: [{ user: 42 }, { sub: '42' }, { sub: '43', jti: '42' }],
  'user and issuer': [{ user: 'alice', issuer: 'east' }, { sub: 'alice', iss: 'east' }, { sub: 'alice', iss: 'west' }],
  jti: [{ jti: 'one' }, { sub: 'alice', jti: 'one' }, { sub: 'alice', jti: 'two', sid: 'one' }],
  sid: [{ sid: 'laptop' }, { sub: 'alice', sid: 'laptop' }, { sub: 'alice', sid: 'phone' }]
}

for (const [name, [target, revoked, spared]] of Object.entries(cases)) {
  t.test(`revoking by ${name} closes and refuses those tokens and no others`, async (t) => {
    const { wsAuth, connect, statusOf, post } = await start(t)
    fakeClock(t, ['Date'])
    const [gone, kept] = [await connect(revoked), await connect(spared)]
    await wsAuth.revoke(target)
    wsAuth.all().send('later')
    t.strictSame([await gone.closed, await gone.drain()], [{ code: 4401, reason: 'token revoked' }, []])
    t.strictSame(await kept.drain(), ['later'])
    t.strictSame([await statusOf(revoked), await statusOf(spared)], [401, 101])
    t.equal((await post(revoked)).json().code, 'FST_WS_AUTH_TOKEN_REVOKED')
  })
}

t.test('a user\'s revocation covers tokens up to its second and those with no iat, for good', async (t) => {
  const { wsAuth, statusOf } = await start(t)
  const clock = fakeClock(t, ['Date'])
  const second = nowInSeconds()
  await wsAuth.revoke({ user: 'alice' })
  clock.tick(1000 * 86_400 * 365)
  const statuses = []
  for (const iat of [second, second + 0.9, undefined, 'soon', second + 1]) {
    statuses.push(await statusOf({ sub: 'alice', iat }))
  }
  t.strictSame(statuses, [401, 401, 401, 401, 101])
})

t.test('an open connection is closed even if its issuer\'s clock runs ahead', async (t) => {
  const { wsAuth, connect } = await start(t)
  const peer = await connect({ sub: 'alice', iat: nowInSeconds() + 30 })
  await wsAuth.revoke({ user: 'alice' })
  t.equal((await peer.closed).code, 4401)
})

t.test('a revocation lapses at until, and does not shorten an earlier one', async (t) => {
  const { wsAuth, statusOf } = await start(t)
  const clock = fakeClock(t, ['Date'])
  const first = nowInSeconds()
  await wsAuth.revoke({ user: 'alice' })
  clock.tick(5000)
  await wsAuth.revoke({ user: 'alice' }, { until: new Date(Date.now() + 1000) })
  t.equal(await statusOf({ sub: 'alice', iat: first + 2 }), 401)
  clock.tick(1000)
  t.equal(await statusOf({ sub: 'alice', iat: first + 2 }), 101)
  t.equal(await statusOf({ sub: 'alice', iat: first }), 401)
})

t.test('lapsed revocations do not pile up', async (t) => {
  const { wsAuth } = await start(t)
  const clock = fakeClock(t, ['Date'])
  for (let jti = 0; jti < 2000; jti++) await wsAuth.revoke({ jti }, { until: new Date(clock.tick(1) + 10) })
  t.ok(wsAuth.stats().revocations < 100)
})

t.test('a revocation follows the token through refreshes', async (t) => {
  const { wsAuth, connect } = await start(t)
  const peer = await connect({ sub: 'alice', jti: 'old' })
  await peer.connection.refresh(sign({ sub: 'alice', jti: 'new' }))
  await wsAuth.revoke({ jti: 'old' })
  t.equal(await wsAuth.all().count(), 1)
  await wsAuth.revoke({ jti: 'new' })
  t.equal((await peer.closed).code, 4401)
})

t.test('a revocation that names nobody clearly is an error', async (t) => {
  const { wsAuth } = await start(t)
  const calls = [
    [undefined], [{}], [{ user: undefined }], [{ user: ['a'] }], [{ sub: 'a' }], [{ user: 'a', jti: 'b' }],
    [{ jti: 'a', issuer: 'b' }],
    [{ user: 'a' }, { until: 5 }], [{ user: 'a' }, { until: new Date(NaN) }], [{ user: 'a' }, new Date()]
  ]
  for (const call of calls) await t.rejects(wsAuth.revoke(...call), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  t.equal(wsAuth.stats().revocations, 0)
})

t.test('a revocation during a handshake refuses it', async (t) => {
  const { wsAuth, statusOf, holdNext } = await start(t)
  const hold = holdNext()
  const status = statusOf({ sub: 'alice' })
  await hold.reached
  await wsAuth.revoke({ user: 'alice' })
  hold.release()
  t.equal(await status, 401)
})

t.test('a revocation during a later hook keeps the handler from running', async (t) => {
  const hold = gate()
  const { wsAuth, upgrade } = await start(t, (app) =>
    app.get('/hooked', { websocket: true, preHandler: () => hold.wait() }, () => t.fail('it ran'))
  )
  const upgraded = upgrade('/hooked', { token: sign({ sub: 'alice' }) })
  await hold.reached
  await wsAuth.revoke({ user: 'alice' })
  hold.release()
  t.equal((await upgraded).status, 401)
})

t.test('a revocation during a refresh rejects it', async (t) => {
  const { wsAuth, connect } = await start(t)
  const { connection } = await connect({ sub: 'alice', team: 'a' })
  const hold = gate()
  // A room's policy is the last thing that a refresh waits for.
  await connection.join('room', {
    policy: async ({ identity }) => identity.claims.team === 'a' || (await hold.wait(), true)
  })
  const refresh = connection.refresh(sign({ sub: 'alice', team: 'b', jti: 'new' }))
  await hold.reached
  await wsAuth.revoke({ jti: 'new' })
  hold.release()
  await t.rejects(refresh, { code: 'FST_WS_AUTH_TOKEN_REVOKED' })
  t.strictSame(connection.identity.groups.team, ['a'])
})

t.test('a ticket whose token is then revoked opens nothing', async (t) => {
  const { wsAuth, upgrade, post } = await start(t)
  const { body: ticket } = await post({ sub: 'alice', sid: 'laptop' })
  await wsAuth.revoke({ sid: 'laptop' })
  t.matchStrict(await upgrade(`/ws?ws_ticket=${ticket}`), { status: 401, body: /TOKEN_REVOKED/ })
})

t.test('an iat that is no time does not get a scheme\'s caller past a revocation', async (t) => {
  const { app, upgrade } = await startApp(t, {
    schemes: { key: ({ query }) => ({ sub: 'service', iat: Number(query.iat) }) }
  })
  await app.wsAuth.revoke({ user: 'service' })
  for (const iat of ['NaN', 'Infinity', String(Date.now())]) t.equal((await upgrade(`/ws?iat=${iat}`)).status, 401, iat)
})
