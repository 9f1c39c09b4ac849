import t from 'tap'
import { sign } from '../helpers/app.js'
import { bearer, exchange, startProbedApp, upgradeText } from '../helpers/handshake.js'

const token = sign({ sub: 'alice' })
const forged = sign({ sub: 'alice' }, { key: 'another key' })

function addHttpRoutes (app) {
  app.post('/ticket', (request) => app.wsAuth.createTicket(request))
  app.get('/http', { policy: 'authenticated' }, async (request) => request.identity.user)
}

const ticketFor = async (app, sub) =>
  (await app.inject({ method: 'POST', url: '/ticket', headers: bearer({ sub }) })).body

const ORDER = ['header', 'subprotocol', 'query', 'ticket', 'cookie']

/** The arguments of an upgrade that presents each of `values` in its carrier. */
function presenting ({ header, subprotocol, query, ticket, cookie }) {
  const parameters = Object.entries({ access_token: query, ws_ticket: ticket }).filter(([, value]) => value)
  const options = {
    token: header,
    protocols: subprotocol && ['chat', `bearer.${subprotocol}`],
    headers: cookie && { cookie: `session=${cookie}` }
  }
  return [options, `/me?${new URLSearchParams(parameters)}`]
}

t.test('the first carrier found decides, and a bad one never falls through', async (t) => {
  const { app, who } = await startProbedApp(t, { tokenFrom: { cookie: 'session' } }, addHttpRoutes)
  for (const [position, first] of ORDER.entries()) {
    const values = {}
    for (const sub of ORDER.slice(position)) values[sub] = sub === 'ticket' ? await ticketFor(app, sub) : sign({ sub })
    t.match(await who(...presenting({ ...values, [first]: forged })), /^401 (TOKEN|TICKET)_INVALID$/, `a bad ${first}`)
    t.equal(await who(...presenting(values)), first)
  }
})

t.test('a carrier that is turned off is not read, and the others stay on', async (t) => {
  for (const off of ORDER) {
    const { app, who } = await startProbedApp(t, { tokenFrom: { cookie: 'session', [off]: false } }, addHttpRoutes)
    t.equal(
      await who(...presenting({ [off]: off === 'ticket' ? await ticketFor(app, 'alice') : token })),
      '401 TOKEN_MISSING',
      off
    )
    t.equal(await who(...presenting({ [off === 'query' ? 'header' : 'query']: token })), 'alice')
  }
})

t.test('the query parameters can be renamed', async (t) => {
  const { app, who } = await startProbedApp(t, { tokenFrom: { query: 'jwt', ticket: 'pass' } }, addHttpRoutes)
  t.equal(await who({}, `/me?jwt=${token}`), 'alice')
  t.equal(await who({}, `/me?pass=${await ticketFor(app, 'bob')}`), 'bob')
  t.equal(await who({}, `/me?access_token=${token}`), '401 TOKEN_MISSING')
})

t.test('the Authorization header', async (t) => {
  const { who } = await startProbedApp(t)
  const sending = (authorization, path) => who({ headers: { authorization } }, path)
  for (const scheme of ['Bearer ', 'bearer ', 'BEARER  ']) t.equal(await sending(scheme + token), 'alice', scheme)
  t.equal(await sending(`Bearer${token}`), '401 TOKEN_MISSING')
  t.equal(await sending('Bearer', `/me?access_token=${token}`), '401 TOKEN_INVALID')
  t.equal(await sending('Basic YTpi', `/me?access_token=${token}`), 'alice', 'a proxy\'s Basic header is no token')
})

t.test('the server answers with a subprotocol that is no token, if there is one', async (t) => {
  const { open } = await startProbedApp(t)
  for (const [protocols, answer] of [
    [[token, 'chat'], 'chat'],
    [['client', token], 'client'],
    [['v1.chat.app', `bearer.${token}`, 'other'], 'v1.chat.app'],
    [[token], token],
    [[`bearer.${token}`], `bearer.${token}`]
  ]) t.equal((await open('/me', { protocols })).socket.protocol, answer)
})

t.test('of a repeated parameter, the first counts', async (t) => {
  const { who } = await startProbedApp(t)
  t.equal(await who({}, `/me?access_token=${token}&access_token=${forged}`), 'alice')
  t.equal(await who({}, `/me?access_token=${forged}&access_token=${token}`), '401 TOKEN_INVALID')
})

t.test('a cookie counts only by its whole name, and only once it is named', async (t) => {
  const { who } = await startProbedApp(t, { tokenFrom: { cookie: 'session' } })
  const sending = (cookie) => who({ headers: { cookie } }, '/guest')
  t.equal(await sending(`theme=dark; session=${token}; x=1`), 'alice')
  t.equal(await sending(`session="${token}"`), 'alice')
  t.equal(await sending(`my_session=${token}; session2=${token}`), 'anonymous')
  t.equal(await sending('session='), 'anonymous')
  t.equal(await (await startProbedApp(t)).who({ headers: { cookie: `session=${token}` } }), '401 TOKEN_MISSING')
})

