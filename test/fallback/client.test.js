import { once } from 'node:events'
import { createServer } from 'node:http'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import WebSocket, { WebSocketServer } from 'ws'
import { queueOf } from '../channels/helpers.js'
import { echo, startApp } from '../helpers/app.js'
import { alice, blockedClient, closeOf, lastSocket, startFallback, stripped } from './helpers.js'

const next = (client, event) => queueOf(client, event).next()

const direct = (url, protocols) => new WebSocket(url, protocols)

/** Has `around(fetch, init)` make each of the client's requests. */
function interceptFetch (t, around) {
  const { fetch } = globalThis
  globalThis.fetch = (url, init) => around(() => fetch(url, init), init, url)
  t.teardown(() => { globalThis.fetch = fetch })
}

/** A WebSocket that ends at a box in between. `onUpgrade` is all that the box does. */
async function throughBox (t, onUpgrade) {
  const box = createServer().on('upgrade', (request, socket, head) => {
    t.teardown(() => { socket.destroy() })
    onUpgrade(request, socket.on('error', () => {}), head)
  })
  await once(box.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => { box.close() })
  return (url, protocols) => direct(`ws://127.0.0.1:${box.address().port}`, protocols)
}

t.test('text and bytes travel in order, with no token in a URL', async (t) => {
  const urls = new Set()
  interceptFetch(t, (fetch, init, url) => urls.add(url) && fetch())
  const server = await startFallback(t)
  const client = blockedClient(t, server)
  const messages = ['', '\ufeffé€😀', Buffer.alloc(0), Buffer.alloc(300_000, 'ab'), 'x'.repeat(65_536), 'last']
  for (const message of messages) client.send(message)
  for (const message of messages) t.strictSame(await client.next(), message)

  client.send(new Blob(['blob']))
  t.strictSame(await client.next(), Buffer.from('blob'))
  t.equal(client.transport, 'http')
  t.strictSame([...urls], [`${server.origin}/ws`])

  const closed = once(lastSocket(server), 'close')
  client.send('before the close')
  await client.close(4000, 'done')
  t.strictSame((await closed).map(String), ['4000', 'done'])
})

t.test('it tries a WebSocket at each reconnect', async (t) => {
  let dial = stripped
  const server = await startFallback(t)
  const client = blockedClient(t, server, alice, { WebSocket: (...args) => dial(...args) })
  await next(client, 'open')
  t.equal(client.transport, 'http')

  dial = direct
  lastSocket(server).close(1012, 'restart')
  t.matchStrict(await next(client, 'close'), { code: 1012, reason: 'restart' })
  await next(client, 'open')
  t.equal(client.transport, 'websocket')
  client.send(Buffer.from('bytes'))
  t.strictSame(await client.next(), Buffer.from('bytes'))
})

t.test('it falls back if the upgrade hangs, or passes and carries nothing', async (t) => {
  const sockets = new WebSocketServer({ noServer: true })
  const server = await startFallback(t)
  const boxes = [() => {}, (...args) => sockets.handleUpgrade(...args, () => {})]
  await Promise.all(boxes.map(async (onUpgrade) => {
    const client = blockedClient(t, server, alice, { WebSocket: await throughBox(t, onUpgrade), connectTimeout: 2000 })
    await next(client, 'open')
    t.equal(client.transport, 'http')
  }))
})

t.test('a refusal by the server is no reason to fall back', async (t) => {
  interceptFetch(t, async () => t.fail('it fell back'))
  const server = await startFallback(t, {}, (app) => {
    app.get('/admin/ws', { websocket: true, policy: { roles: ['admin'] } }, echo)
    app.get('/hook/ws', { websocket: true, onRequest: async (request, reply) => reply.code(403).send() }, echo)
  })
  const errorAt = (path) => next(blockedClient(t, { url: server.url + path }, alice, { WebSocket: direct }), 'error')
  t.matchStrict(await errorAt('/admin'), { code: 'FST_WS_AUTH_FORBIDDEN' })
  t.matchStrict(await errorAt('/hook'), { code: 'FST_WS_AUTH_CONNECTION_FAILED', cause: { message: /403/ } })
  await server.app.wsAuth.drain({ over: 0 })
  t.matchStrict(await errorAt(''), { code: 'FST_WS_AUTH_CONNECTION_FAILED', cause: { message: /503/ } })
})

