import t from 'tap'
import { nowInSeconds, requestOf, sign } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { startWithDirectory } from '../helpers/directory.js'

t.test('a refresh that moves the user to another team gets that team\'s messages only, on the same socket', async (t) => {
  const { wsAuth, connect } = await startWithDirectory(t)
  const peer = await connect({ sub: 'alice', team: 'a' })
  await peer.connection.refresh(sign({ sub: 'alice', team: 'b' }))
  for (const team of ['a', 'b']) wsAuth.to({ team }).send(team)
  t.strictSame(await peer.drain(), ['b'])
  t.matchStrict(requestOf(peer.connection), { identity: { groups: { team: ['b'] } }, user: { team: 'b' } })
})

t.test('a refresh moves the expiry, later or sooner', async (t) => {
  const { connect } = await startWithDirectory(t, { heartbeat: false })
  const clock = fakeClock(t)
  const peer = await connect({ sub: 'alice', exp: nowInSeconds() + 10 })
  await peer.connection.refresh(sign({ sub: 'alice', exp: nowInSeconds() + 100 }))
  clock.tick(50_000)
  await peer.connection.refresh(sign({ sub: 'alice', exp: nowInSeconds() + 1 }))
  clock.tick(1000)
  t.equal((await peer.closed).code, 4401)
})

t.test('a bad token rejects and changes nothing', async (t) => {
  const { wsAuth, connect } = await startWithDirectory(t, { requiredClaims: ['team'] })
  const peer = await connect({ sub: 'alice', team: 'a' })
  await wsAuth.revoke({ jti: 'stolen' })
  const claims = { sub: 'alice', team: 'b' }
  const tokens = [
    ['TOKEN_INVALID', undefined],
    ['TOKEN_INVALID', sign(claims, { key: 'another' })],
    ['TOKEN_EXPIRED', sign({ ...claims, exp: 1 })],
    ['TOKEN_REVOKED', sign({ ...claims, jti: 'stolen' })], ['CLAIM_MISSING', sign({ sub: 'alice' })]
  ]
  for (const [code, token] of tokens) await t.rejects(peer.connection.refresh(token), { code: `FST_WS_AUTH_${code}` })
  peer.connection.refresh('not awaited, and no unhandled rejection')
  wsAuth.to({ team: 'a' }).send('a')
  t.strictSame(await peer.drain(), ['a'])
  t.equal(requestOf(peer.connection).user.team, 'a')
})

const losses = {
  'another user\'s token': [{ sub: 'bob', role: 'admin' }, 'FST_WS_AUTH_USER_CHANGED'],
  'another issuer\'s token': [{ sub: 'alice', role: 'admin', iss: 'elsewhere' }, 'FST_WS_AUTH_USER_CHANGED'],
  'a token that loses the policy': [{ sub: 'alice' }, 'FST_WS_AUTH_FORBIDDEN']
}

for (const [name, [claims, code]] of Object.entries(losses)) {
  t.test(`a refresh with ${name} closes with 4403`, async (t) => {
    const peer = await (await startWithDirectory(t)).connect({ sub: 'alice', role: 'admin' }, '/admin')
    await t.rejects(peer.connection.refresh(sign(claims)), { code })
    t.strictSame(await peer.closed, { code: 4403, reason: code })
  })
}

for (const older of [{ team: 'old', role: 'admin' }, { team: 'old' }]) {
  t.test(`of two refreshes that finish out of order, the older ${older.role ? 'does not overwrite' : 'does not close'} the newer`, async (t) => {
    const { wsAuth, connect, holdNext } = await startWithDirectory(t)
    const { connection } = await connect({ sub: 'alice', role: 'admin' }, '/admin')
    const hold = holdNext()
    const first = connection.refresh(sign({ sub: 'alice', ...older }))
    await hold.reached
    await connection.refresh(sign({ sub: 'alice', role: 'admin', team: 'new' }))
    hold.release()
    await Promise.allSettled([first])
    t.equal(await wsAuth.to({ team: 'new' }).count(), 1)
    t.equal(requestOf(connection).user.team, 'new')
  })
}

