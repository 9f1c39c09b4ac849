import { once } from 'node:events'
import t from 'tap'
import wsAuth, { ANY, memoryBroker } from 'fastify-ws-auth'
import { addHub } from 'fastify-ws-auth/hub'
import { createApp, gate, requestOf, secret, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { bearer, startProbedApp } from '../helpers/handshake.js'

const isolated = { claims: { tenant: 'org_id' }, isolate: 'tenant' }
const badArgument = (message) => ({ code: 'FST_WS_AUTH_INVALID_ARGUMENT', message })

/** Alice and Bob work at acme, and Carol at initech. Bob is on a second node. Alice and Carol are admins. */
async function startTenants (t, addRoutes) {
  const options = { ...isolated, broker: memoryBroker() }
  const [here, there] = [await startApp(t, options, addRoutes), await startApp(t, options)]
  const peers = {
    alice: await here.connect({ sub: 'alice', org_id: 'acme', roles: ['admin'] }),
    bob: await there.connect({ sub: 'bob', org_id: 'acme' }),
    carol: await here.connect({ sub: 'carol', org_id: 'initech', roles: ['admin'] })
  }
  async function reached (selection) {
    selection.send('hello')
    const names = []
    for (const [name, peer] of Object.entries(peers)) if ((await peer.drain()).length > 0) names.push(name)
    return names.join()
  }
  return { ...here, ...peers, manager: here.app.wsAuth, reached }
}

t.test('a credential needs exactly one tenant, and an anonymous caller none', async (t) => {
  const { who } = await startProbedApp(t, isolated)
  const withTenant = (value) => who({ token: sign({ sub: 'alice', org_id: value }) })
  for (const value of ['acme', ['acme'], 7]) t.equal(await withTenant(value), 'alice')
  for (const value of [undefined, null, '', [], {}]) t.equal(await withTenant(value), '401 CLAIM_MISSING')
  t.equal(await withTenant(['acme', 'initech']), '401 TOKEN_INVALID')
  t.equal(await who({}, '/guest'), 'anonymous')
})

t.test('the rule holds for schemes, for what transformClaims gives, and in a refresh', async (t) => {
  const { who, connect } = await startProbedApp(t, {
    ...isolated,
    schemes: { key: ({ headers }) => headers['x-key'] && { sub: 'robot' } },
    transformClaims: (payload) => ({
      ...payload, org_id: { alice: 'acme', bob: ['acme', 'initech'] }[payload.sub] ?? payload.org_id
    })
  })
  t.equal(await who({ headers: { 'x-key': '1' } }), '401 CLAIM_MISSING')
  t.equal(await who({ token: sign({ sub: 'alice' }) }), 'alice')
  t.equal(await who({ token: sign({ sub: 'bob', org_id: 'acme' }) }), '401 TOKEN_INVALID')
  const { connection } = await connect({ sub: 'carol', org_id: 'initech' })
  await t.rejects(connection.refresh(sign({ sub: 'carol' })), { statusCode: 401 })
  t.strictSame(connection.identity.groups.tenant, ['initech'])
})

t.test('a target must name the tenant', async (t) => {
  const { manager, reached, alice } = await startTenants(t)
  for (const target of [{ role: 'admin' }, { user: 'alice' }, { connection: alice.connection.id }, {}, undefined]) {
    t.throws(() => manager.to(target), badArgument(/which tenant\?/))
  }
  t.equal(await reached(manager.to({ role: 'admin', tenant: 'acme' })), 'alice')
  t.equal(await reached(manager.to({ role: 'admin', tenant: undefined })), '')
  t.equal(await reached(manager.to({ tenant: 'acme' }).except({ user: 'alice' })), 'bob')
})

t.test('a getter of a class narrows a target as any key does', async (t) => {
  const { manager, reached } = await startTenants(t)
  class Admins { role = 'admin'; get tenant () { return 'acme' } }
  class Bob { tenant = 'acme'; get user () { return 'bob' } }
  t.equal(await reached(manager.to(new Admins())), 'alice')
  t.equal(await reached(manager.to(new Bob())), 'bob')
  t.equal(await reached(manager.to(Object.defineProperty({ tenant: 'acme' }, 'user', { value: 'bob' }))), 'bob')
})

t.test('ANY and all() reach every tenant, and nothing else stands for ANY', async (t) => {
  const { manager, reached } = await startTenants(t)
  t.equal(await reached(manager.to({ role: 'admin', tenant: ANY })), 'alice,carol')
  t.equal(await reached(manager.to({ tenant: ANY })), 'alice,bob,carol')
  t.equal(await reached(manager.all()), 'alice,bob,carol')
  t.equal(await reached(manager.all().except({ role: 'admin', tenant: ANY })), 'bob')
  t.equal(await reached(manager.all().except({ tenant: ANY })), '')
  for (const tenant of ['*', 'ANY', String(ANY), Symbol('ANY'), {}]) t.equal(await reached(manager.to({ tenant })), '')
  for (const target of [{ tenant: [ANY] }, { tenant: 'acme', role: ANY }]) {
    t.throws(() => manager.to(target), badArgument(/ANY must stand alone/))
  }
})

t.test('within takes a value, a request or a connection', async (t) => {
  const { app, manager, reached, alice } = await startTenants(t, (app) => {
    app.get('/count', { policy: 'authenticated' }, (request) => app.wsAuth.within(request).all().count())
    app.get('/open', (request) => app.wsAuth.within(request).all().count())
  })
  const { connection } = alice
  for (const source of ['acme', connection.identity.groups.tenant, connection, requestOf(connection)]) {
    t.equal(await reached(manager.within(source).all()), 'alice,bob')
  }
  const headers = bearer({ sub: 'dave', org_id: 'acme' })
  t.equal((await app.inject({ url: '/count', headers })).body, '2')
  t.matchStrict((await app.inject({ url: '/open', headers })).json(), badArgument(/no single value for "tenant"/))
  for (const source of [undefined, null, '', NaN, ANY, [], ['acme', 'initech'], {}, { tenant: 'acme' }]) {
    t.throws(() => manager.within(source), badArgument(/no single value/))
  }
})

t.test('nothing given to within leaves its tenant', async (t) => {
  const { manager, reached, carol } = await startTenants(t)
  const acme = manager.within('acme')
  await manager.all().join('lobby')
  const cases = [
    [{ role: 'admin' }, 'alice'], [{ room: 'lobby' }, 'alice,bob'], [{ tenant: ANY }, 'alice,bob'],
    [{ tenant: ['acme', 'initech'] }, 'alice,bob'],
    [{ tenant: 'initech' }, ''], [{ user: 'carol' }, ''], [{ connection: carol.connection.id }, ''], [{}, ''],
    [undefined, '']
  ]
  for (const [target, names] of cases) t.equal(await reached(acme.to(target)), names)
  await acme.to({ role: 'admin' }).close()
  t.strictSame((await manager.all().list()).map(({ user }) => user).sort(), ['bob', 'carol'])
})

t.test('a refresh into another tenant moves the connection there', async (t) => {
  const { manager, reached, alice } = await startTenants(t)
  await alice.connection.refresh(sign({ sub: 'alice', org_id: 'initech' }))
  t.equal(await reached(manager.within('acme').all()), 'bob')
  t.equal(await reached(manager.within(requestOf(alice.connection)).all()), 'alice,carol')
})

t.test('a hub follows the same rules', async (t) => {
  let hub
  const { connect } = await startApp(t, isolated, (app) => {
    hub = addHub(app, '/hub', { methods: { count: (call) => hub.within(call).all().count() } })
  })
  async function join (claims) {
    const peer = await connect(claims, '/hub')
    peer.send('{"protocol":"json","version":1}\x1e')
    await peer.next()
    return peer
  }
  const [alice, carol] = [await join({ sub: 'alice', org_id: 'acme' }), await join({ sub: 'carol', org_id: 'initech' })]
  t.throws(() => hub.to({ user: 'carol' }), badArgument(/which tenant\?/))
  t.throws(() => hub.client(carol.connection.id), badArgument(/within\(request\)\.client/))

  const acme = hub.within('acme')
  acme.all().send('Notice')
  acme.client(carol.connection.id).send('Secret')
  await t.rejects(acme.client(carol.connection.id).invoke('Secret'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  t.matchStrict(await alice.next(), 'Notice')
  t.strictSame(await carol.drain(), [])
  alice.send('{"type":1,"invocationId":"1","target":"count","arguments":[]}\x1e')
  t.matchStrict(await alice.next(), '"result":1')
})

const userOneOf = (tenant) => ({ sub: '1', jti: 'token', sid: 'sign-in', iss: 'idp', org_id: tenant, iat: 1000 })
const REVOKED = { code: 4401, reason: 'token revoked' }

/** Those of `tenants` in which a node refuses user 1. */
async function refusedIn ({ upgrade }, tenants = ['a', 'b', 'c']) {
  const results = await Promise.all(tenants.map((tenant) => upgrade('/ws', { token: sign(userOneOf(tenant)) })))
  return tenants.filter((_, nth) => results[nth].status === 401)
}

for (const target of [{ user: 1 }, { user: '1', issuer: 'idp' }, { jti: 'token' }, { sid: 'sign-in' }]) {
  t.test(`within().revoke({ ${Object.keys(target)} }) holds in that tenant alone, on every way in`, async (t) => {
    const options = { ...isolated, broker: memoryBroker() }
    const addRoutes = (app) =>
      app.get('/ticket', { policy: 'authenticated' }, (request) => app.wsAuth.createTicket(request))
    const [here, there] = [await startApp(t, options), await startApp(t, options, addRoutes)]
    const askForTicket = (tenant) => there.app.inject({ url: '/ticket', headers: bearer(userOneOf(tenant)) })
    const tickets = await Promise.all(['a', 'b'].map(askForTicket))
    const kicked = [await here.connect(userOneOf('a')), await there.connect(userOneOf('a'))]
    for (const node of [here, there]) await node.connect(userOneOf('b'))

    await here.app.wsAuth.within({ identity: kicked[0].connection.identity }).revoke(target)
    for (const peer of kicked) t.strictSame(await peer.closed, REVOKED)
    t.equal(await here.app.wsAuth.within('b').all().count(), 2)
    for (const node of [here, there, await startApp(t, options)]) t.strictSame(await refusedIn(node), ['a'])
    const replies = await Promise.all(['a', 'b'].map(askForTicket))
    t.strictSame(replies.map(({ statusCode }) => statusCode), [401, 200])
    const upgrades = await Promise.all(tickets.map(({ body }) => here.upgrade(`/ws?ws_ticket=${body}`)))
    t.strictSame(upgrades.map(({ status }) => status), [401, 101])
  })
}

t.test('no refresh or reauthorize leads into a tenant that has revoked the user, and one who has left it stays', async (t) => {
  const database = {}
  const transformClaims = (payload) => ({ ...payload, org_id: database.tenant ?? payload.org_id })
  const { app, connect } = await startApp(t, { ...isolated, transformClaims })
  const { connection, closed } = await connect(userOneOf('a'))
  await connection.refresh(sign(userOneOf('b')))
  await app.wsAuth.within('a').revoke({ user: '1' })
  await t.rejects(connection.refresh(sign(userOneOf('a'))), { code: 'FST_WS_AUTH_TOKEN_REVOKED' })
  t.equal(await app.wsAuth.within('b').all().count(), 1)
  database.tenant = 'a'
  await app.wsAuth.all().reauthorize()
  t.strictSame(await closed, { code: 4401, reason: 'FST_WS_AUTH_TOKEN_REVOKED' })
})

t.test('a tenant\'s revocation ends the calls that its user has left behind in a hub, and no other tenant\'s', async (t) => {
  const held = gate()
  const ran = []
  const methods = { wait: () => held.wait(), note: ({ identity }) => { ran.push(identity.groups.tenant[0]) } }
  const done = []
  const { app, connect } = await startApp(t, isolated, (app) => {
    addHub(app, '/hub', { methods, onDisconnected: () => done.pop().release() })
  })
  const disconnections = [gate(), gate()]
  done.push(...disconnections)
  for (const tenant of ['a', 'b']) {
    const peer = await connect(userOneOf(tenant), '/hub')
    peer.send('{"protocol":"json","version":1}\x1e')
    await peer.next()
    for (const target of ['wait', 'note']) peer.send(`{"type":1,"target":"${target}","arguments":[]}\x1e`)
    peer.socket.close()
    await Promise.all([peer.closed, once(peer.connection.socket, 'close')])
  }
  await app.wsAuth.within('a').revoke({ user: '1' })
  held.release()
  await Promise.all(disconnections.map(({ wait }) => wait()))
  t.strictSame(ran, ['b'])
})

t.test('revocations of one user in several tenants and in all each keep their own end', async (t) => {
  const clock = fakeClock(t)
  const options = { ...isolated, broker: memoryBroker(), heartbeat: false }
  const node = await startApp(t, options)
  const { wsAuth } = node.app
  const lasting = (duration) => ({ until: new Date(Date.now() + duration) })
  await wsAuth.within('a').revoke({ user: '1' }, lasting(1000))
  await wsAuth.revoke({ user: '1' }, lasting(2000))
  await wsAuth.within('b').revoke({ user: '1' }, lasting(3000))
  await wsAuth.within('c').revoke({ user: '1' })
  const nodes = [node, await startApp(t, options)]
  for (const tenants of [['a', 'b', 'c'], ['b', 'c'], ['c']]) {
    await clock.tickAsync(1001)
    for (const node of nodes) t.strictSame(await refusedIn(node), tenants)
  }
})

t.test('no tenant\'s name can stand for another tenant or user', async (t) => {
  const node = await startApp(t, isolated)
  const { wsAuth } = node.app
  const hostile = ['__proto__', 'a\nb', 'user:', '*', '\ud800']
  for (const tenant of hostile) await wsAuth.within(tenant).revoke({ user: '1' })
  await wsAuth.within('a').revoke({ user: 'user:1' })
  await wsAuth.revoke({ user: '1:auser:1' })
  t.strictSame(await refusedIn(node, [...hostile, 'a', 'auser:', '\ufffd']), hostile)
  await t.rejects(wsAuth.within('a').revoke({ user: '1', tenant: 'b' }), badArgument(/revoke\(\) takes one of/))
})

t.test('a node without isolate, and a broker that knows no tenants, revoke more and never less', async (t) => {
  /** It stores one revocation for each user. */
  function simpleBroker (carry) {
    const [shared, nodes, stored] = [memoryBroker(), new Set(), new Map()]
    return {
      connect (node) {
        const link = shared.connect({ ...node, revoke () {} })
        nodes.add(node)
        for (const revocation of stored.values()) node.revoke(revocation)
        async function revoke (revocation) {
          stored.set(revocation.value, carry(revocation))
          for (const other of nodes) if (other !== node) other.revoke(carry(revocation))
        }
        return { ...link, revoke }
      }
    }
  }
  const all = ['a', 'b', 'c']
  const cases = [
    [{ broker: memoryBroker() }, all],
    [{ ...isolated, broker: simpleBroker(({ tenant, ...rest }) => rest) }, all],
    [{ ...isolated, broker: simpleBroker((revocation) => ({ ...revocation, tenant: null })) }, all],
    [{ ...isolated, broker: simpleBroker((revocation) => revocation) }, ['a', 'b']]
  ]
  let late
  for (const [options, refused] of cases) {
    const [sender, running] = [await startApp(t, { ...isolated, ...options }), await startApp(t, options)]
    const peer = await running.connect(userOneOf('a'))
    for (const tenant of ['a', 'b']) await sender.app.wsAuth.within(tenant).revoke({ user: '1' })
    t.strictSame(await peer.closed, REVOKED)
    late = await startApp(t, options)
    t.strictSame([await refusedIn(running), await refusedIn(late)], [refused, all])
  }
  t.equal(late.app.logs.filter((line) => line.includes('storesTenants')).length, 1)
})

t.test('a wrong isolate stops the boot, and within and ANY need it', async (t) => {
  for (const isolate of ['tennant', 'room', '', true, undefined]) {
    const app = createApp(t).register(wsAuth, { jwt: { secret }, ...isolated, isolate })
    await t.rejects(app.ready(), { code: 'FST_WS_AUTH_INVALID_OPTION', message: /"isolate"/ })
  }
  const { app } = await startApp(t, { claims: isolated.claims })
  t.throws(() => app.wsAuth.within('acme'), badArgument(/needs the option "isolate"/))
  t.throws(() => app.wsAuth.to({ tenant: ANY }), badArgument(/"isolate"/))
})