t.test('an HTTP route reads the header and the cookie alone', async (t) => {
  const { app } = await startProbedApp(t, { tokenFrom: { cookie: 'session' } }, addHttpRoutes)
  const statusOf = async (query, headers) => (await app.inject({ url: '/http', query, headers })).statusCode
  t.equal(await statusOf({}, bearer({ sub: 'alice' })), 200)
  t.equal(await statusOf({}, { cookie: `session=${token}` }), 200)
  t.equal(await statusOf({ access_token: token }), 401)
  t.equal(await statusOf({ ws_ticket: await ticketFor(app, 'alice') }), 401)
  t.equal(await statusOf({}, { 'sec-websocket-protocol': token, upgrade: 'websocket' }), 401)
})

t.test('"Connection: keep-alive, Upgrade", as Firefox sends it, upgrades', async (t) => {
  const { port } = await startProbedApp(t)
  t.equal(
    (await exchange(
      port,
      upgradeText('/me', { connection: 'keep-alive, Upgrade', ...bearer({ sub: 'alice' }) })
    )).status,
    101
  )
})

t.test('a 9 KB token connects; a 20 KB one gets 431 until maxHeaderSize is raised', async (t) => {
  const ofSize = (bytes) => sign({ sub: 'alice', padding: 'x'.repeat(bytes * 3 / 4) })
  const { who, upgrade } = await startProbedApp(t)
  for (const carrier of ['header', 'subprotocol', 'query']) {
    t.equal(await who(...presenting({ [carrier]: ofSize(9_000) })), 'alice', carrier)
    t.equal((await upgrade(...presenting({ [carrier]: ofSize(20_000) }).reverse())).status, 431, carrier)
  }
  const roomy = await startProbedApp(t, {}, undefined, { http: { maxHeaderSize: 65_536 } })
  t.equal(await roomy.who({ token: ofSize(20_000) }), 'alice')
})

t.test('a token works as people paste it', async (t) => {
  const { app, who } = await startProbedApp(t, { tokenFrom: { cookie: 'session' } }, addHttpRoutes)
  for (const pasted of [
    token, `"${token}"`, `'${token}'`, `Bearer Bearer ${token}`, `Bearer "${token}"`, `"Bearer ${token}"`,
    `bearer: ${token}`
  ]) {
    const shown = pasted.replace(token, '…')
    t.equal(await who({ headers: { authorization: pasted } }), 'alice', `header ${shown}`)
    t.equal(await who({ origin: 'https://other.example', headers: { authorization: pasted } }), 'alice')
    t.equal((await app.inject({ url: '/http', headers: { authorization: pasted } })).body, 'alice')
    t.equal(await who({}, `/me?access_token=${encodeURIComponent(pasted + '\n')}`), 'alice', `query ${shown}`)
    t.equal(await who({}, `/me?${new URLSearchParams({ access_token: pasted })}`), 'alice', `form ${shown}`)
    t.equal(await who({ headers: { cookie: `session=${encodeURIComponent(pasted)}` } }), 'alice', `cookie ${shown}`)
  }
  for (const entry of [
    `Bearer.${token}`, `bearer.bearer.${token}`, `'${token}'`, `Bearer%20${token}`, `bearer.Bearer%20${token}`
  ]) {
    t.equal(await who({ protocols: [entry, 'chat'] }), 'alice', entry.replace(token, '…'))
  }
  t.equal(await who({ headers: { authorization: forged } }), '401 TOKEN_INVALID')
  t.equal(
    await who({ headers: { authorization: forged, cookie: `session=${token}` } }),
    'alice',
    'a header with no scheme comes last'
  )
  t.notMatch(app.logs.join(), token.split('.')[2])
})

t.test('a refusal names what is odd about the carrier, and quotes no token', async (t) => {
  const on = await startProbedApp(t, { tokenFrom: { cookie: 'session' } }, addHttpRoutes)
  const off = await startProbedApp(t, { tokenFrom: { header: false, subprotocol: false, query: false } })
  for (const [{ port }, path, headers, message] of [
    [on, '/me', { authorization: `Token ${token}` }, /No token.*Authorization header does not have the form/],
    [on, '/me', { authorization: 'an-opaque-token' }, /Authorization header does not have the form/],
    [on, '/me', { 'sec-websocket-protocol': `token.${token}` }, /as "bearer.<token>"/],
    [on, `/me?token=${token}`, {}, /parameter for a token is "access_token"/],
    [on, `/http?access_token=${token}`, {}, /only a WebSocket upgrade/],
    [
      on,
      '/me',
      { cookie: `session=${sign({ sub: 'alice', exp: 1 })}; session=${token}` },
      /expired.*"session" came 2 times/
    ],
    [on, '/me', { cookie: `session=; a=b; session=${token}` }, /No token.*"session" came 2 times/],
    [off, '/me', { authorization: token }, /tokenFrom.header is off/],
    [off, '/me', { 'sec-websocket-protocol': token }, /tokenFrom.subprotocol is off/],
    [off, `/me?access_token=${token}`, {}, /tokenFrom.query is off/]
  ]) {
    const { status, answer } = await exchange(port, upgradeText(path, headers))
    t.matchStrict({ status, ...JSON.parse(answer.split('\r\n\r\n')[1]) }, { status: 401, message })
    t.notMatch(answer, /eyJ|an-opaque/)
  }
})
