import t from 'tap'
import { gate, sign, startApp } from '../helpers/app.js'

/** A value in a database. After `holdNextRead`, one read waits with what it has found. */
function record (value) {
  let hold
  return {
    reads: 0,
    set (next) { value = next },
    holdNextRead: () => (hold = gate()),
    async read () {
      const [found, held] = [value, hold]
      hold = undefined
      this.reads++
      await held?.wait()
      return found
    }
  }
}

async function startWithRoles (t) {
  const roles = record([])
  const { app, connect } = await startApp(t, {
    transformClaims: async (payload) => ({ ...payload, roles: await roles.read() })
  })
  const { connection } = await connect({ sub: 'alice' })
  return { wsAuth: app.wsAuth, connection, roles }
}

const renewals = {
  refresh: ({ connection }) => connection.refresh(sign({ sub: 'alice' })),
  reauthorize: ({ wsAuth }) => wsAuth.to({ user: 'alice' }).reauthorize()
}

for (const [name, renew] of Object.entries(renewals)) {
  t.test(`a ${name} under way does not grant a role whose members were reauthorized meanwhile`, async (t) => {
    const { wsAuth, connection, roles } = await startWithRoles(t)
    roles.set(['admin'])
    const hold = roles.holdNextRead()
    const renewed = renew({ wsAuth, connection })
    await hold.reached
    roles.set([])
    await wsAuth.to({ role: 'admin' }).reauthorize()
    hold.release()
    await renewed
    t.strictSame(connection.identity.roles, [])
  })

  t.test(`a ${name} is not repeated for a reauthorize of others`, async (t) => {
    const { wsAuth, connection, roles } = await startWithRoles(t)
    roles.set(['admin'])
    const hold = roles.holdNextRead()
    const renewed = renew({ wsAuth, connection })
    await hold.reached
    const { reads } = roles
    for (const target of [{}, { user: 'bob' }, { role: 'auditor' }, { role: 'admin', room: 'ops' }]) {
      await wsAuth.to(target).reauthorize()
    }
    await wsAuth.to({ role: 'admin' }).except({ user: 'alice' }).reauthorize()
    hold.release()
    await renewed
    t.strictSame([connection.identity.roles, roles.reads], [['admin'], reads])
  })
}

/** A join whose policy has read a yes and is held, while the membership ends and the room is reauthorized. */
async function overtakeJoin (t) {
  const { wsAuth, connection } = await startWithRoles(t)
  const isMember = record(true)
  const hold = isMember.holdNextRead()
  const joined = connection.join('plans', { policy: () => isMember.read() })
  await hold.reached
  isMember.set(false)
  await wsAuth.to({ room: 'plans' }).reauthorize()
  return { wsAuth, connection, isMember, hold, joined }
}

t.test('a join under way is judged again if its room is reauthorized meanwhile', async (t) => {
  const { wsAuth, hold, joined } = await overtakeJoin(t)
  hold.release()
  await t.rejects(joined, { code: 'FST_WS_AUTH_FORBIDDEN' })
  t.equal(wsAuth.stats().rooms, 0)
})

const adminChecks = {
  'request.identity': ({ request }) => request.identity.roles.includes('admin'),
  'request.user': ({ request }) => request.user.role === 'admin',
  'request.wsConnection.identity': ({ request }) => request.wsConnection.identity.roles.includes('admin'),
  'authorize(request)': ({ request }) => request.server.wsAuth.authorize(request, 'admin')
}

for (const [source, policy] of Object.entries(adminChecks)) {
  t.test(`at a refresh, a room's policy that goes by ${source} finds the new identity there`, async (t) => {
    const { app, connect } = await startApp(t)
    const { connection } = await connect({ sub: 'alice', role: 'admin' })
    await connection.join('ops', { policy })
    await connection.refresh(sign({ sub: 'alice', role: 'admin' }))
    t.equal(app.wsAuth.stats().rooms, 1)
    await connection.refresh(sign({ sub: 'alice' }))
    t.equal(app.wsAuth.stats().rooms, 0)
  })
}

for (const source of ['request.user', 'authorize(request)']) {
  t.test(`at a refresh, a route's policy that goes by ${source} finds the new identity there`, async (t) => {
    const { connect } = await startApp(t, {}, (app) => {
      app.get(
        '/ops',
        { websocket: true, onRequest: (request) => request.jwtVerify(), policy: adminChecks[source] },
        () => {}
      )
    })
    const { connection, closed } = await connect({ sub: 'alice', role: 'admin' }, '/ops')
    await connection.refresh(sign({ sub: 'alice', role: 'admin' }))
    if (!await t.rejects(connection.refresh(sign({ sub: 'alice' })), { code: 'FST_WS_AUTH_FORBIDDEN' })) return
    t.matchStrict(await closed, { code: 4403 })
  })
}

