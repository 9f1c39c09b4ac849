import t from 'tap'
import { gate, sign } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { aborted, alice, bob, clients, collect, invocation, protocols, record, startHub } from './helpers.js'

const forbidden = { message: /^FST_WS_AUTH_FORBIDDEN: / }
const demoted = { sub: 'alice', role: 'member' }

for (const [version, signalr] of Object.entries(clients)) {
  t.test(`client ${version} is refused a method by its policy, and stays connected`, async (t) => {
    const ran = []
    const { app, join } = await startHub(t, {
      methods: {
        ban: { policy: 'admin', handler: (call) => ran.push(call.identity.user) },
        read: { policy: async ({ identity, resource: [owner] }) => owner === identity.user, handler: () => 'mine' }
      }
    })
    const [admin, member] = [await join(alice, { signalr }), await join(bob, { signalr })]

    await admin.invoke('ban')
    await member.send('ban')
    await t.rejects(member.invoke('BAN'), forbidden)
    await t.rejects(member.invoke('read', 'alice'), forbidden)
    t.equal(await member.invoke('read', 'bob'), 'mine')
    t.strictSame(ran, ['alice'])
    t.match(app.logs.join(''), /call of ban refused.*condition roles/)
  })
}

t.test('a waiting call is judged on the identity at its turn', async (t) => {
  const held = gate()
  const { raw } = await startHub(t, {
    methods: { slow: held.wait, ban: { policy: 'admin', handler: () => t.fail('ran') } }
  })
  const peer = await raw()
  peer.send(invocation(undefined, 'slow') + invocation('1', 'ban'))
  await peer.drain()
  await peer.connection.refresh(sign(demoted))
  held.release()
  t.matchStrict(await peer.read(), { invocationId: '1', error: 'FST_WS_AUTH_FORBIDDEN' })
})

async function startJudging (t) {
  const held = gate()
  const policy = ({ identity }) => held.wait().then(() => identity.roles.includes('admin'))
  const ran = []
  const peer = await (await startHub(t, { methods: { ban: { policy, handler: () => ran.push('ban') } } })).raw()
  peer.send(invocation('1', 'ban'))
  await held.reached
  return { held, peer, ran }
}

t.test('a verdict on an identity that was replaced meanwhile does not count', async (t) => {
  const { held, peer, ran } = await startJudging(t)
  await peer.connection.refresh(sign(demoted))
  held.release()
  t.matchStrict(await peer.read(), { error: 'FST_WS_AUTH_FORBIDDEN' })
  t.strictSame(ran, [])
})

t.test('a call does not run if its connection closed while it was judged', async (t) => {
  const { held, peer, ran } = await startJudging(t)
  peer.connection.close(4403)
  held.release()
  await peer.closed
  t.strictSame(ran, [])
})

t.test('a check that throws or hangs refuses that call alone', async (t) => {
  const handler = () => t.fail('ran')
  const { join } = await startHub(t, {
    limits: { handshakeTimeout: 1000 },
    methods: {
      hangs: { policy: () => new Promise(() => {}), handler },
      throws: { policy: () => { throw new Error('secret') }, handler }
    }
  })
  const client = await join(alice)
  await t.rejects(client.invoke('hangs'), { message: /^FST_WS_AUTH_TIMEOUT/ })
  await t.rejects(client.invoke('throws'), { message: /^FST_WS_AUTH_FORBIDDEN: The policy does not allow this$/ })
})

t.test('a call that is judged again for a new identity gets the whole timeout again', async (t) => {
  const checks = [gate(), gate()]
  let asked = 0
  const policy = () => checks[asked++].wait().then(() => true)
  const { app, raw } = await startHub(t, {
    limits: { handshakeTimeout: 1000 },
    methods: { slow: { policy, handler: () => 'ran' } }
  })
  const peer = await raw()
  const clock = fakeClock(t, ['setTimeout', 'clearTimeout'])
  peer.send(invocation('1', 'slow'))
  await checks[0].reached
  await app.wsAuth.all().reauthorize()
  for (const check of checks) {
    await check.reached
    await clock.tickAsync(700)
    check.release()
  }
  t.strictSame(await peer.read(), { type: 3, invocationId: '1', result: 'ran' })
})