t.test('a close during a refresh leaves the connection in no group', async (t) => {
  const { wsAuth, connect, holdNext } = await startWithDirectory(t)
  const peer = await connect({ sub: 'alice' })
  const hold = holdNext()
  const refresh = peer.connection.refresh(sign({ sub: 'alice', team: 'b' }))
  await hold.reached
  peer.socket.close()
  await peer.closed
  hold.release()
  await t.rejects(refresh, { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  t.matchStrict(wsAuth.stats(), { connections: 0, users: 0 })
})

t.test('a refresh that outlasts handshakeTimeout rejects, and does not apply later', async (t) => {
  const { connect, holdNext } = await startWithDirectory(t)
  const peer = await connect({ sub: 'alice', team: 'a' })
  const clock = fakeClock(t)
  const hold = holdNext()
  const refresh = peer.connection.refresh(sign({ sub: 'alice', team: 'b' }))
  await hold.reached
  clock.tick(10_000)
  await t.rejects(refresh, { code: 'FST_WS_AUTH_TIMEOUT' })
  hold.release()
  await peer.drain()
  t.strictSame(peer.connection.identity.groups.team, ['a'])
})

t.test('reauthorize regroups, closes who lost the policy, and closes who cannot be confirmed', async (t) => {
  const { wsAuth, connect, directory } = await startWithDirectory(t)
  Object.assign(directory, { alice: ['member'], bob: ['admin'], carol: ['admin'] })
  const [alice, bob, carol] = [
    await connect({ sub: 'alice' }),
    await connect({ sub: 'bob' }, '/admin'),
    await connect({ sub: 'carol' })
  ]
  Object.assign(directory, { alice: ['admin'], bob: undefined, carol: new Error('the database is down') })
  await wsAuth.all().reauthorize()
  wsAuth.to({ role: 'admin' }).send('for admins')
  t.strictSame(await alice.drain(), ['for admins'])
  t.strictSame([(await bob.closed).code, await bob.drain()], [4403, []])
  t.strictSame([(await carol.closed).code, await carol.drain()], [1013, []])
})

const staleReaders = {
  'a refresh': async ({ connect, holdNext }) => {
    const { connection } = await connect({ sub: 'alice' })
    return [holdNext(), connection.refresh(sign({ sub: 'alice' }))]
  },
  'an earlier reauthorize': async ({ wsAuth, connect, holdNext }) => {
    await connect({ sub: 'alice' })
    return [holdNext(), wsAuth.all().reauthorize()]
  },
  'a handshake': async ({ connect, holdNext }) => [holdNext(), connect({ sub: 'alice' })]
}

for (const [name, begin] of Object.entries(staleReaders)) {
  t.test(`${name} that read the old roles does not undo a reauthorize`, async (t) => {
    const server = await startWithDirectory(t)
    server.directory.alice = ['admin']
    const [hold, stale] = await begin(server)
    await hold.reached
    server.directory.alice = ['member']
    await server.wsAuth.to({ user: 'alice' }).reauthorize()
    hold.release()
    await stale
    t.strictSame([...server.wsAuth.all().local()].map(({ identity }) => identity.roles), [['member']])
  })
}

t.test('a slow reauthorize does not bring back the token from before a refresh', async (t) => {
  const { wsAuth, connect, holdNext } = await startWithDirectory(t)
  const { connection } = await connect({ sub: 'alice', team: 'a' })
  const hold = holdNext()
  const reauthorized = wsAuth.all().reauthorize()
  await hold.reached
  await connection.refresh(sign({ sub: 'alice', team: 'b' }))
  hold.release()
  await reauthorized
  t.strictSame(connection.identity.groups.team, ['b'])
})
