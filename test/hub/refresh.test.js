import t from 'tap'
import { nowInSeconds } from '../helpers/app.js'
import { alice, bob, protocols, startHub } from './helpers.js'

for (const [protocol, signalr] of Object.entries(protocols)) {
  t.test(`a refresh moves the client between groups on the same socket, over ${protocol}`, async (t) => {
    const { hub, join } = await startHub(t, {}, { claims: { team: 'team' } })
    const client = await join({ ...alice, team: 'a' }, { signalr })
    const { connectionId } = client
    client.claims = { ...alice, team: 'b', exp: nowInSeconds() + 900 }
    const lifetime = await client.refreshAuthentication()
    for (const team of ['a', 'b']) hub.to({ team }).send('Event', team)

    t.ok(lifetime > 800 && lifetime <= 900)
    t.strictSame(await client.drain(), ['b'])
    t.matchStrict(await hub.all().list(), [{ id: connectionId }])
  })
}

t.test('automatic refreshes keep a connection past its first token', async (t) => {
  const { join } = await startHub(t)
  const firstEnd = nowInSeconds() + 3
  const client = await join({ ...alice, get exp () { return nowInSeconds() + 3 } }, {
    configure: (builder) => builder.withAuthenticationRefresh()
  })
  await Promise.race([
    client.closed,
    new Promise((resolve) => client.onAuthenticationRefreshed(() => nowInSeconds() > firstEnd && resolve()))
  ])
  t.equal(await client.invoke('echo', 1), 1)
})

t.test('a bad token, or another user\'s, changes nothing', async (t) => {
  const { post, join } = await startHub(t, {
    policy: { roles: ['admin', 'member'] },
    methods: { who: (call) => call.identity.user }
  })
  const client = await join(alice)
  for (const [claims, statusCode] of [
    [{ ...alice, exp: 1 }, 401],
    [undefined, 401],
    [bob, 404],
    [{ ...alice, iss: 'elsewhere' }, 404],
    [{ sub: 'carol' }, 403]
  ]) {
    client.claims = claims
    await t.rejects(client.refreshAuthentication(), { message: `'${statusCode}'` })
  }
  t.equal((await post('refresh', alice)).statusCode, 404)
  t.equal((await post('refresh', alice, { 'x-signalr-connection-token': client.connectionId })).statusCode, 404)
  t.equal(await client.invoke('who'), 'alice')
})

for (const [protocol, signalr] of Object.entries(protocols)) {
  t.test(`a token that has lost the hub's policy ends the connection for good, over ${protocol}`, async (t) => {
    const { app, join } = await startHub(t, { policy: 'admin' })
    const client = await join(alice, { signalr, configure: (builder) => builder.withAutomaticReconnect([0]) })
    client.onreconnecting(() => t.fail('it tried to reconnect'))
    client.claims = { sub: 'alice' }
    await t.rejects(client.refreshAuthentication(), /'403'/)
    t.matchStrict(await client.closed, { message: /FST_WS_AUTH_FORBIDDEN/ })
    t.strictSame(app.wsAuth.stats().closed, { 4403: 1 })
  })
}

t.test('a flood of refreshes closes its connection', async (t) => {
  const { app, join } = await startHub(t)
  const client = await join(alice)
  const results = await Promise.allSettled(Array.from({ length: 21 }, () => client.refreshAuthentication()))
  await client.closed
  t.ok(results.some(({ reason }) => reason?.message.includes('429')))
  t.strictSame(app.wsAuth.stats().closed, { 4429: 1 })
})
