import t from 'tap'
import { alice, bob, clients, invocation, record, startHub } from './helpers.js'

for (const [version, signalr] of Object.entries(clients)) {
  t.test(`a method awaits client ${version}, which calls the hub before it answers`, async (t) => {
    const { hub, join } = await startHub(t, {
      methods: {
        ask: (call, n) => call.caller.invoke('Double', n),
        askById: (call, n) => hub.client(call.connection.id).invoke('Double', n)
      }
    })
    const client = await join(alice, { signalr })
    client.on('Double', async (n) => await client.invoke('echo', n) * 2)
    t.strictSame(
      await Promise.all([client.invoke('ask', 0), client.invoke('ask', 2), client.invoke('askById', 3)]),
      [0, 4, 6]
    )
  })

  t.test(`invoke rejects when client ${version} fails, has no handler or leaves`, async (t) => {
    const { hub, join } = await startHub(t)
    const client = await join(alice, { signalr })
    const target = hub.client(client.connectionId)
    client.on('Fail', () => { throw new Error('no printer') })
    client.on('Leave', () => client.stop())

    await t.rejects(target.invoke('Fail'), { code: 'FST_WS_AUTH_HUB_CLIENT_FAILED', message: /no printer/ })
    await t.rejects(target.invoke('Missing'), { code: 'FST_WS_AUTH_HUB_CLIENT_FAILED' })
    target.invoke('Fail')
    await t.rejects(target.invoke('Leave'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
    await t.rejects(target.invoke('Fail'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  })
}

t.test('a silent client times out, and its late answer does no harm', async (t) => {
  const { hub, raw } = await startHub(t, { clientResultTimeout: 20, limits: { maxPendingCalls: 1 } })
  const peer = await raw()
  const target = hub.client(peer.connection.id)
  await Promise.all([
    t.rejects(target.invoke('Confirm'), { code: 'FST_WS_AUTH_HUB_CLIENT_TIMEOUT' }),
    t.rejects(target.invoke('Confirm'), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED' })
  ])
  const { invocationId } = await peer.read()
  peer.send(record({ type: 3, invocationId, result: true }) + invocation('1', 'echo', 'on'))
  t.matchStrict(await peer.read(), { result: 'on' })
})

t.test('only the client that was asked can answer, and a missing id asks nobody', async (t) => {
  const { hub, raw } = await startHub(t)
  const [asked, other] = [await raw(alice), await raw(bob)]
  const answer = hub.client(asked.connection.id).invoke('Confirm')
  const { invocationId } = await asked.read()
  other.send(record({ type: 3, invocationId, result: 'bob' }))
  await other.drain()
  asked.send(record({ type: 3, invocationId, result: 'alice' }))
  t.equal(await answer, 'alice')

  hub.client(undefined).send('Event')
  await t.rejects(hub.client(undefined).invoke('Confirm'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  t.strictSame([await asked.drain(), await other.drain()], [[], []])
})
