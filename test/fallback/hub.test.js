import { once } from 'node:events'
import { PassThrough } from 'node:stream'
import cors from '@fastify/cors'
import signalr from '@microsoft/signalr'
import { memoryBroker } from 'fastify-ws-auth'
import { addFallback } from 'fastify-ws-auth/fallback'
import { addHub } from 'fastify-ws-auth/hub'
import t from 'tap'
import { TENANTS } from '../channels/helpers.js'
import { sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { bearer } from '../helpers/handshake.js'
import { until } from '../helpers/redis.js'
import { buildClient, handshake, invocation } from '../hub/helpers.js'
import { alice, arrival, begin, closeOf, lastSocket, outcomeOf, startFallback } from './helpers.js'

const { ServerSentEvents, LongPolling } = signalr.HttpTransportType
const UNKNOWN = '404 FALLBACK_CONNECTION_UNKNOWN'
const EVENTS = { accept: 'text/event-stream' }
const methods = { echo: (call, value) => value }

const startHub = (t, hub, options) => startFallback(t, options, (app) => { addHub(app, '/hub', { methods, ...hub }) })

/** A caller who has negotiated. `call(method)` gives a request's outcome, and `read()` the body of a poll. */
async function negotiate (t, server, headers = bearer(alice)) {
  const answer = await server.app.inject({ method: 'POST', url: '/hub/negotiate?negotiateVersion=1', headers })
  const { connectionToken: token, connectionId: id } = answer.json()
  const cookie = answer.headers['set-cookie']?.split(';')[0]
  const send = (method, { to = server, as = headers, query = `id=${token}`, body, ...more } = {}) =>
    begin(t, `${to.origin}/hub?${query}`, method, { cookie, ...as, ...more }).end(body)
  const read = async () => String(await (await send('GET').answered).toArray())
  return { token, id, send, read, call: (...args) => outcomeOf(send(...args).answered) }
}

async function startPolling (t, server, headers) {
  const caller = await negotiate(t, server, headers)
  await caller.call('GET')
  await caller.call('POST', { body: handshake })
  await caller.read()
  t.teardown(() => caller.call('DELETE'))
  return caller
}

t.test('the hubs of the scope get both transports, in any order, under a prefix and with either slash', async (t) => {
  const server = await startApp(t, {}, async (app) => {
    addHub(app, '/outside', { methods })
    await app.register(async (scope) => {
      await scope.register(async (child) => { addHub(child, '/', { methods }) }, { prefix: '/before' })
      addFallback(scope)
      await scope.after()
      addFallback(scope)
      addHub(scope, '/rooms/:room', { methods })
    }, { prefix: '/api' })
  }, { rewriteUrl: ({ url }) => url.replace(/^\/v1/, '') })
  for (const path of ['/api/before', '/api/before/', '/api/rooms/4', '/api/rooms/4/', '/v1/api/rooms/4']) {
    for (const transport of [ServerSentEvents, LongPolling]) {
      const client = buildClient(t, server.origin + path, alice, { transport })
      await client.start()
      t.equal(await client.invoke('echo', 'a\r\nb'), 'a\r\nb', path)
    }
  }
  await t.rejects(buildClient(t, `${server.origin}/outside`, alice, { transport: LongPolling }).start())
})

t.test('the app\'s CORS headers are on every answer, and no token is logged', async (t) => {
  const server = await startFallback(t, {}, async (app) => {
    await app.register(cors, { origin: true, credentials: true })
    addHub(app, '/hub')
  }, { genReqId: ({ url }) => /access_token=.*/.exec(url)?.[0] ?? 'none' })
  const origin = 'https://app.example'
  const caller = await negotiate(t, server)
  const token = sign(alice)
  const query = `id=${caller.token}&access_token=${token}`
  const answers = [
    await caller.send('GET', { as: EVENTS, origin, query }).answered,
    await caller.send('OPTIONS', { origin, 'access-control-request-method': 'POST' }).answered,
    await caller.send('POST', { origin, body: handshake }).answered
  ]
  t.strictSame(answers.map(({ statusCode }) => statusCode), [200, 204, 200])
  for (const { headers } of answers) t.equal(headers['access-control-allow-origin'], origin)
  t.equal(await caller.call('PUT'), 404)
  for (const secret of [token, caller.token]) t.notMatch(server.app.logs.join(), secret)

  t.equal(await caller.call('POST', { as: {}, query, body: handshake }), '401 TOKEN_MISSING', 'its URL cannot send')
  for (const as of [{}, EVENTS]) t.equal(await caller.call('GET', { as, query }), '409 FALLBACK_CONFLICT', 'or read')
})

t.test('a POST arrives through a hook that pipes its body', async (t) => {
  const { origin } = await startFallback(t, {}, (app) => {
    app.addHook('preParsing', async (request, reply, body) => body.pipe(new PassThrough()))
    addHub(app, '/hub', { methods, policy: () => new Promise(setImmediate).then(() => true) })
  })
  const client = buildClient(t, `${origin}/hub`, alice, { transport: LongPolling })
  await client.start()
  t.equal(await client.invoke('echo', 'piped'), 'piped')
})

t.test('a leaked id is of no use to another user, tenant or site, or to a token that fails the policy', async (t) => {
  const claims = { sub: '1', org: 'a', role: 'member' }
  const server = await startHub(t, { policy: { roles: ['member'] } }, { ...TENANTS, tokenFrom: { cookie: 'token' } })
  const caller = await startPolling(t, server, bearer(claims))
  const cookie = `token=${sign(claims)}`
  const body = invocation('1', 'echo', 'stolen')
  const attempts = [
    [{ as: {} }, '401 TOKEN_MISSING'],
    [{ as: bearer({ ...claims, role: 'guest' }) }, '403 FORBIDDEN'],
    [{ as: { cookie, origin: 'https://evil.example' } }, '403 ORIGIN_FORBIDDEN'],
    [{ as: { cookie, 'sec-fetch-site': 'cross-site' } }, '403 ORIGIN_FORBIDDEN'],
    [{ as: bearer({ ...claims, sub: '2' }) }, /^404/],
    [{ as: bearer({ ...claims, org: 'b' }) }, /^404/],
    [{ query: `id=${caller.id}` }, /^404/],
    [{ query: '' }, '400 FALLBACK_BAD_REQUEST']
  ]
  for (const [attempt, outcome] of attempts) {
    t.matchStrict(await caller.call('POST', { ...attempt, body }), outcome)
    for (const method of ['GET', 'DELETE']) t.matchStrict(await caller.call(method, attempt), outcome)
  }
  await caller.call('POST', { body: invocation('2', 'echo', 'own') })
  t.equal(await caller.read(), '{"type":3,"invocationId":"2","result":"own"}\x1e')
})

t.test('an anonymous caller needs the cookie from negotiate beside the id', async (t) => {
  const server = await startHub(t, { policy: 'anonymous' })
  const [caller, thief] = [await startPolling(t, server, {}), await negotiate(t, server, {})]
  const attempt = { query: `id=${caller.token}`, body: invocation('1', 'echo', 'stolen') }
  t.equal(await thief.call('POST', attempt), UNKNOWN)
  t.equal(await thief.call('POST', { ...attempt, cookie: undefined }), '400 FALLBACK_BAD_REQUEST')
  t.equal(await caller.call('POST', { ...attempt, origin: 'http://127.0.0.1:1' }), UNKNOWN, 'nor is the site enough')
  t.equal(await caller.call('POST', { ...attempt, origin: server.origin }), 200)

  for (const transport of [ServerSentEvents, LongPolling]) {
    const client = buildClient(t, `${server.origin}/hub`, undefined, { transport })
    await client.start()
    t.equal(await client.invoke('echo', 1), 1)
  }
})

t.test('polls follow SignalR\'s rules, and a POST finds its connection from any node', async (t) => {
  const broker = memoryBroker()
  const options = { limits: { maxPayload: 100, maxBatchBytes: 200 } }
  const [server, to] = [await startHub(t, options, { broker }), await startHub(t, options, { broker })]
  const caller = await startPolling(t, server)
  t.equal(await caller.call('GET', { to }), '421 FALLBACK_WRONG_NODE')
  t.equal(await caller.call('GET', { 'sec-websocket-key': 'stripped' }), '426 UPGRADE_REQUIRED')
  t.equal(await caller.call('POST', { body: 'x'.repeat(201) }), '413 FALLBACK_TOO_BIG')
  await caller.call('POST', { to, body: invocation('1', 'echo', 'far') })
  t.match(await caller.read(), /far/)

  const arrived = arrival(server)
  const first = caller.call('GET')
  await arrived
  const second = caller.call('GET')
  t.equal(await first, 204)
  const closed = closeOf(lastSocket(server))
  t.equal(await caller.call('DELETE', { to }), 200)
  t.strictSame([await second, await closed], [204, 1000])
  t.equal(await caller.call('POST', { body: handshake }), UNKNOWN)
})

t.test('a poll that is cut while it carries messages ends the connection', async (t) => {
  const server = await startHub(t, { limits: { maxBufferedBytes: 64e6 } })
  const caller = await startPolling(t, server)
  const closed = closeOf(lastSocket(server))
  lastSocket(server).send(Buffer.alloc(32e6))
  const poll = caller.send('GET')
  await poll.answered
  poll.socket.resetAndDestroy()
  t.equal(await closed, 1006)
  t.notMatch(server.app.logs.join(), /did not answer a ping/)
})

t.test('past a few seconds\' worth, what waits for the broker is refused', async (t) => {
  const broker = memoryBroker()
  const [server, to] = [await startHub(t, {}, { broker }), await startHub(t, {}, { broker })]
  const [large, small] = [await startPolling(t, server), await startPolling(t, server)]
  const waiting = large.send('POST', { to, body: Buffer.alloc(8e6) })
  const body = '{"type":6}\x1e'
  t.equal(await until(async () => await small.call('POST', { to, body }) === '429 LIMIT_EXCEEDED'), true)
  t.equal(await small.call('POST', { body }), 200, 'its own node has no such limit')
  waiting.destroy()
})

t.test('a move to another tenant closes the connection', async (t) => {
  let org = 'a'
  const server = await startHub(t, {}, { ...TENANTS, transformClaims: (claims) => ({ ...claims, org }) })
  const client = buildClient(t, `${server.origin}/hub`, alice, { transport: ServerSentEvents })
  await client.start()
  org = 'b'
  await server.app.wsAuth.all().reauthorize()
  t.matchStrict(await client.closed, { message: /USER_CHANGED/ })
})

t.test('the heartbeat drops a client that has stopped polling, or has been silent for a minute', async (t) => {
  const clock = fakeClock(t, ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance'])
  const server = await startHub(t, { keepAliveInterval: 1e6 }, { heartbeat: { interval: 1000, timeout: 500 } })
  const poller = await startPolling(t, server)
  const polled = lastSocket(server)
  const ponged = once(polled, 'pong')
  clock.tick(1000)
  await Promise.all([poller.read(), ponged])
  clock.tick(1500)
  t.equal(await closeOf(polled), 1006)

  const listener = await negotiate(t, server)
  ;(await listener.send('GET', EVENTS).answered).resume()
  await listener.call('POST', { body: handshake })
  const streamed = lastSocket(server)
  const start = clock.now
  while (streamed.readyState === streamed.OPEN && clock.now < start + 100_000) {
    clock.tick(250)
    for (let turn = 0; turn < 4; turn++) await new Promise(setImmediate)
  }
  t.ok(clock.now - start > 60_000 && clock.now - start < 65_000, `after ${clock.now - start} ms`)
  clock.uninstall()
})
