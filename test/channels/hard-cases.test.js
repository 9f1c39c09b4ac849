import { once } from 'node:events'
import { inspect } from 'node:util'
import { memoryBroker } from 'fastify-ws-auth'
import t from 'tap'
import { gate, requestOf, sign } from '../helpers/app.js'
import { clientOf, connectionOf, join, speak, startChannels, TENANTS, watch } from './helpers.js'

t.test('a method\'s policy finds the params on its resource, beside the arguments', async (t) => {
  const locked = new Set(['1'])
  const server = await startChannels(t, {
    'doc/:id/:filter': {
      methods: {
        edit: { policy: ({ resource }) => !locked.has(resource.id), handler: (call) => call.args.filter(Boolean) },
        own: { policy: ({ identity, resource }) => identity.claims.doc === resource.id, handler () {} },
        both: { policy: ({ resource }) => resource[0] === resource.filter && resource.length === 1, handler () {} }
      }
    }
  })
  const [one, two] = [
    await join(t, server, { sub: 'a' }, 'doc/1/x'),
    await join(t, server, { sub: 'a', doc: '2' }, 'doc/2/x')
  ]
  for (const method of ['edit', 'own']) {
    await t.rejects(one.call(method, { id: '2' }), { code: 'FST_WS_AUTH_FORBIDDEN' })
  }
  t.strictSame(await two.call('edit', 'text'), ['text'])
  await t.resolves(Promise.all([two.call('own'), two.call('both', 'x')]))
  await t.rejects(startChannels(t, { 'doc/:length': {} }), /length/)
})

t.test('odd names are channels of their own, and their params are not decoded', async (t) => {
  const onSubscribe = ({ params }) => params
  const server = await startChannels(t, {
    ':constructor': { onSubscribe },
    'a/:b': { onSubscribe },
    ':a/b': { policy: () => false }
  })
  const client = clientOf(t, server, { sub: 'a' })
  const names = ['__proto__', 'constructor', 'a%2Fb', '%', '..', 'é', 'e\u0301', '"\\\u2028', ' ', '😀'.repeat(256)]
  const channels = names.map((name) => watch(client, name))
  for (const channel of channels) t.strictSame((await channel.subscribed.next()).state, { constructor: channel.name })
  for (const name of names) server.app.wsAuth.channel(name).send(Buffer.from(name))
  for (const channel of channels) t.strictSame((await channel.drain()).map(String), [channel.name])
  t.strictSame((await watch(client, 'a/b').subscribed.next()).state, { b: 'b' })
  for (const name of ['c/b', 'a/', '/', 'a/b/']) {
    t.matchStrict(await watch(client, name).unsubscribed.next(), { code: 'FST_WS_AUTH_FORBIDDEN' })
  }
})

t.test('a state that was made for an identity that has been replaced is made again', async (t) => {
  for (const [claims, expected] of [
    [{ sub: 'a' }, ['for nobody', 2]],
    [{ sub: 'a', plan: 'gold', jti: 'new' }, ['for gold', 1]]
  ]) {
    const loading = gate()
    let runs = 0
    const onSubscribe = ({ identity }) => loading.wait().then(() => ++runs && `for ${identity.claims.plan ?? 'nobody'}`)
    const server = await startChannels(t, { doc: { onSubscribe } })
    const doc = watch(clientOf(t, server, { sub: 'a', plan: 'gold' }), 'doc')
    await loading.reached
    await connectionOf(server, 'a').refresh(sign(claims))
    loading.release()
    t.strictSame([(await doc.subscribed.next()).state, runs], expected)
  }
})

t.test('a message that waits for onSubscribe does not reach an identity that its target leaves out', async (t) => {
  const loading = gate()
  const server = await startChannels(t, { doc: { onSubscribe: loading.wait } })
  const doc = watch(clientOf(t, server, { sub: 'a', role: 'admin' }), 'doc')
  await loading.reached
  const channel = server.app.wsAuth.channel('doc')
  channel.to({ role: 'admin' }).send('admins')
  channel.except({ role: 'guest' }).send('no guests')
  channel.send('all')
  await connectionOf(server, 'a').refresh(sign({ sub: 'a', role: 'guest' }))
  loading.release()
  t.strictSame(await doc.drain(), ['all'])
})

t.test('a reader that falls behind on what others relay loses that subscription, not its connection', async (t) => {
  const broker = memoryBroker()
  const options = { broker, limits: { maxBufferedBytes: 100_000, maxBytesPerSecond: Infinity } }
  const room = { methods: { shout: (call, size) => call.others.send('x'.repeat(size)) } }
  const nodes = [
    await startChannels(t, { room, other: {} }, options),
    await startChannels(t, { room, other: {} }, options)
  ]
  const readers = await Promise.all(nodes.map((node) => speak(node, { sub: 'reader' })))
  for (const reader of readers) {
    for (const [id, channel] of ['room', 'other'].entries()) await reader.ask({ type: 'subscribe', id, channel })
    reader.socket.pause()
  }
  const caller = await join(t, nodes[0], { sub: 'caller' }, 'room')
  // The first is more than the kernel takes, and far more than the limit.
  for (const size of [12_000_000, 1, 2]) await caller.call('shout', size)
  nodes[0].app.wsAuth.channel('other').send('still here')
  t.equal(await nodes[0].app.wsAuth.channel('room').count(), 1)
  for (const reader of readers) {
    // Its answer keeps the heartbeat from dropping a reader whose regular ping is far behind.
    const pinged = once(reader.socket, 'ping')
    reader.socket.resume()
    t.ok((await reader.next()).length > 12_000_000)
    t.matchStrict(await reader.answer(), {
      type: 'unsubscribed', id: 0, code: 'FST_WS_AUTH_LIMIT_EXCEEDED', retry: true
    })
    t.match(await reader.next(), /still here$/)
    await pinged
    t.matchStrict(await reader.ask({ type: 'subscribe', id: 2, channel: 'room' }), { type: 'subscribed' })
  }
  t.strictSame(nodes.map(({ app }) => app.wsAuth.stats().closed), [{}, {}])

  readers[0].socket.pause()
  for (let i = 0; i < 2; i++) nodes[0].app.wsAuth.channel('room').to({ user: 'reader' }).send('x'.repeat(12_000_000))
  t.notOk(connectionOf(nodes[0], 'reader'), 'the app\'s own sends still have the limit')
  for (const { socket } of readers) socket.terminate()
})

