import t from 'tap'
import { HubError } from 'fastify-ws-auth/hub'
import { gate, nowInSeconds } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { aborted, alice, bob, clients, invocation, record, startHub } from './helpers.js'

for (const [version, signalr] of Object.entries(clients)) {
  t.test(`client ${version} calls with and without a reply, in any letter case`, async (t) => {
    const noted = []
    const { join } = await startHub(t, {
      methods: {
        whoAmI: async ({ identity, connection, request }) => [identity.user, connection.id, request.routeOptions.url],
        note: (call, ...args) => { noted.push(args) }
      }
    })
    const client = await join(alice, { signalr })

    await client.send('note', 1, 'two')
    t.strictSame(await client.invoke('WHOAMI'), ['alice', client.connectionId, '/hub'])
    t.strictSame(noted, [[1, 'two']])
    t.equal(await client.invoke('note'), undefined)
    for (const value of [null, 0, '', false, 'a\x1eb ✓', { deep: [1] }]) {
      t.strictSame(await client.invoke('echo', value), value)
    }
  })

  t.test(`client ${version} is told a HubError's message and no other`, async (t) => {
    const { app, join } = await startHub(t, {
      methods: {
        refuse: (call, text) => { throw new HubError(text) },
        crash: async () => { throw Object.assign(new Error('password=hunter2'), { statusCode: 400 }) },
        unwritable: () => ({ toJSON () { throw new Error('secret') } })
      }
    })
    const client = await join(alice, { signalr })

    await t.rejects(client.invoke('refuse', 'No such room'), { message: /^No such room$/ })
    await t.rejects(client.invoke('refuse', ''), { message: 'FST_WS_AUTH_HUB_ERROR' })
    await t.rejects(client.invoke('crash'), {
      message: /^FST_WS_AUTH_CALLBACK_FAILED: The server could not complete crash$/
    })
    await t.rejects(client.invoke('unwritable'), { message: /could not complete unwritable$/ })
    t.matchStrict(app.logs.join(''), 'password=hunter2')
    t.equal(await client.invoke('echo', 1), 1)
  })
}

async function startSlowHub (t, hubOptions, options) {
  const held = gate()
  const ran = []
  const methods = {
    async slow () {
      await held.wait()
      ran.push('slow')
    },
    quick: (call, name) => { ran.push(name) }
  }
  return { held, ran, ...await startHub(t, { methods, ...hubOptions }, options) }
}

t.test('calls run one at a time and in order, and hold up no other connection', async (t) => {
  const { held, ran, raw, join } = await startSlowHub(t)
  const peer = await raw()
  const names = Array.from({ length: 900 }, (_, i) => i)
  peer.send(invocation('slow', 'slow') + names.map((name) => invocation(undefined, 'quick', name)).join('') +
    invocation('last', 'echo', 1))
  t.strictSame(await peer.drain(), [])
  await (await join(bob)).invoke('quick', 'other')

  held.release()
  t.strictSame(await peer.take(2), [
    record({ type: 3, invocationId: 'slow' }),
    record({ type: 3, invocationId: 'last', result: 1 })
  ])
  t.strictSame(ran, ['other', 'slow', ...names])
})

t.test('maxConcurrentCalls lets that many run at once', async (t) => {
  const { held, ran, raw } = await startSlowHub(t, { limits: { maxConcurrentCalls: 2 } })
  const peer = await raw()
  peer.send(invocation('1', 'slow') + invocation('2', 'quick', 'second') + invocation('3', 'slow') +
    invocation('4', 'quick', 'fourth'))
  await peer.drain()
  t.strictSame(ran, ['second'])
  held.release()
  await peer.take(3)
  t.ok(ran.includes('fourth'))
})

const HOUR = 3600

const endings = {
  closed: ({ peer }) => peer.connection.close(),
  revoked: ({ app }) => app.wsAuth.revoke({ user: 'alice' }),
  'expired, before its timer has fired': ({ t }) => fakeClock(t, ['Date']).tick(2 * HOUR * 1000),
  'left by its client': ({ peer }) => {
    peer.socket.close()
    return peer.closed
  }
}

for (const [name, end] of Object.entries(endings)) {
  t.test(`a waiting call that wants a reply never runs once its connection is ${name}`, async (t) => {
    const { app, held, ran, raw } = await startSlowHub(t)
    const peer = await raw({ ...alice, exp: nowInSeconds() + HOUR })
    peer.send(invocation('1', 'slow') + invocation('2', 'quick', 'late'))
    await peer.drain()
    await end({ t, app, peer })
    held.release()
    await peer.closed
    await app.close()
    t.strictSame(ran, ['slow'])
    t.notMatch((await peer.drain()).join(''), '"type":3')
  })
}

t.test('the rest of a message is not run after a call in it has closed the connection', async (t) => {
  let ran = false
  const { raw } = await startHub(t, {
    methods: { leave: (call) => call.connection.close(), mark: () => { ran = true } }
  })
  const peer = await raw()
  peer.send(invocation('1', 'leave') + invocation('2', 'mark'))
  t.equal((await peer.closed).code, 1000)
  t.notOk(ran)
})

t.test('a cancelled call is answered: a running one is aborted, a waiting one never runs', async (t) => {
  const seen = []
  const { raw } = await startHub(t, {
    methods: { wait: async ({ signal }) => seen.push((await aborted(signal)).code) }
  })
  const peer = await raw()
  const cancel = (invocationId) => record({ type: 5, invocationId })
  peer.send(invocation('1', 'wait') + invocation('2', 'wait') + cancel('unknown') + cancel('2') + cancel('1') +
    invocation('3', 'echo', 'on'))

  t.matchStrict(await peer.read(), { invocationId: '2', error: 'FST_WS_AUTH_HUB_CANCELLED' })
  t.matchStrict(await peer.read(), { invocationId: '1', error: 'FST_WS_AUTH_HUB_CANCELLED' })
  t.matchStrict(await peer.read(), { invocationId: '3', result: 'on' })
  t.strictSame(seen, ['FST_WS_AUTH_HUB_CANCELLED'])
})

t.test('a running call\'s signal aborts when the socket is cut', async (t) => {
  let reason
  const { raw } = await startHub(t, { methods: { wait: ({ signal }) => (reason = aborted(signal)) } })
  const peer = await raw()
  peer.send(invocation('1', 'wait'))
  await peer.drain()
  peer.socket.terminate()
  t.equal((await reason).code, 'FST_WS_AUTH_CONNECTION_CLOSED')
})
