import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import t from 'tap'
import { addHub } from 'fastify-ws-auth/hub'
import { nowInSeconds, requestOf, sign, startApp } from '../helpers/app.js'
import { alice, bob, buildClient, jsonClients, startHub } from './helpers.js'

const tokenFor = async ({ post }, claims) => (await post('negotiate', claims)).json().connectionToken

t.test('negotiate offers WebSockets with text and nothing else, in both versions', async (t) => {
  const { app, upgrade } = await startHub(t, { messagePack: false })
  const token = sign({ ...alice, exp: nowInSeconds() + 600 })
  const ask = (query) =>
    app.inject({ method: 'POST', url: `/hub/negotiate${query}`, headers: { authorization: `Bearer ${token}` } })

  const response = await ask('?negotiateVersion=7&useStatefulReconnect=true')
  const { connectionId, connectionToken, tokenLifetimeSeconds, ...rest } = response.json()
  t.strictSame(rest, {
    negotiateVersion: 1, availableTransports: [{ transport: 'WebSockets', transferFormats: ['Text'] }]
  })
  t.not(connectionId, connectionToken)
  t.ok(Number.isInteger(tokenLifetimeSeconds) && tokenLifetimeSeconds > 500 && tokenLifetimeSeconds <= 600)
  t.equal(response.headers['cache-control'], 'no-store')

  const old = (await ask('')).json()
  t.equal(old.negotiateVersion, 0)
  t.equal((await upgrade(`/hub?id=${old.connectionId}`, { token })).status, 101)
  t.matchStrict((await ask('?negotiateVersion=one')).json(), { error: 'whole number' })
})

for (const [version, signalr] of Object.entries(jsonClients)) {
  t.test(`client ${version} may skip negotiation, and is declined what the hub lacks`, async (t) => {
    const { join } = await startHub(t, { messagePack: false })
    const { WebSockets, LongPolling, ServerSentEvents } = signalr.HttpTransportType
    const direct = { signalr, skipNegotiation: true, transport: WebSockets }
    const binary = (builder) => builder.withHubProtocol(Object.assign(new signalr.JsonHubProtocol(), {
      name: 'messagepack', transferFormat: signalr.TransferFormat.Binary
    }))

    t.equal(await (await join(alice, direct)).invoke('echo', 1), 1)
    t.equal(
      await (await join(alice, { signalr, configure: (builder) => builder.withStatefulReconnect() })).invoke('echo', 1),
      1
    )
    await t.rejects(
      join(alice, { signalr, transport: LongPolling | ServerSentEvents }),
      /Unable to connect to the server with any of the available transports/
    )
    await t.rejects(join(alice, { signalr, configure: binary }), /does not support Binary/)
    await t.rejects(join(alice, { ...direct, configure: binary }), /speaks only the "json" protocol/)
  })
}

for (const [name, hubOptions, options] of [
  ['its own policy', { policy: 'admin' }, {}],
  ['the default policy', {}, { defaultPolicy: 'admin' }]
]) {
  t.test(`all three endpoints of a hub follow ${name}`, async (t) => {
    const { app, post, upgrade, join } = await startHub(t, hubOptions, options)
    for (const endpoint of ['negotiate', 'refresh']) {
      t.matchStrict(await post(endpoint), { statusCode: 401, headers: { 'www-authenticate': 'Bearer' } })
      t.equal((await post(endpoint, { ...alice, exp: 1 })).statusCode, 401)
      t.equal((await post(endpoint, bob)).statusCode, 403)
    }
    t.equal((await upgrade('/hub')).status, 401)
    t.equal((await upgrade('/hub', { token: sign(bob) })).status, 403)
    t.equal(app.wsAuth.stats().refused.FST_WS_AUTH_FORBIDDEN, 3)
    t.equal(await (await join(alice)).invoke('echo', 1), 1)
  })
}

t.test('a policy\'s onDenied answers for negotiate', async (t) => {
  const { post } = await startHub(t, {
    policy: { roles: ['admin'], onDenied: (request, reply) => reply.code(404).send('nothing here') }
  })
  t.matchStrict(await post('negotiate', bob), { statusCode: 404, body: 'nothing here' })
})

t.test('a connection token opens one connection, for its own user, issuer and hub', async (t) => {
  const server = await startApp(t, {}, (app) => ['/hub', '/other'].forEach((url) => addHub(app, url)))
  const { connectionToken } = (await server.app.inject({
    method: 'POST',
    url: '/hub/negotiate?negotiateVersion=1',
    headers: { authorization: `Bearer ${sign(alice)}` }
  })).json()
  const attempt = async (claims, path = '/hub', id = connectionToken) =>
    (await server.upgrade(`${path}?id=${id}`, { token: sign(claims) })).status

  t.equal(await attempt(bob), 404)
  t.equal(await attempt({ ...alice, iss: 'elsewhere' }), 404)
  t.equal(await attempt(alice, '/other'), 404)
  for (const id of ['made-up', '', '%']) t.equal(await attempt(alice, '/hub', id), 404)
  t.strictSame((await Promise.all([attempt({ ...alice, jti: 'newer' }), attempt(alice)])).sort(), [101, 404])
})