t.test('a refusal over HTTP has its close code', async (t) => {
  const server = await startFallback(t, { defaultPolicy: { roles: ['admin'] } })
  t.matchStrict(await next(blockedClient(t, server), 'error'), { code: 'FST_WS_AUTH_FORBIDDEN', cause: { code: 4403 } })
})

t.test('a hook\'s refusal over HTTP has its status and message', async (t) => {
  const server = await startFallback(t, {}, (app) => app.addHook('onRequest', async () => {
    throw Object.assign(new Error('The trial is over'), { statusCode: 404, code: 'TRIAL' })
  }))
  const expected = { code: 'FST_WS_AUTH_CONNECTION_FAILED', message: 'The fallback got 404. The trial is over' }
  t.matchStrict(await next(blockedClient(t, server), 'error'), expected)
})

t.test('a server with no fallback gives a clear code', async (t) => {
  const client = blockedClient(t, await startApp(t))
  const code = 'FST_WS_AUTH_FALLBACK_UNAVAILABLE'
  const [error, close] = await Promise.all([next(client, 'error'), next(client, 'close')])
  t.strictSame([error.code, close.reason], [code, code], 'useChannel shows the reason')
})

t.test('abort() ends the stream after a garbage collection too', async (t) => {
  const server = await startFallback(t)
  const client = blockedClient(t, server)
  await next(client, 'open')
  setFlagsFromString('--expose-gc')
  for (let round = 0; round < 3; round++) await new Promise(setImmediate).then(runInNewContext('() => gc()'))
  const closed = closeOf(lastSocket(server))
  client.abort()
  t.equal(await closed, 1006)
  t.notMatch(server.app.logs.join(), /did not answer a ping/)
})

t.test('a POST that fails is sent again, and arrives once', async (t) => {
  const client = blockedClient(t, await startFallback(t))
  await next(client, 'open')
  const faults = [
    (fetch) => fetch().then(() => Promise.reject(new Error('the answer was lost'))),
    async () => new Response('', { status: 502 })
  ]
  interceptFetch(t, (fetch) => faults.shift()?.(fetch) ?? fetch())
  client.send('one')
  t.equal(await client.next(), 'one')
  client.send('two')
  t.equal(await client.next(), 'two')
  t.equal(faults.length, 0)
})

t.test('a link whose POSTs reach a node with no shared broker ends, and says so', async (t) => {
  const server = await startFallback(t)
  const client = blockedClient(t, server)
  await next(client, 'open')
  const closed = closeOf(lastSocket(server))
  const [other, { fetch }] = [await startFallback(t), globalThis]
  interceptFetch(t, (_fetch, init) => fetch(`${other.origin}/ws`, init))
  client.send('lost')
  t.matchStrict(await next(client, 'error'), { code: 'FST_WS_AUTH_FALLBACK_CONNECTION_UNKNOWN', message: /broker/ })
  t.equal(await closed, 1006)
})

t.test('behind a proxy that holds responses back, the same connection goes on in polls', async (t) => {
  interceptFetch(t, (fetch) => fetch().then(async (response) => {
    return response.status === 200 ? new Response(await response.arrayBuffer(), response) : response
  }))
  let handled = 0
  const server = await startFallback(t, {}, (app) => app.get('/greets/ws', { websocket: true }, (socket) => {
    socket.send(`hello ${++handled}`)
    echo(socket)
  }))
  const client = blockedClient(t, { url: `${server.url}/greets` })
  client.send('one')
  t.strictSame([await client.next(), await client.next()], ['hello 1', 'one'])

  const leaving = blockedClient(t, { url: `${server.url}/greets` })
  await leaving.next()
  const left = closeOf(lastSocket(server))
  leaving.on('message', () => leaving.abort())
  leaving.send('its answer ends a poll')
  t.equal(await left, 1006)
  t.match(server.app.logs.join(), /the client has left/)

  const closed = next(client, 'close')
  await server.app.close()
  t.matchStrict(await closed, { code: 1001 })
})

t.test('a loop that falls behind stops reading, and loses nothing', async (t) => {
  const server = await startFallback(t)
  const client = blockedClient(t, server, alice, { maxUnread: 2 })
  await next(client, 'open')
  const sent = Array.from({ length: 20 }, (_, nth) => String(nth).padEnd(70_000))
  for (const message of sent) lastSocket(server).send(message)
  for await (const message of client) {
    t.ok(message === sent.shift())
    if (sent.length === 0) break
    await new Promise(setImmediate)
  }
})
