import t from 'tap'
import { gate, sign, startApp } from '../helpers/app.js'

async function connectAdmin (t, options) {
  const { app, connect } = await startApp(t, options)
  const { connection } = await connect({ sub: 'alice', role: 'admin' })
  const isIn = (room) => [...app.wsAuth.to({ room }).local()].length === 1
  return { app, connection, isIn, demote: () => connection.refresh(sign({ sub: 'alice' })) }
}

/** An admin check whose first call waits, having made up its mind. */
function slowAdminCheck () {
  const hold = gate()
  hold.policy = async ({ identity }) => {
    const isAdmin = identity.roles.includes('admin')
    if (isAdmin) await hold.wait()
    return isAdmin
  }
  return hold
}

t.test('a join with no policy takes effect at once', async (t) => {
  const { connection, isIn } = await connectAdmin(t)
  connection.join(7)
  t.ok(isIn('7'))
  connection.leave('7')
  t.notOk(isIn(7))
})

t.test('a guarded room refuses who fails its policy, which sees the room as its resource', async (t) => {
  const { connection, isIn } = await connectAdmin(t)
  const policy = ({ identity, resource }) => resource === `inbox:${identity.user}`
  await connection.join('inbox:alice', { policy })
  await t.rejects(connection.join('inbox:bob', { policy }), { code: 'FST_WS_AUTH_FORBIDDEN' })
  await t.rejects(connection.join('inbox:bob', { policy: undefined }), { code: 'FST_WS_AUTH_INVALID_POLICY' })
  await t.rejects(connection.join('inbox:bob', { polcy: 'admin' }), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  t.strictSame([isIn('inbox:alice'), isIn('inbox:bob')], [true, false])
})

t.test('a refresh ends the memberships whose policy it loses, also after a plain second join', async (t) => {
  const { connection, isIn, demote } = await connectAdmin(t)
  await connection.join('ops', { policy: 'admin' })
  await connection.join('ops')
  await connection.join('all', { policy: 'authenticated' })
  await connection.join('lobby')
  await demote()
  t.strictSame(['ops', 'all', 'lobby'].map(isIn), [false, true, true])
})

t.test('a verdict on an identity that was replaced meanwhile does not count', async (t) => {
  const { connection, isIn, demote } = await connectAdmin(t)
  const { policy, reached, release } = slowAdminCheck()
  const [joined, authorized] = [connection.join('ops', { policy }), connection.authorize(policy)]
  await reached
  await demote()
  release()
  await t.rejects(joined, { code: 'FST_WS_AUTH_FORBIDDEN' })
  t.equal(await authorized, false)
  t.notOk(isIn('ops'))
})

t.test('a room joined during a refresh is judged by the new identity too', async (t) => {
  const { connection, isIn, demote } = await connectAdmin(t)
  const hold = gate()
  await connection.join('slow', {
    policy: async ({ identity }) => identity.roles.length > 0 || (await hold.wait(), true)
  })
  const demoted = demote()
  await hold.reached
  await connection.join('ops', { policy: 'admin' })
  hold.release()
  await demoted
  t.strictSame(['slow', 'ops'].map(isIn), [true, false])
})

t.test('a leave or a close calls off a join that is being judged', async (t) => {
  const { app, connection } = await connectAdmin(t)
  const { policy, reached, release } = slowAdminCheck()
  const left = connection.join('ops', { policy })
  await reached
  connection.leave('ops')
  release()
  await left
  const closed = connection.join('ops', { policy })
  connection.close()
  await t.rejects(closed, { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  await connection.join('lobby')
  t.equal(app.wsAuth.stats().rooms, 0)
  t.equal(await connection.authorize('admin'), false)
})

t.test('join refuses past maxRooms, and a name that is no name', async (t) => {
  const { app, connection, isIn } = await connectAdmin(t, { limits: { maxRooms: 2 } })
  const overLimit = { code: 'FST_WS_AUTH_LIMIT_EXCEEDED', message: /maxRooms/ }
  for (const room of ['a', 'b', 'b']) await connection.join(room)
  await t.rejects(connection.join('c'), overLimit)
  await t.rejects(connection.join('c', { policy: 'admin' }), overLimit)
  await t.rejects(app.wsAuth.all().join('c'), overLimit)
  connection.join('c')
  t.notOk(isIn('c'))
  connection.leave('a')
  for (const room of [undefined, '', {}, 'x'.repeat(1025)]) {
    await t.rejects(connection.join(room), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  }
  await connection.join('c')
  t.ok(isIn('c'))
})

t.test('a selection\'s join refuses a policy, which it would not enforce', async (t) => {
  const { app, isIn } = await connectAdmin(t)
  await t.rejects(app.wsAuth.all().join('ops', { policy: () => false }), {
    code: 'FST_WS_AUTH_INVALID_ARGUMENT', message: /local\(\)/
  })
  t.notOk(isIn('ops'))
})
