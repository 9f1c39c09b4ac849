// What the official clients do, and ASP.NET Core takes.
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { setImmediate as turn } from 'node:timers/promises'
import t from 'tap'
import { addHub } from 'fastify-ws-auth/hub'
import { kCore } from '../../dist/lib/core/core.js'
import { gate, nowInSeconds, requestOf, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import {
  alice, bob, buildClient, clients, collect, handshake, invocation, protocols, record, startHub
} from './helpers.js'

for (const [name, signalr] of Object.entries(protocols)) {
  t.test(`calls that a ${name} client joins into one message are each held to maxPayload, and all answered`, async (t) => {
    const client = await (await startHub(t, { methods: { later: async (call, text) => text } })).join(
      alice, { signalr }
    )
    for (const [method, count, size] of [['echo', 120, 10_000], ['echo', 8, 900_000], ['later', 400, 20_000]]) {
      const texts = Array.from({ length: count }, (_, nth) => String(nth).padEnd(size, 'x'))
      const replies = await Promise.all(texts.map((text) => client.invoke(method, text)))
      t.ok(replies.every((reply, nth) => reply === texts[nth]), `${count} of ${size} bytes`)
    }
    await t.rejects(client.invoke('echo', 'x'.repeat(1024 * 1024)), /maxPayload/)
  })
}

t.test('a message waits unparsed behind maxPendingBytes, and is refused past maxBatchBytes', async (t) => {
  const held = gate()
  const { app, raw } = await startHub(t, {
    limits: { maxPendingBytes: 1000, maxPayload: 500, maxBatchBytes: 20_000 },
    methods: { slow: held.wait }
  })
  const peer = await raw()
  const calls = (count) =>
    Array.from({ length: count }, (_, nth) => invocation(String(nth), 'slow', 'x'.repeat(100))).join('')
  peer.send(calls(100))
  await held.reached
  await turn()
  t.ok(app.wsAuth.stats().messagesReceived < 10)
  held.release()
  t.matchStrict((await peer.take(100)).at(-1), '"invocationId":"99"')
  peer.send(calls(200))
  t.equal((await peer.closed).code, 1009)
})

t.test('the default limit on a message follows maxPayload, and the limit that the app gave to ws', async (t) => {
  const pings = (bytes) => record({ type: 6, pad: 'x'.repeat(980) }).repeat(Math.floor(bytes / 1000))
  for (const [limits, ws, largest] of [
    [{}, undefined, 8 * 1024 * 1024],
    [{ maxPayload: 2000 }, undefined, 128_000],
    [{}, { maxPayload: 50_000 }, 50_000],
    [{ maxBatchBytes: 90_000 }, { maxPayload: 50_000 }, 90_000]
  ]) {
    const peer = await (await startHub(
      t,
      { limits: { ...limits, maxMessagesPerSecond: Infinity } },
      { websocket: { options: ws } }
    )).raw()
    peer.send(pings(largest - 1000) + invocation('1', 'echo', 'fits'))
    t.matchStrict(await peer.read(), { result: 'fits' })
    peer.send(pings(largest + 2000))
    t.equal((await peer.closed).code, 1009)
  }
})

t.test('before its handshake request, a client cannot have a whole batch gathered', async (t) => {
  const { app, connect } = await startHub(t, { limits: { maxPayload: 2000, handshakeTimeout: 60_000 } })
  const peer = await connect(alice, '/hub')
  peer.socket.send('x'.repeat(10_000), { fin: false })
  await peer.closed
  t.strictSame(app.wsAuth.stats().closed, { 1009: 1 })
})

for (const [name, signalr] of Object.entries(protocols)) {
  t.test(`tiny objects from a ${name} client count for the memory that they take, and are all answered`, async (t) => {
    const held = gate()
    const methods = {
      slow: (call, list) => held.wait().then(() => list.length),
      ask: (call) => call.caller.invoke('Sure')
    }
    const { app, join } = await startHub(t, { limits: { maxPendingBytes: 100_000 }, methods })
    const client = await join(alice, { signalr })
    const list = Array(8000).fill({})
    const before = app.wsAuth.stats().messagesReceived
    const replies = Promise.all([1, 2, 3, 4, 5].map(() => client.invoke('slow', list)))
    await held.reached
    while (app.wsAuth.stats().messagesReceived < before + 2) await turn()
    await turn()
    t.ok(app.wsAuth.stats().messagesReceived <= before + 3, 'one runs, one waits, and the client may have sent a ping')
    held.release()
    t.strictSame(await replies, Array(5).fill(8000))
    client.on('Sure', () => 'yes')
    t.equal(await client.invoke('ask', list), 'yes', 'one such call can still hear from its client')
  })
}

t.test('negotiate and refresh take any content type', async (t) => {
  const { app, post } = await startHub(t)
  for (const type of [
    'application/json',
    'application/json; charset=utf-8',
    'text/plain',
    'application/x-www-form-urlencoded',
    'application/octet-stream'
  ]) {
    t.equal((await post('negotiate', alice, { 'content-type': type })).statusCode, 200, type)
    t.equal((await post('refresh', alice, { 'content-type': type })).json().code, 'FST_WS_AUTH_HUB_CONNECTION_UNKNOWN')
    t.equal((await post('negotiate', undefined, { 'content-type': type })).statusCode, 401)
  }
  t.ok(app.hasContentTypeParser('application/json'), 'the app keeps its parsers')
})

t.test('a call of the wrong kind is refused before it runs, where the kind is known', async (t) => {
  const ran = []
  const plain = {
    async nothing () { ran.push('nothing') },
    async literal ({ identity }) {
      await turn()
      ran.push(identity.user)
      return 'saved'
    },
    declared: { returns: 'value', handler: async () => ran.push('declared') }
  }
  const streams = {
    async conditional (call, none) {
      if (none) return null
      return Readable.from([1])
    },
    bound: async function () { return Readable.from(this) }.bind([1]),
    chosen: async (call, none) => !none ? Readable.from([1]) : {},
    announced: { returns: 'stream', handler: async () => Readable.from([ran.push('announced')]) }
  }
  const client = await (await startHub(t, { methods: { ...plain, ...streams } })).join(alice)
  for (const name of Object.keys(plain)) {
    await t.rejects(collect(client.stream(name)), { message: `${name} gives no stream` })
  }
  await t.rejects(client.invoke('announced'), /gives a stream/)
  t.strictSame(ran, [])
  for (const name of Object.keys(streams)) t.strictSame(await collect(client.stream(name)), [1], name)
})

t.test('with negotiate version 0 the client knows its connection\'s id, which is of no use to another user', async (t) => {
  const { origin, post, upgrade } = await startHub(t, {
    policy: 'admin',
    methods: { id: (call) => call.connection.id }
  })
  const client = buildClient(t, `${origin}/hub?negotiateVersion=0`, alice)
  await client.start()
  const header = { 'x-signalr-connection-token': client.connectionId }
  t.equal((await post('refresh', { ...bob, role: 'admin' }, header)).statusCode, 404)
  t.equal((await post('refresh', bob, header)).statusCode, 403)
  t.equal((await post('refresh', alice, header)).statusCode, 200)
  t.equal((await upgrade(`/hub?id=${client.connectionId}`, { token: sign(alice) })).status, 404)
  t.equal(await client.invoke('id'), client.connectionId)
})

t.test('a record of an unknown type is ignored', async (t) => {
  const peer = await (await startHub(t)).raw()
  peer.send([0, 8, 9, 99, -1].map((type) => record({ type, sequenceId: 1 })).join('') + invocation('1', 'echo', 'on'))
  t.matchStrict(await peer.read(), { result: 'on' })
})

t.test('a hub is the same with and without a trailing slash, unless the app has a route there', async (t) => {
  const hubs = {}
  const { origin, connect } = await startApp(t, {}, async (app) => {
    const add = (scope, url, name = url) => {
      hubs[name] = addHub(scope, url, { policy: 'admin', methods: { echo: () => {} } })
    }
    for (const url of ['/a', '/b/', '/rooms/:id/c', '/taken']) add(app, url)
    app.get('/taken/', { websocket: true }, (socket) => socket.send('the app'))
    app.get('/*', async () => 'a page')
    await app.register(async (scope) => add(scope, '/d', 'prefixed'), { prefix: '/v1' })
  })
  for (const [name, path] of Object.entries({
    '/a': '/a/', '/b/': '/b', '/rooms/:id/c': '/rooms/7/c/?x=1', prefixed: '/v1/d/'
  })) {
    const client = buildClient(t, origin + path, alice)
    await client.start()
    hubs[name].all().send('Event', name)
    t.strictSame(await client.drain(), [name])
  }
  await t.rejects(connect(bob, '/a/'), /403/)
  t.equal(await (await connect(alice, '/taken/')).next(), 'the app')
})

/**
 * A hub whose `save` waits for the test.
 * `gone` resolves once the server has seen the close, and `ended` at onDisconnected.
 */
async function startSaving (t, options) {
  const [held, gone, ended] = [gate(), gate(), gate()]
  const saved = []
  async function save (call, value) {
    call.signal.addEventListener('abort', gone.wait)
    await held.wait()
    if (value === 'kick') call.connection.close(4403)
    saved.push(value)
  }
  const server = await startHub(t, {
    methods: { save: { policy: async () => true, handler: save } },
    onDisconnected: () => { ended.wait() },
    ...options
  })
  return { ...server, held, saved, gone: gone.reached, ended: ended.reached }
}

for (const [version, signalr] of Object.entries(clients)) {
  t.test(`all that client ${version} sent before stop() runs, in order and before onDisconnected`, async (t) => {
    const { join, held, saved, gone, ended } = await startSaving(t, { around: (call, next) => turn().then(next) })
    const client = await join(alice, { signalr })
    for (const value of [1, 2, 3, 4, 5]) await client.send('save', value)
    await held.reached
    await Promise.all([client.stop(), gone])
    held.release()
    await ended
    t.strictSame(saved, [1, 2, 3, 4, 5])
  })
}

const sends = (...values) => values.map((value) => invocation(undefined, 'save', value)).join('')

t.test('sends also run after a cut link, from behind onConnected and from a message that was not parsed yet', async (t) => {
  const greeting = gate()
  const { connect, held, saved, ended } = await startSaving(t, {
    onConnected: greeting.wait,
    limits: { maxPendingBytes: 500 }
  })
  const peer = await connect(alice, '/hub')
  const values = Array.from({ length: 20 }, (_, nth) => nth)
  peer.send(handshake + sends(...values) + invocation('1', 'save', 'wants a reply') + sends(20))
  await greeting.reached
  const cut = once(peer.connection.socket, 'close')
  requestOf(peer.connection).raw.socket.destroy()
  await cut
  greeting.release()
  held.release()
  await ended
  t.strictSame(saved, [...values, 20])
})

for (const [name, first, end] of [
  ['revoked as a user', 1, ({ app }) => app.wsAuth.revoke({ user: 'alice' })],
  ['revoked as a token', 1, ({ app }) => app.wsAuth.revoke({ jti: 'one' })],
  ['closed as a user', 1, ({ app }) => app.wsAuth.to({ user: 'alice' }).close()],
  ['closed with its hub', 1, ({ hub }) => hub.all().close()],
  ['reauthorized', 1, ({ hub }) => hub.to({ role: 'admin' }).reauthorize()],
  ['expired', 1, ({ t }) => fakeClock(t, ['Date']).tick(7_200_000)],
  ['closed by a method', 'kick', () => {}],
  ['out of time', 1, ({ ended }) => ended]
]) {
  t.test(`the sends of a client that has left stop once it is ${name}`, async (t) => {
    const { app, hub, raw, held, saved, gone, ended } = await startSaving(
      t,
      name === 'out of time' ? { limits: { handshakeTimeout: 500 } } : {}
    )
    const peer = await raw({ ...alice, jti: 'one', iat: nowInSeconds() + 3, exp: nowInSeconds() + 3600 })
    peer.send(sends(first, 2, 3))
    await held.reached
    peer.socket.close()
    await gone
    await end({ t, app, hub, ended })
    held.release()
    await ended
    await turn()
    t.strictSame(saved, [first])
  })
}

t.test('commands for others leave those sends alone, and nothing is kept of them afterwards', async (t) => {
  const { app, hub, raw, held, saved, gone, ended } = await startSaving(t)
  const peer = await raw()
  peer.send(sends(1, 2))
  await held.reached
  peer.socket.close()
  await gone
  await Promise.all([
    hub.all().except({ user: 'alice' }).close(),
    app.wsAuth.to({ user: 'bob' }).reauthorize(),
    app.wsAuth.revoke({ user: 'bob' })
  ])
  held.release()
  await ended
  t.strictSame(saved, [1, 2])
  t.equal(app.wsAuth[kCore].registry.finishing.size, 0)
})

t.test('a client does not save its sends by leaving while it is reauthorized', async (t) => {
  const verdict = gate()
  let isBanned = false
  const { hub, raw, held, saved, gone, ended } = await startSaving(t, {
    policy: async () => !isBanned || verdict.wait().then(() => false)
  })
  const peer = await raw()
  peer.send(sends(1, 2))
  await held.reached
  isBanned = true
  const reauthorized = hub.all().reauthorize()
  await verdict.reached
  peer.socket.close()
  await gone
  verdict.release()
  await reauthorized
  held.release()
  await ended
  t.strictSame(saved, [1])
})

t.test('a client that keeps its socket half closed is still within reach of close', async (t) => {
  const { hub, raw, held, saved, ended } = await startSaving(t)
  const peer = await raw()
  peer.send(sends(1, 2))
  await held.reached
  peer.socket.pause()
  peer.socket.close()
  while (await hub.all().count() > 0) await turn()
  await hub.all().close()
  held.release()
  peer.socket.resume()
  await ended
  t.strictSame(saved, [1])
})

t.test('sends do not outlast a connection that the server has closed', async (t) => {
  const { raw, held, saved, ended } = await startSaving(t)
  const peer = await raw()
  peer.send(sends(1, 2))
  await held.reached
  peer.connection.close()
  await ended
  held.release()
  await peer.closed
  t.strictSame(saved, [1])
})
