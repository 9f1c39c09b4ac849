import t from 'tap'
import { echo, startApp } from '../helpers/app.js'

async function startOffice (t) {
  const server = await startApp(t, { claims: { tenant: 'org_id' } }, (app) => {
    app.register(async (scope) => scope.get('/rooms/:id', { websocket: true }, echo), { prefix: '/v1' })
  })
  const peers = {
    alice: await server.connect({ sub: 'alice', roles: ['admin', 'auditor'], org_id: 'acme', iss: 'east' }),
    bob: await server.connect({ sub: 'bob', role: 'member', org_id: 'acme', scope: 'read write' }),
    carol: await server.connect({ sub: 'carol', role: 'admin', org_id: 42 }, '/v1/rooms/7'),
    dave: await server.connect({ sub: 'dave', role: 'admin' })
  }
  /** Who gets a send to the selection, once for each copy. */
  async function reached (selection) {
    selection.send('x')
    const copies = await Promise.all(
      Object.entries(peers).map(async ([name, peer]) => (await peer.drain()).map(() => name))
    )
    return copies.flat()
  }
  return { ...server, ...peers, reached, wsAuth: server.app.wsAuth }
}

t.test('keys are ANDed, arrays ORed, and a member of two groups gets one copy', async (t) => {
  const { wsAuth, reached, bob } = await startOffice(t)
  t.strictSame(await reached(wsAuth.to({ role: 'admin', tenant: 'acme' })), ['alice'])
  t.strictSame(await reached(wsAuth.to({ role: ['admin', 'auditor'] })), ['alice', 'carol', 'dave'])
  t.strictSame(await reached(wsAuth.to({ tenant: '42' })), ['carol'])
  t.strictSame(await reached(wsAuth.to({ tenant: [42, undefined] })), ['carol'])
  t.strictSame(await reached(wsAuth.to({ tenant: 'ACME' })), [])
  t.strictSame(await reached(wsAuth.to({ scope: 'write' })), ['bob'])
  t.strictSame(await reached(wsAuth.to({ issuer: 'east' })), ['alice'])
  t.strictSame(await reached(wsAuth.to({ route: '/v1/rooms/:id' })), ['carol'])
  t.strictSame(await reached(wsAuth.to({ connection: bob.connection.id })), ['bob'])
  t.strictSame(await reached(wsAuth.all()), ['alice', 'bob', 'carol', 'dave'])
})

t.test('a missing value matches nobody', async (t) => {
  const { wsAuth, reached } = await startOffice(t)
  const inherited = Object.assign(Object.create({ tenant: 'nobody' }), { role: 'admin' })
  const values = [undefined, null, '', [], [undefined], {}, [['acme']], NaN, () => 'acme']
  for (const target of [
    {},
    undefined,
    null,
    { user: [] },
    inherited,
    ...values.map((tenant) => ({ tenant, role: 'admin' }))
  ]) {
    t.strictSame(await reached(wsAuth.to(target)), [])
    t.equal(await wsAuth.to(target).count(), 0)
  }
})

t.test('except narrows, and leaves the selection that it came from alone', async (t) => {
  const { wsAuth, reached } = await startOffice(t)
  const admins = wsAuth.to({ role: 'admin' })
  t.strictSame(await reached(admins.except({ user: 'alice' }).except({ tenant: 42 })), ['dave'])
  t.strictSame(await reached(wsAuth.all().except({ role: 'admin', tenant: 'acme' })), ['bob', 'carol', 'dave'])
  t.strictSame(await reached(admins.except({ user: [] }).except({})), ['alice', 'carol', 'dave'])
  t.strictSame(await reached(admins), ['alice', 'carol', 'dave'])
})

t.test('a target is read when it is given, and resolved when it is used', async (t) => {
  const { wsAuth, connect } = await startOffice(t)
  const users = ['erin']
  const selection = wsAuth.to({ user: users })
  users.push('alice')
  t.equal(await selection.count(), 0)
  await connect({ sub: 'erin' })
  t.equal(await selection.count(), 1)
})

t.test('bad arguments get a coded error and change nothing', async (t) => {
  const { wsAuth, alice } = await startOffice(t)
  const code = 'FST_WS_AUTH_INVALID_ARGUMENT'
  const circular = {}
  circular.self = circular
  t.throws(() => wsAuth.to({ tennant: 'acme' }), { code, message: /"tennant".*tenant/ })
  t.throws(() => wsAuth.all().except({ constructor: 'x' }), { code })
  t.throws(() => wsAuth.to('admin'), { code })
  for (const data of [undefined, () => {}, circular, 1n, new Blob(['x'])]) {
    t.throws(() => wsAuth.all().send(data), { code })
  }
  await t.rejects(wsAuth.all().publish(undefined), { code })
  await t.rejects(wsAuth.all().close(1006), { code })
  await t.rejects(wsAuth.all().join(''), { code })
  t.throws(() => alice.connection.close(1000, 5), { code })
  t.strictSame(await alice.drain(), [])
  t.equal(await wsAuth.all().count(), 4)
})

t.test('publish, list, local, join, leave and close act on the selection', async (t) => {
  const { wsAuth, reached, alice, bob, carol } = await startOffice(t)
  const acme = wsAuth.to({ tenant: 'acme' })
  await acme.publish({ n: 1 })
  t.strictSame([await alice.drain(), await bob.drain()], [['{"n":1}'], ['{"n":1}']])

  const { id, connectedAt } = carol.connection.toJSON()
  t.strictSame(await wsAuth.to({ user: 'carol' }).list(), [{ id, user: 'carol', route: '/v1/rooms/:id', connectedAt }])
  t.strictSame([...acme.local()].map(({ identity }) => identity.user), ['alice', 'bob'])

  await acme.join('lobby')
  await wsAuth.to({ user: 'alice' }).leave('lobby')
  t.strictSame(await reached(wsAuth.to({ room: 'lobby' })), ['bob'])

  await wsAuth.to({ room: 'lobby' }).close()
  await wsAuth.to({ user: 'alice' }).close(4000, 'é'.repeat(100))
  t.equal((await bob.closed).code, 4403)
  t.strictSame(await alice.closed, { code: 4000, reason: 'é'.repeat(61) })
  t.strictSame(await reached(wsAuth.all()), ['carol', 'dave'])
})

t.test('a room, a role and a user of one name are different groups', async (t) => {
  const { wsAuth, reached, bob } = await startOffice(t)
  for (const room of ['admin', 'alice', '__proto__']) bob.connection.join(room)
  t.strictSame(await reached(wsAuth.to({ user: 'alice' })), ['alice'])
  t.strictSame(await reached(wsAuth.to({ role: 'admin', tenant: 'acme' })), ['alice'])
  t.strictSame(await reached(wsAuth.to({ room: '__proto__' })), ['bob'])
})