t.test('at a refresh, what a policy leaves on the request reaches the handler', async (t) => {
  const policy = ({ identity, request }) => (request.plan = identity.claims.plan) !== undefined
  const { connect } = await startApp(t, {}, (app) => {
    app.get('/plan', { websocket: true, policy }, (socket, request) =>
      socket.on('message', () => socket.send(request.plan))
    )
  })
  const peer = await connect({ sub: 'alice', plan: 'pro' }, '/plan')
  await peer.connection.refresh(sign({ sub: 'alice', plan: 'free' }))
  peer.send('which')
  t.equal(await peer.next(), 'free')
})

t.test('a client that keeps joining rooms cannot hold up a reauthorize, and keeps only the rooms that it may', async (t) => {
  let roles = ['admin']
  let beforeVerdict = async () => {}
  const { app, connect } = await startApp(t, {
    transformClaims: (payload) => ({ ...payload, roles }),
    limits: { handshakeTimeout: 2000 }
  }, (app) => {
    app.get('/rooms', { websocket: true }, (socket, { wsConnection }) => socket.on('message', async (id) => {
      await wsConnection.join(`ops:${id}`, { policy: 'admin' }).catch(() => {})
      await wsConnection.join(`open:${id}`, { policy })
      socket.send('joined')
    }))
  })
  const policy = async ({ identity }) => {
    if (identity !== peer.connection.identity) await beforeVerdict()
    return true
  }
  const peer = await connect({ sub: 'mallory' }, '/rooms')
  let joins = 0
  const join = () => {
    peer.send(String(joins++))
    return peer.next()
  }
  await join()

  // Each round of the reauthorize lasts until the client has joined once more.
  let joining
  beforeVerdict = () => (joining ??= join().finally(() => { joining = undefined }))
  roles = []
  await app.wsAuth.all().reauthorize()
  t.strictSame(peer.connection.identity.roles, [])
  await peer.drain()
  t.ok(joins < 10, `it took ${joins} rounds`)
  const roomsOf = (kind) => Array.from({ length: joins }, (_, id) => `${kind}:${id}`)
  t.equal(await app.wsAuth.to({ room: roomsOf('ops') }).count(), 0)
  t.equal(app.wsAuth.stats().rooms, roomsOf('open').length)
})

t.test('joining another room of the target does not hide a reauthorize from a join under way', async (t) => {
  const { wsAuth, connection } = await startWithRoles(t)
  const allowed = record(true)
  const hold = allowed.holdNextRead()
  const joining = connection.join('secret', { policy: () => allowed.read() })
  await hold.reached
  allowed.set(false)
  await wsAuth.to({ room: ['secret', 'team'] }).reauthorize()
  await connection.join('team')
  hold.release()
  await t.rejects(joining, { code: 'FST_WS_AUTH_FORBIDDEN' })
})

t.test('a check reads back the request.user that it has set', async (t) => {
  let banned = false
  const policy = ({ request }) => {
    request.user = { banned }
    return !request.user.banned
  }
  const { app, connect } = await startApp(t, { defaultPolicy: policy })
  const peer = await connect({ sub: 'alice' })
  banned = true
  await app.wsAuth.all().reauthorize()
  t.equal((await peer.closed).code, 4403)
})

t.test('a join or a refresh that is overtaken every time ends at its deadline', async (t) => {
  const transformClaims = async (payload) => {
    if (payload.role === 'admin') await app.wsAuth.to({ role: 'admin' }).reauthorize()
    return payload
  }
  const { app, connect } = await startApp(t, { transformClaims, limits: { handshakeTimeout: 500 } })
  const { connection } = await connect({ sub: 'alice' })
  const policy = () => app.wsAuth.to({ room: 'restless' }).reauthorize().then(() => true)
  await t.rejects(connection.join('restless', { policy }), { code: 'FST_WS_AUTH_TIMEOUT' })
  await t.rejects(connection.refresh(sign({ sub: 'alice', role: 'admin' })), { code: 'FST_WS_AUTH_TIMEOUT' })
})

t.test('a join that was called off is not judged again', async (t) => {
  const { wsAuth, connection, isMember, hold, joined } = await overtakeJoin(t)
  connection.leave('plans')
  hold.release()
  await joined
  t.strictSame([isMember.reads, await wsAuth.to({ room: 'plans' }).count()], [1, 0])
})
