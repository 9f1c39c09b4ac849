import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import wsAuth, { memoryBroker } from 'fastify-ws-auth'
import { addChannel, CallError } from 'fastify-ws-auth/channels'
import t from 'tap'
import { z } from 'zod'
import { createApp, gate, secret, sign, startApp } from '../helpers/app.js'
import { clientOf, connectionOf, join, queueOf, speak, startChannels, TENANTS, watch } from './helpers.js'

const FORBIDDEN = { code: 'FST_WS_AUTH_FORBIDDEN', message: 'The policy does not allow this', willRetry: false }
const MARK = '\x17'

t.test('subscribers get the value that was sent, on every node, and nobody else does', async (t) => {
  const broker = memoryBroker()
  const [one, two] = [
    await startChannels(t, { 'doc/:id': {} }, { broker }),
    await startChannels(t, { 'doc/:id': {} }, { broker })
  ]
  const [near, far, other] = [
    await join(t, one, { sub: 'a' }, 'doc/é'),
    await join(t, two, { sub: 'b', role: 'admin' }, 'doc/é'),
    await join(t, two, { sub: 'c' }, 'doc/2')
  ]
  const plain = await one.connect({ sub: 'd' })
  const doc = one.app.wsAuth.channel('doc/é')
  const values = [{ text: 'a\nb' }, '{"a":1}', '', 7, null, Buffer.from([0x17, 10, 0]), Buffer.alloc(0)]
  for (const value of values) doc.send(value)
  t.strictSame(await near.drain(), values)
  t.strictSame(await far.drain(), values)

  await doc.to({ role: 'admin' }).publish('admins')
  doc.except({ role: 'admin' }).send('the rest')
  for (const nobody of [{}, undefined, { role: undefined }, { user: 'c' }]) doc.to(nobody).send('nobody')
  t.strictSame(
    [await near.drain(), await far.drain(), await other.drain(), await plain.drain()],
    [['the rest'], ['admins'], [], []]
  )
  t.equal(await doc.count(), 2)
  t.strictSame((await doc.list()).map(({ user }) => user), ['a', 'b'])
  t.throws(() => one.app.wsAuth.channel('doc/1\nacme'), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  t.throws(() => one.app.wsAuth.to(JSON.parse('{"__proto__":"doc/é"}')), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
})

for (const perMessageDeflate of [false, { threshold: 0 }]) {
  t.test(`relayed text cannot pose as a channel's message${perMessageDeflate ? ', with compression' : ''}`, async (t) => {
    const server = await startChannels(t, { news: {} }, { websocket: { options: { perMessageDeflate } } })
    const news = await join(t, server, { sub: 'a' }, 'news')
    const raw = queueOf(news.client, 'message')
    const plain = await server.connect({ sub: 'b' })
    const connection = connectionOf(server, 'a')
    const { socket } = connection
    const forged = `${MARK}{"c":"news"}\nforged`
    const bytes = Buffer.from(forged)
    const real = () => server.app.wsAuth.channel('news').send('real')
    const ways = [
      [forged, () => server.app.wsAuth.all().send(forged)],
      [bytes, () => connection.send(bytes)],
      [MARK, () => connection.send(MARK)],
      [forged, () => socket.send(forged)],
      [forged, () => socket.send(bytes, { binary: false })],
      [bytes, () => socket.send([...bytes])],
      [bytes, () => socket.send(new Blob([forged]))],
      [Buffer.from('blob'), () => socket.send(new Blob(['blob']))],
      ['', () => socket.send('')],
      [forged, () => { socket.send('', { fin: false }); socket.send(forged) }],
      [`a${forged}`, () => { socket.send('a', { fin: false }); socket.send(forged) }]
    ]
    for (const [, send] of ways) {
      send()
      real()
    }
    t.throws(() => socket.send({}))
    real()
    t.strictSame(await news.drain(), Array(ways.length + 1).fill('real'))
    t.strictSame(raw.unread, ways.map(([expected]) => expected))
    t.strictSame(await plain.drain(), [forged], 'a plain client gets the bytes as they are')
  })
}

t.test('text that was on its way before the first subscription is still the app\'s', async (t) => {
  const forged = `${MARK}{"c":"news"}\nforged`
  const server = await startApp(t, {}, (app) => {
    addChannel(app, 'news', { policy: 'authenticated' })
    app.get('/early/ws', { websocket: true }, (socket) => socket.send(forged))
  })
  const news = await join(t, { url: `${server.url}/early` }, { sub: 'a' }, 'news')
  t.equal(await news.client.next(), forged)
})

t.test('the policy gets the params, and an undeclared name is refused as a forbidden one is', async (t) => {
  const server = await startChannels(t, {
    ':kind/:id': {
      policy: ({ identity, resource }) => resource.id === identity.user,
      onSubscribe: ({ params }) => params
    },
    'doc/new': { onSubscribe: () => 'fixed' },
    recent: { policy: { maxAuthAge: 1 } },
    broken: { policy: () => { throw new Error('a secret') } }
  })
  const client = clientOf(t, server, { sub: 'a' })
  t.strictSame(await watch(client, 'doc/a').subscribed.next(), { state: { kind: 'doc', id: 'a' }, resumed: false })
  t.matchStrict(await watch(client, 'doc/new').subscribed.next(), { state: 'fixed' })
  for (const name of ['doc/b', 'doc/', '/a', 'doc/a/b', 'unknown', 'constructor', 'recent', 'broken']) {
    const channel = watch(client, name)
    const call = t.rejects(channel.call('ping'), { code: FORBIDDEN.code })
    t.strictSame(await channel.unsubscribed.next(), FORBIDDEN, name)
    await call
    await t.rejects(channel.call('ping'), { code: 'FST_WS_AUTH_NOT_SUBSCRIBED' })
  }
})

t.test('messages sent while onSubscribe runs come after the state', async (t) => {
  const loading = gate()
  const server = await startChannels(t, { doc: { onSubscribe: () => loading.wait().then(() => 'state') }, other: {} })
  const other = await join(t, server, { sub: 'a' }, 'other')
  const doc = watch(other.client, 'doc')
  const seen = []
  doc.on('subscribed', ({ state }) => seen.push(state))
  doc.on('message', (data) => seen.push(data))
  await loading.reached
  for (const name of ['doc', 'other', 'doc']) server.app.wsAuth.channel(name).send(name)
  t.strictSame(await other.drain(), ['other'], 'the other channels do not wait')
  loading.release()
  await doc.drain()
  t.strictSame(seen, ['state', 'doc', 'doc'])
})

t.test('a throw in onSubscribe refuses and lets no message through; an outage is tried again', async (t) => {
  let tries = 0
  const server = await startChannels(t, {
    gone: { onSubscribe (call) { call.channel.send('leak'); throw new CallError('No such document') } },
    flaky: { onSubscribe () { if (++tries === 1) throw new Error('a secret') } },
    stuck: { onSubscribe: ({ signal }) => once(signal, 'abort') }
  }, { limits: { handshakeTimeout: 200 } })
  const peer = await speak(server, { sub: 'a' })
  t.strictSame(await peer.ask({ type: 'subscribe', id: 1, channel: 'gone' }), {
    type: 'unsubscribed', id: 1, code: 'FST_WS_AUTH_CALL_ERROR', message: 'No such document', retry: false
  })
  t.matchStrict(await peer.ask({ type: 'subscribe', id: 2, channel: 'stuck' }), {
    code: 'FST_WS_AUTH_TIMEOUT', retry: true
  })
  t.strictSame(await peer.drain(), [])
  const flaky = await join(t, server, { sub: 'a' }, 'flaky')
  t.strictSame(flaky.unsubscribed.unread, [
    { code: 'FST_WS_AUTH_CALLBACK_FAILED', message: 'The server could not complete onSubscribe', willRetry: true }
  ])
})

t.test('a refresh or a reauthorize takes away the channels that are no longer allowed, and stops their calls', async (t) => {
  const readers = new Set(['a'])
  let signal
  const server = await startChannels(t, {
    admin: {
      policy: { roles: ['admin'] },
      methods: { wait (call) { signal = call.signal; return once(signal, 'abort') } }
    },
    doc: { policy: async ({ identity }) => readers.has(identity.user) },
    open: {}
  })
  const admin = await join(t, server, { sub: 'a', role: 'admin' }, 'admin')
  const [doc, open] = ['doc', 'open'].map((name) => watch(admin.client, name))
  await Promise.all([doc.subscribed.next(), open.subscribed.next()])
  const call = t.rejects(admin.call('wait'), { code: FORBIDDEN.code })
  admin.client.claims = { sub: 'a' }
  await admin.client.refresh()
  t.strictSame(admin.unsubscribed.unread, [FORBIDDEN])
  await call
  t.ok(signal.aborted)
  readers.clear()
  await server.app.wsAuth.channel('doc').reauthorize()
  for (const name of ['admin', 'doc', 'open']) server.app.wsAuth.channel(name).send(name)
  t.strictSame(
    [await open.drain(), admin.message.unread, doc.message.unread, doc.unsubscribed.unread],
    [['open'], [], [], [FORBIDDEN]]
  )
})

for (const [what, overtake] of Object.entries({
  'a refresh': (server) => connectionOf(server, 'a').refresh(sign({ sub: 'a' })),
  'a reauthorize of the channel': (server) => server.app.wsAuth.channel('doc').reauthorize()
})) {
  t.test(`a verdict that ${what} has overtaken does not admit`, async (t) => {
    const judging = gate()
    let judged = 0
    const server = await startChannels(t, {
      doc: { policy: async () => ++judged === 1 && judging.wait().then(() => true) }
    })
    const doc = watch(clientOf(t, server, { sub: 'a' }), 'doc')
    await judging.reached
    await overtake(server)
    judging.release()
    t.strictSame(await doc.unsubscribed.next(), FORBIDDEN)
  })
}

t.test('channels are separate per tenant, and a refresh into another tenant ends them', async (t) => {
  const slow = gate()
  const methods = {
    say: (call, text) => call.channel.send(text),
    late: (call) => slow.wait().then(() => call.channel.send('late'))
  }
  const server = await startChannels(t, { doc: { methods } }, TENANTS)
  const { wsAuth } = server.app
  const [mover, acme, umbrella] = await Promise.all(
    [['a', 'acme'], ['b', 'acme'], ['c', 'umbrella']].map(([sub, org]) => join(t, server, { sub, org }, 'doc'))
  )
  t.throws(() => wsAuth.channel('doc'), /which tenant/)
  wsAuth.within('acme').channel('doc').send('one')
  wsAuth.within('acme').channel('doc').to({ tenant: 'umbrella' }).send('nobody')
  await umbrella.call('say', 'two')
  t.strictSame([await acme.drain(), await umbrella.drain()], [['one'], ['two']])

  const late = t.rejects(mover.call('late'), { code: FORBIDDEN.code })
  await slow.reached
  await connectionOf(server, 'a').refresh(sign({ sub: 'a', org: 'umbrella' }))
  t.strictSame(await mover.unsubscribed.next(), FORBIDDEN)
  slow.release()
  await late
  t.strictSame([await acme.drain(), await umbrella.drain()], [['late'], []])
  t.strictSame(
    [await wsAuth.within('acme').channel('doc').count(), await wsAuth.within('umbrella').channel('doc').count()],
    [1, 1]
  )
})

t.test('an anonymous caller has no tenant, and so no channels', async (t) => {
  const server = await startChannels(t, { doc: { policy: 'anonymous' } }, { ...TENANTS, defaultPolicy: 'anonymous' })
  t.strictSame(await watch(clientOf(t, server, {}, { token: () => null }), 'doc').unsubscribed.next(), FORBIDDEN)
})

t.test('methods have policies, schemas, an order and around, and only a CallError\'s message leaves', async (t) => {
  const wrapped = []
  const server = await startChannels(t, {
    'doc/:id': {
      around (call, next) { wrapped.push(call.method); return next() },
      methods: {
        edit: {
          policy: { roles: ['editor'] },
          args: [z.string()],
          async handler (call, text) { call.others.send({ text }); return `saved ${call.params.id}` }
        },
        refuse () { throw new CallError('Locked') },
        crash () { throw new Error('a secret') },
        big: () => 1n
      }
    }
  })
  const [editor, reader] = [
    await join(t, server, { sub: 'a', role: 'editor' }, 'doc/1'),
    await join(t, server, { sub: 'b' }, 'doc/1')
  ]
  t.strictSame(await Promise.all([editor.call('edit', 'x'), editor.call('edit', 'y')]), ['saved 1', 'saved 1'])
  t.strictSame(wrapped, ['edit', 'edit'])
  t.strictSame([await editor.drain(), await reader.drain()], [[], [{ text: 'x' }, { text: 'y' }]])
  await t.rejects(reader.call('edit', 'x'), { code: 'FST_WS_AUTH_FORBIDDEN' })
  await t.rejects(editor.call('edit', 1), { code: 'FST_WS_AUTH_HUB_BAD_CALL' })
  await t.rejects(editor.call('toString'), { code: 'FST_WS_AUTH_HUB_METHOD_UNKNOWN' })
  await t.rejects(editor.call('refuse'), { code: 'FST_WS_AUTH_CALL_ERROR', message: 'Locked' })
  await t.rejects(editor.call('crash'), {
    code: 'FST_WS_AUTH_CALLBACK_FAILED', message: 'The server could not complete crash'
  })
  await t.rejects(editor.call('big'), { code: 'FST_WS_AUTH_CALLBACK_FAILED' })
  await t.rejects(editor.call('edit', 1n), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  await t.rejects(editor.call('edit', 'é'.repeat(600_000)), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED' })
  t.equal(await editor.call('edit', 'x'.repeat(600_000)), 'saved 1', 'the connection goes on')
})

t.test('a channel with limits of its own has a queue of its own', async (t) => {
  const slow = gate()
  const server = await startChannels(t, {
    slow: { limits: { maxPendingCalls: 1 }, methods: { wait: slow.wait } },
    quick: {}
  })
  const channel = await join(t, server, { sub: 'a' }, 'slow')
  const waiting = channel.call('wait')
  await t.rejects(channel.call('wait'), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED' })
  await t.resolves(channel.client.channel('quick').call('ping'))
  slow.release()
  await waiting
})

t.test('after a drop the client subscribes again; a call that was sent rejects, and one that was not waits', async (t) => {
  const running = gate()
  let runs = 0
  const server = await startChannels(t, {
    doc: { methods: { slow () { runs++; return running.wait() }, runs: () => runs } }
  })
  const doc = await join(t, server, { sub: 'a' }, 'doc')
  const closes = queueOf(doc.client, 'close')
  const sent = t.rejects(doc.call('slow'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  await running.reached
  connectionOf(server, 'a').socket.terminate()
  await closes.next()
  t.equal(await doc.call('runs'), 1)
  await sent
  t.strictSame([doc.subscribed.unread.length, doc.unsubscribed.unread], [1, []])
  running.release()
  await doc.client.close()
  t.matchStrict(doc.unsubscribed.unread, [{ code: 'FST_WS_AUTH_CONNECTION_CLOSED' }])
  await t.rejects(doc.call('runs'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  t.matchStrict(await watch(doc.client, 'late').unsubscribed.next(), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
})

t.test('objects for one name share a subscription, and a later one never starts from a stale state', async (t) => {
  let version = 0
  const server = await startChannels(t, { doc: { onSubscribe: () => ++version }, other: {} })
  const target = server.app.wsAuth.channel('doc')
  const first = await join(t, server, { sub: 'a' }, 'doc')
  const second = watch(first.client, 'doc')
  t.matchStrict(await second.subscribed.next(), { state: 1 })
  target.send('one')
  t.strictSame([await first.drain(), await second.drain()], [['one'], ['one']])
  const third = watch(first.client, 'doc')
  t.matchStrict(await third.subscribed.next(), { state: 2 })
  t.strictSame(first.subscribed.unread, [])

  first.leave()
  first.leave()
  second.leave()
  target.send('two')
  t.strictSame([await third.drain(), first.message.unread], [['two'], []])
  target.send('on its way')
  third.leave()
  const fourth = watch(first.client, 'doc')
  t.strictSame(await fourth.drain(), [])
  fourth.leave()
  await first.client.channel('other').call('ping')
  t.equal(await target.count(), 0)
})

t.test('a client is told when the server has no channels, and stays connected', async (t) => {
  const client = clientOf(t, await startApp(t), { sub: 'a' })
  const doc = watch(client, 'doc')
  await t.rejects(doc.call('ping'), { code: 'FST_WS_AUTH_CHANNELS_UNAVAILABLE' })
  t.matchStrict(await doc.unsubscribed.next(), { code: 'FST_WS_AUTH_CHANNELS_UNAVAILABLE', willRetry: false })
  client.send('echo')
  t.equal(await client.next(), 'echo')
  t.throws(() => client.channel(''), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
})

t.test('bad input gets a coded error, and the connection\'s other channels go on', async (t) => {
  const server = await startChannels(t, { 'doc/:id': {} }, { limits: { maxRooms: 2 } })
  const peer = await speak(server, { sub: 'a' })
  const subscribe = (channel) => peer.ask({ type: 'subscribe', id: 1, channel })
  t.matchStrict(await subscribe('doc/1'), { type: 'subscribed' })
  for (const name of ['', undefined, 7, ['doc/1'], `doc/${'x'.repeat(253)}`, 'doc/1\nacme', 'doc/\0', 'doc/\ud800']) {
    t.matchStrict(await subscribe(name), { type: 'unsubscribed', code: 'FST_WS_AUTH_CHANNEL_NAME_INVALID' })
  }
  t.matchStrict(await subscribe('doc/2'), { type: 'subscribed' })
  t.matchStrict(await subscribe('doc/3'), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED', retry: false })
  const call = (fields) => peer.ask(`{"type":"call","id":2,"channel":"doc/1","method":"ping",${fields}}`)
  for (const fields of [
    '"args":{}',
    '"args":[],"method":1',
    `"args":${'['.repeat(50_000)}${']'.repeat(50_000)}`,
    '"args":[{"__proto__":{}}]',
    `"args":[${Array(300).fill(0)}]`
  ]) {
    t.matchStrict(await call(fields), { type: 'failed', id: 2, code: 'FST_WS_AUTH_HUB_BAD_CALL' })
  }
  t.matchStrict(await call('"args":[],"channel":"doc/3"'), { type: 'failed', code: 'FST_WS_AUTH_NOT_SUBSCRIBED' })

  peer.control({ type: 'subscribe', id: 3, channel: 'unknown', again: true })
  for (let id = 4; id < 304; id++) peer.control({ type: 'subscribe', id, channel: 'doc/3' })
  const answers = []
  while (answers.length < 300) answers.push(await peer.answer())
  t.equal(answers[0].id, 4, 'asking again for what has ended does nothing')
  t.matchStrict(answers.find(({ retry }) => retry), {
    code: 'FST_WS_AUTH_LIMIT_EXCEEDED', message: /subscriptions a second/
  })
  t.strictSame(await call('"args":[]'), { type: 'result', id: 2 })
  peer.control({ type: 'call', id: 'no number' })
  t.matchStrict(await peer.closed, { code: 1008 })
})

t.test('too much for a slow onSubscribe to hold ends that subscription, not the connection', async (t) => {
  const loading = gate()
  const server = await startChannels(t, { doc: { onSubscribe: loading.wait } }, { limits: { maxBufferedBytes: 1000 } })
  const peer = await speak(server, { sub: 'a' })
  peer.control({ type: 'subscribe', id: 1, channel: 'doc' })
  await loading.reached
  for (let i = 0; i < 3; i++) server.app.wsAuth.channel('doc').send('x'.repeat(600))
  t.matchStrict(await peer.answer(), { type: 'unsubscribed', message: /maxBufferedBytes/, retry: true })
  loading.release()
  t.matchStrict(await peer.ask({ type: 'subscribe', id: 2, channel: 'doc' }), { type: 'subscribed', id: 2 })
  t.strictSame(await peer.drain(), [])
})

t.test('the signal of an onSubscribe that had too much to hold never shows the sender\'s store', async (t) => {
  const [storage, loading] = [new AsyncLocalStorage(), gate()]
  t.teardown(() => storage.disable())
  const seen = []
  function onSubscribe ({ signal }) {
    signal.addEventListener('abort', () => seen.push(storage.getStore()))
    return loading.wait()
  }
  const server = await startChannels(t, { doc: { onSubscribe } }, { limits: { maxBufferedBytes: 1000 } })
  const peer = await speak(server, { sub: 'a' })
  peer.control({ type: 'subscribe', id: 1, channel: 'doc' })
  await loading.reached
  for (let i = 0; i < 3; i++) storage.run('the sender', () => server.app.wsAuth.channel('doc').send('x'.repeat(600)))
  await peer.answer()
  loading.release()
  t.strictSame(seen, [undefined])
})

t.test('a mistake in a declaration stops the boot', async (t) => {
  const policy = 'authenticated'
  t.throws(() => addChannel(createApp(t), 'doc', { policy }), { code: 'FST_WS_AUTH_UNPROTECTED_ROUTE' })
  const app = createApp(t)
  await app.register(wsAuth, { jwt: { secret }, policies: {} })
  addChannel(app, 'doc/:id', { policy })
  for (const [pattern, options, message] of [
    ['a', undefined, /be an object/],
    ['a', {}, /policy" must be given/],
    ['a', { policy, presense: 1 }, /unknown option/],
    ['a', { policy, presence: true }, /be a function/],
    ['a', { policy, maxListedMembers: -1 }, /whole number/],
    ['a', { policy: 'admni' }, /admni/],
    ['', { policy }, /be a name/], ['a/*', { policy }, /no "\*"/], ['a/x:id', { policy }, /right after a slash/],
    ['a/:b-:c', { policy }, /whole part/],
    ['a/:b/:b', { policy }, /another name/], ['doc/:other', { policy }, /declared once/]
  ]) t.throws(() => addChannel(app, pattern, options), message)
})
