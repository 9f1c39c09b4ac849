import { once } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { promisify } from 'node:util'
import cookie from '@fastify/cookie'
import fc from 'fast-check'
import t from 'tap'
import { echo, gate, secret, sign, startApp } from '../helpers/app.js'
import { bearer, exchange, rawSocket, upgradeText } from '../helpers/handshake.js'

async function untilNoSockets ({ server }) {
  while (await promisify(server.getConnections).call(server) > 0) await nextTurn()
  // A socket stops counting a turn before its close event.
  await nextTurn()
  await nextTurn()
}

t.test('500 refused upgrades leave no socket and no timer', async (t) => {
  const { app, port, open } = await startApp(
    t,
    {},
    (app) => app.get('/admin', { websocket: true, policy: 'admin' }, echo),
    { logger: false }
  )
  const timers = () => process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length
  const before = timers()
  const statuses = new Set()
  for (let round = 0; round < 100; round++) {
    const answers = await Promise.all([['/ws'], ['/admin', bearer({ sub: 'alice' })], ['/nowhere'], ['/%zz']].map(
      (request) => exchange(port, upgradeText(...request))
    ))
    for (const { status } of answers) statuses.add(status)
    statuses.add((await (await open('/ws', { protocols: ['ws-auth.v1'] })).closed).code)
  }
  await untilNoSockets(app)
  t.strictSame([...statuses], [401, 403, 404, 400, 4401])
  t.equal(timers(), before)
  t.equal(app.websocketServer.clients.size, 0)
})

for (const [verdict, protocol] of [[true, 'chat'], [false, 'chat'], [true, 'ws-auth.v1'], [false, 'ws-auth.v1']]) {
  t.test(`a reset while a ${protocol} client's token is being ${verdict ? 'accepted' : 'refused'} harms nothing`, async (t) => {
    const held = gate()
    const trusted = async (_request, { sub }) => sub === 'bob' || held.wait().then(() => verdict)
    const { app, port, connect } = await startApp(t, { jwt: { secret, trusted } })
    const socket = await rawSocket(port)
    socket.write(upgradeText('/ws', { ...bearer({ sub: 'alice' }), 'sec-websocket-protocol': protocol }))
    await held.reached
    socket.resetAndDestroy()
    await once(socket, 'close')
    held.release()
    await untilNoSockets(app)

    await connect({ sub: 'bob' })
    t.strictSame((await app.wsAuth.all().list()).map(({ user }) => user), ['bob'])
  })
}

t.test('an upgrade that comes during shutdown is answered', async (t) => {
  const held = gate()
  const { app, port } = await startApp(t, {}, (app) => app.addHook('preClose', async () => { await held.wait() }))
  const closing = app.close()
  await held.reached
  t.equal((await exchange(port, upgradeText('/ws', bearer({ sub: 'alice' })))).status, 503)
  held.release()
  await closing
})

t.test('a handleProtocols that throws costs only that connection', async (t) => {
  const handleProtocols = () => { throw new Error('broken') }
  const { app, port, connect } = await startApp(t, { websocket: { options: { handleProtocols } } })
  for (const headers of [
    { ...bearer({ sub: 'alice' }), 'sec-websocket-protocol': 'chat' },
    { 'sec-websocket-protocol': 'ws-auth.v1, chat' }
  ]) {
    t.not((await exchange(port, upgradeText('/ws', headers))).status, 101)
  }
  t.matchStrict(app.logs.join(''), 'broken')
  t.equal((await connect({ sub: 'bob' })).connection.identity.user, 'bob')
})

const bytes = fc.string({ unit: fc.integer({ min: 0x20, max: 0xff }).map((code) => String.fromCharCode(code)) })
const objectWith = (names) => fc.dictionary(
  fc.constantFrom(...names, '__proto__', 'constructor', 'toString'),
  fc.jsonValue({ maxDepth: 2 }),
  { maxKeys: 3 }
)
const claims = objectWith([
  'sub', 'exp', 'nbf', 'iat', 'iss', 'aud', 'jti', 'sid', 'role', 'roles', 'scope', 'scp', 'org', 'auth_time'
])
const header = objectWith(['alg', 'typ', 'kid', 'crit'])
const segment = fc.oneof(fc.json(), fc.string()).map((text) => Buffer.from(text).toString('base64url'))
const signed = fc.tuple(claims, header).map(([claims, header]) => sign(claims, { header }))
const unsigned = fc.oneof(
  bytes,
  fc.array(segment, { maxLength: 5 }).map((parts) => parts.join('.')),
  signed.map((token) => token.slice(0, -3))
)

async function startFussyApp (t) {
  const jwt = { secret, cookie: { cookieName: 'session', signed: true } }
  const policies = {
    fussy: { anyOf: [{ claims: { 'org.id': 1 } }, { maxAuthAge: 1000 }, { scopes: ['a'] }, { ip: ['127.0.0.1'] }] }
  }
  const server = await startApp(t, {
    jwt,
    policies,
    defaultPolicy: 'fussy',
    claims: { tenant: ({ org }) => org?.toLowerCase() }
  },
  (app) => app.register(cookie, { secret }), { logger: false })
  await server.app.wsAuth.revoke({ user: 'nobody' })
  return server
}

t.test('whatever a signed token holds, it gets 101 or 401', async (t) => {
  const { port } = await startFussyApp(t)
  const statuses = new Set()
  await fc.assert(fc.asyncProperty(signed, async (token) => {
    const { status } = await exchange(port, upgradeText('/ws', { authorization: `Bearer ${token}` }))
    statuses.add(status)
    return status === 101 || status === 401
  }), { seed: 1, numRuns: 400 })
  t.equal(statuses.size, 2)
})

t.test('any other token, header, cookie or query gets a 4xx', async (t) => {
  const { port } = await startFussyApp(t)
  const after = (...prefixes) => fc.tuple(fc.constantFrom('', ...prefixes), unsigned).map((parts) => parts.join(''))
  const headers = fc.record({
    authorization: after('Bearer '),
    'sec-websocket-protocol': after('bearer.', 'chat, '),
    cookie: after('session=', 'session=%', 'session="'),
    origin: after('http://'),
    host: bytes
  }, { requiredKeys: [] })
  const queries = after('access_token=', 'ws_ticket=', 'access_token=%')
  await t.resolves(fc.assert(fc.asyncProperty(queries, headers, async (query, headers) => {
    const { status } = await exchange(port, upgradeText(`/ws?${query.replace(/[^!-~]/g, '%ff')}`, headers))
    return status >= 400 && status < 500
  }), { seed: 2, numRuns: 600 }))
})