t.test('no control message is parsed deeper than its channel allows', async (t) => {
  const server = await startChannels(t, {
    doc: { methods: { echo: (call, value) => value } },
    deep: { limits: { maxDepth: 500 } }
  })
  const peer = await speak(server, { sub: 'a' })
  for (const channel of ['doc', 'deep']) await peer.ask({ type: 'subscribe', id: 1, channel })
  const parsed = t.capture(JSON, 'parse', JSON.parse)
  const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth)
  const call = (channel, depth) =>
    `{"args":${nested(depth)},"type":"call","id":2,"channel":"${channel}","method":"ping"}`
  for (const [message, answer] of [
    [call('doc', 400_000), { code: 'FST_WS_AUTH_HUB_BAD_CALL', id: 2 }],
    [call('doc', 499), { code: 'FST_WS_AUTH_HUB_BAD_CALL' }],
    [call('other', 499), { code: 'FST_WS_AUTH_NOT_SUBSCRIBED' }],
    [`{"type":"subscribe","id":3,"channel":${nested(499)}}`, { code: 'FST_WS_AUTH_CHANNEL_NAME_INVALID' }],
    [`{"type":"refresh","id":4,"token":"x","more":${nested(499)}}`, { type: 'refused' }]
  ]) t.hasStrict(await peer.ask(message), answer)
  t.strictSame(parsed().filter(({ args }) => String(args[0]).includes('[[[')).length, 0)

  t.hasStrict(await peer.ask(call('deep', 499)), { type: 'result' })
  const value = { text: 'é"]}[{\\'.repeat(100), list: [[{}], '😀'] }
  t.strictSame((await peer.ask({ type: 'call', args: [value], id: 5, channel: 'doc', method: 'echo' })).value, value)
  peer.control(`{"type":"call","id":6,"args":${'['.repeat(1000)}`)
  t.equal((await peer.closed).code, 1008)
})

t.test('the log of a refusal names the user, and the channel or the room', async (t) => {
  const options = {
    policies: { admin: { roles: ['admin'] } },
    defaultPolicy: ({ identity }) => identity.user !== 'mallory'
  }
  const server = await startChannels(
    t,
    { 'ops/:id': { policy: 'admin' }, doc: { methods: { purge: { policy: 'admin', handler () {} } } } },
    options
  )
  const doc = await join(t, server, { sub: 'alice' }, 'doc')
  await watch(doc.client, 'ops/"1"').unsubscribed.next()
  await t.rejects(doc.call('purge'))
  await t.rejects(connectionOf(server, 'alice').join('staff', { policy: 'admin' }))
  await server.upgrade('/ws', { token: sign({ sub: 'mallory' }) })
  const lines = server.app.logs.map((line) => JSON.parse(line)).filter(({ code }) => code === 'FST_WS_AUTH_FORBIDDEN')
  t.strictSame(lines.map(({ user, channel, room }) => [user, channel ?? room]), [
    ['alice', 'ops/"1"'], ['alice', 'doc'], ['alice', 'staff'], ['mallory', undefined]
  ])
  t.equal(server.app.wsAuth.stats().messagesReceived, 1, 'a call counts as a message')
})

t.test('a dump of one user\'s request shows nothing of another user', async (t) => {
  const held = gate()
  const channels = { quick: { presence: () => ({}) }, slow: { onSubscribe: held.wait } }
  const server = await startChannels(t, channels, { resume: true })
  await join(t, server, { sub: 'alice' }, 'quick')
  const bob = await join(t, server, { sub: 'bob', note: 'for his eyes only' }, 'quick')
  bob.client.channel('slow')
  await held.reached
  const request = requestOf(connectionOf(server, 'alice'))
  const dump = inspect([request.raw, request.routeOptions.config, request.wsConnection], { depth: null })
  held.release()
  t.ok(dump.includes('alice'))
  t.notOk(dump.includes('for his eyes only'))
})

t.test('a move to another tenant ends the channels ahead of the news of its expiry', async (t) => {
  const server = await startChannels(t, { news: {} }, TENANTS)
  const peer = await speak(server, { sub: 'alice', org: 'acme' })
  await peer.ask({ type: 'subscribe', id: 1, channel: 'news' })
  await connectionOf(server, 'alice').refresh(sign({ sub: 'alice', org: 'globex', exp: Date.now() / 1000 + 600 }))
  const answers = [await peer.answer(), await peer.answer(), await peer.answer()]
  t.strictSame(answers.map(({ type }) => type), ['principal', 'unsubscribed', 'expiry'])
})