for (const [protocol, signalr] of Object.entries(protocols)) {
  t.test(`streams in both directions outlive a refresh that keeps their policy, and end with one that loses it, over ${protocol}`, async (t) => {
    const signals = []
    const { join } = await startHub(t, {
      methods: {
        watch: {
          policy: 'admin',
          async * handler ({ signal }) { signals.push(signal); yield 'first'; await aborted(signal); yield 'late' }
        },
        upload: {
          policy: 'admin',
          async handler ({ signal }, items) { signals.push(signal); for await (const item of items) t.fail(item) }
        }
      }
    })
    const client = await join(alice, { signalr })
    const items = []
    const ends = [
      t.rejects(collect(client.stream('watch'), items), forbidden),
      t.rejects(client.invoke('upload', new clients[11].Subject()), forbidden)
    ]
    await client.drain()

    await client.refreshAuthentication()
    t.strictSame(signals.map((signal) => signal.aborted), [false, false])
    client.claims = demoted
    await client.refreshAuthentication()
    await Promise.all(ends)
    await client.drain()
    t.strictSame(items, ['first'])
    t.strictSame(signals.map((signal) => signal.reason.code), ['FST_WS_AUTH_FORBIDDEN', 'FST_WS_AUTH_FORBIDDEN'])
  })
}

t.test('no item passes either way while a new identity is being judged', async (t) => {
  const [judging, producing] = [gate(), gate()]
  const policy = ({ identity }) => identity.roles.includes('admin') || judging.wait().then(() => false)
  const read = []
  const { raw } = await startHub(t, {
    methods: {
      watch: { policy, async * handler () { await producing.wait(); yield 'secret' } },
      upload: { policy, async handler (call, items) { for await (const item of items) read.push(item) } }
    }
  })
  const peer = await raw()
  peer.send(record({ type: 4, invocationId: '1', target: 'watch', arguments: [] }) +
    record({ type: 1, invocationId: '2', target: 'upload', arguments: [], streamIds: ['3'] }))
  await peer.drain()
  await peer.connection.refresh(sign(demoted))
  producing.release()
  peer.send(record({ type: 2, invocationId: '3', item: 'order' }))
  t.strictSame(await peer.drain(), [])

  judging.release()
  t.matchStrict([await peer.read(), await peer.read()], [
    { type: 3, error: 'FORBIDDEN' },
    { type: 3, error: 'FORBIDDEN' }
  ])
  t.strictSame([await peer.drain(), read], [[], []])
})

t.test('a cancelled call keeps its turn until its policy has settled', async (t) => {
  const hold = gate()
  let judged = 0
  const policy = async () => ++judged && await hold.wait().then(() => true)
  const peer = await (await startHub(t, { methods: { guarded: { policy, handler: () => t.fail('it ran') } } })).raw()
  for (const id of ['1', '2', '3']) peer.send(invocation(id, 'guarded') + record({ type: 5, invocationId: id }))
  t.matchStrict(await peer.take(3), Array(3).fill(/CANCELLED/))
  t.equal(judged, 1)
  hold.release()
  peer.send(invocation('4', 'echo', 'next'))
  t.matchStrict(await peer.read(), { result: 'next' })
})

t.test('a running call\'s result is withheld once a refresh has lost its policy', async (t) => {
  const hold = gate()
  const peer = await (await startHub(t, {
    methods: { report: { policy: 'admin', handler: () => hold.wait().then(() => 'secret') } }
  })).raw()
  peer.send(invocation('1', 'report'))
  await hold.reached
  await peer.connection.refresh(sign({ sub: 'alice' }))
  hold.release()
  t.matchStrict(await peer.read(), { error: /FORBIDDEN/ })
  t.strictSame(await peer.drain(), [])
})

t.test('a hub selection\'s join refuses a policy, which it would not enforce', async (t) => {
  const { hub, join } = await startHub(t)
  await join(bob)
  await t.rejects(hub.all().join('ops', { policy: () => false }), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  t.equal(await hub.to({ room: 'ops' }).count(), 0)
})