t.test('one user\'s unused tokens make way for each other, and for nobody else\'s', async (t) => {
  const server = await startHub(t, {}, {}, { logger: false })
  const [bobs, oldest, second] = [
    await tokenFor(server, bob),
    await tokenFor(server, alice),
    await tokenFor(server, alice)
  ]
  for (let i = 0; i < 999; i++) await tokenFor(server, alice)
  const statuses = [[bobs, bob], [oldest, alice], [second, alice]]
    .map(async ([id, claims]) => (await server.upgrade(`/hub?id=${id}`, { token: sign(claims) })).status)
  t.strictSame(await Promise.all(statuses), [101, 404, 101])
})

t.test('the connection token is in no log line, and other routes keep their id', async (t) => {
  const server = await startHub(t)
  const id = await tokenFor(server, alice)
  await server.upgrade(`/hub?id=${id}`)
  await server.app.inject(`/hub?id=${id}`)
  const peer = await server.raw(alice, `/hub?room=a&id=${id}`)
  await server.post('refresh', alice, { 'x-signalr-connection-token': id })
  await server.connect(alice, '/ws?id=visible')

  t.notMatch(server.app.logs.join(''), id)
  t.matchStrict(server.app.logs.join(''), '/ws?id=visible')
  t.strictSame({ ...requestOf(peer.connection).query }, { room: 'a' })
})

t.test('an anonymous hub admits callers with no token, and still guards its methods', async (t) => {
  const { join, post } = await startHub(t, {
    policy: 'anonymous',
    methods: { mine: { policy: 'authenticated', handler: (call) => call.identity.user } }
  })
  const guest = await join(undefined)
  t.equal(await guest.invoke('echo', 1), 1)
  await t.rejects(guest.invoke('mine'), { message: /^FST_WS_AUTH_TOKEN_MISSING/ })
  await t.rejects(guest.refreshAuthentication(), /'401'/)
  guest.claims = alice
  await t.rejects(guest.refreshAuthentication(), /'404'/)
  t.equal(await (await join(alice)).invoke('mine'), 'alice')
  t.equal((await post('negotiate')).json().tokenLifetimeSeconds, undefined)
})

t.test('hubs work under a prefix, at its root and with parameters', async (t) => {
  const hubs = []
  const { app, origin } = await startApp(t, {}, (app) => app.register(async (scope) => {
    for (const url of ['/', '/teams/:team']) {
      hubs.push(addHub(scope, url, { methods: { echo: (call) => call.request.params.team } }))
    }
  }, { prefix: '/v1' }))
  const members = ['/v1', '/v1/', '/v1/teams/red?theme=dark'].map((path) => buildClient(t, origin + path, alice))
  for (const client of members) await client.start().then(() => client.refreshAuthentication())
  hubs.forEach((hub, position) => hub.all().send('Event', position))
  t.strictSame(await Promise.all(members.map((client) => client.drain())), [[0], [0], [1]])
  t.equal(await members[2].invoke('echo'), 'red')
  t.equal(await app.wsAuth.to({ route: '/v1' }).count(), 2)
})

t.test('a connection has its negotiated id from its first event on', async (t) => {
  const { join } = await startHub(t)
  const ids = []
  const record = ({ connection }) => ids.push(connection.id)
  subscribe('fastify-ws-auth.connect', record)
  t.teardown(() => unsubscribe('fastify-ws-auth.connect', record))
  const { connectionId } = await join(alice)
  t.strictSame(ids, [connectionId])
})

t.test('anonymous callers of one IPv6 network share one allowance of unused tokens', async (t) => {
  const { app, upgrade } = await startHub(t, { policy: 'anonymous' })
  const tokenFrom = async (remoteAddress) =>
    (await app.inject({ method: 'POST', url: '/hub/negotiate?negotiateVersion=1', remoteAddress }))
      .json().connectionToken
  const elsewhere = await tokenFrom('2001:db8:0:1::1')
  const tokens = []
  while (tokens.length <= 1_000) tokens.push(await tokenFrom(`2001:db8::${tokens.length + 1}`))

  t.equal((await upgrade(`/hub?id=${tokens[0]}`)).status, 404, 'the oldest has made way')
  for (const token of [tokens[1], elsewhere]) t.equal((await upgrade(`/hub?id=${token}`)).status, 101)
})
