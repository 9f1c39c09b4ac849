import t from 'tap'
import { nowInSeconds, sign } from '../helpers/app.js'
import { bearer, sendIdentity, startProbedApp } from '../helpers/handshake.js'

const INVALID = '401 TICKET_INVALID'

async function start (t) {
  const server = await startProbedApp(t, {}, (app) => {
    app.post('/tickets', async (request) => {
      const { count = 1, options } = request.body
      const tickets = []
      while (tickets.length < count) tickets.push(await app.wsAuth.createTicket(request, options))
      return tickets
    })
    app.get('/admin', { websocket: true, policy: 'admin' }, sendIdentity)
    app.get('/files/:id', { websocket: true }, sendIdentity)
    app.get(
      '/asks',
      { websocket: true, onRequest: async (request) => { await app.wsAuth.authorize(request, 'admin') } },
      sendIdentity
    )
  })
  const ask = (headers, body = {}) => server.app.inject({ method: 'POST', url: '/tickets', headers, body })
  const tickets = async (body, claims) => (await ask(bearer({ sub: 'alice', ...claims }), body)).json()
  return { ...server, ask, tickets, redeem: (ticket, path = '/me') => server.who({}, `${path}?ws_ticket=${ticket}`) }
}

t.test('of upgrades that race for a ticket, one opens', async (t) => {
  const { tickets, redeem } = await start(t)
  const [ticket] = await tickets()
  t.strictSame(
    (await Promise.all(Array.from({ length: 10 }, () => redeem(ticket)))).sort(),
    [...Array(9).fill(INVALID), 'alice']
  )
})

t.test('a ticket stands for its token: expiry, policies and revocation', async (t) => {
  const { app, tickets, redeem, identify } = await start(t)
  const exp = nowInSeconds() + 600
  const [first, second, third, fourth] = await tickets({ count: 4 }, { exp, jti: 'j' })
  t.matchStrict(await identify({}, `/me?ws_ticket=${first}`), {
    expiresAt: exp * 1000,
    scheme: 'jwt',
    requestUser: { sub: 'alice' }
  })
  t.equal(await redeem(second, '/admin'), '403 FORBIDDEN')
  t.equal(await redeem(third, '/asks'), 'alice', 'an earlier authorize() does not use it up')
  await app.wsAuth.revoke({ jti: 'j' })
  t.equal(await redeem(fourth), '401 TOKEN_REVOKED')
})

t.test('it lapses after its ttl, or with its token', async (t) => {
  const { tickets, redeem } = await start(t)
  const all = [
    await tickets(),
    await tickets({ options: { ttl: 600_000 } }, { exp: nowInSeconds() + 20 }),
    await tickets({ options: { ttl: 600_000 } })
  ].flat()
  const { now } = Date
  t.capture(Date, 'now', () => now() + 30_000)
  t.strictSame(await Promise.all(all.map((ticket) => redeem(ticket))), [INVALID, INVALID, 'alice'])
})

t.test('one that is bound to a route opens no other, and is spent by trying', async (t) => {
  const { tickets, redeem } = await start(t)
  const [first, second] = await tickets({ count: 2, options: { route: '/files/:id' } })
  t.strictSame(
    [await redeem(first, '/files/7'), await redeem(second), await redeem(second, '/files/7')],
    ['alice', INVALID, INVALID]
  )
})

t.test('a user\'s 1,001st live ticket cancels their oldest, and spent ones do not count', async (t) => {
  const { tickets, redeem } = await start(t)
  const [bobs] = await tickets({}, { sub: 'bob' })
  const [first, second, third] = await tickets({ count: 1001 })
  t.strictSame([await redeem(first), await redeem(third)], [INVALID, 'alice'])
  await tickets()
  t.strictSame([await redeem(second), await redeem(bobs)], ['alice', 'bob'])
})

t.test('a full store answers 503', async (t) => {
  const { ask } = await start(t)
  t.matchStrict(
    await ask(bearer({ sub: 'alice', padding: 'x'.repeat(100_000) }), { count: 400 }),
    { statusCode: 503, headers: { 'retry-after': '5' } }
  )
})

t.test('there is no ticket without a good token, or with wrong options', async (t) => {
  const { ask } = await start(t)
  t.matchStrict(await ask({}), { statusCode: 401, headers: { 'www-authenticate': /^Bearer$/ } })
  t.matchStrict(await ask({ authorization: `Bearer ${sign({ exp: 1 })}` }), {
    statusCode: 401,
    headers: { 'www-authenticate': /invalid_token/ }
  })
  for (const options of [{ ttl: 0 }, { ttl: '5' }, { route: null }, { path: '/me' }, 5]) {
    t.equal((await ask(bearer({ sub: 'alice' }), { options })).json().code, 'FST_WS_AUTH_INVALID_ARGUMENT')
  }
})
