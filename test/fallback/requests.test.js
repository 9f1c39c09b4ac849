// The included client's requests, made by hand.
import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import { addFallback } from 'fastify-ws-auth/fallback'
import t from 'tap'
import { CLOSE, PING, PONG } from '../../dist/lib/protocol/fallback.js'
import { createApp, echo, gate, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { bearer, exchange, rawSocket } from '../helpers/handshake.js'
import { alice, arrival, begin, closeOf, frame, lastSocket, Link, outcomeOf, startFallback } from './helpers.js'

const UNKNOWN = '404 FALLBACK_CONNECTION_UNKNOWN'
const CONFLICT = '409 FALLBACK_CONFLICT'
const TOO_BIG = '413 FALLBACK_TOO_BIG'

t.test('the hooks run once, for an upgrade with the real address and origin, and no secret is logged', async (t) => {
  const seen = []
  const server = await startFallback(t, { origins: ['https://app.example'] }, (app) => {
    app.addHook('onRequest', async ({ ws, ip, url, headers, socket }) => {
      seen.push({ ws, ip, url, origin: headers.origin, port: socket.localPort })
    })
    app.post('/ws', () => t.fail('the app\'s own POST route ran'))
  })
  const token = sign(alice)
  const headers = { origin: 'https://app.example' }
  const link = await new Link(t, server, { path: `/ws?room=4&access_token=${token}`, headers }).open(null)
  await link.send('one')
  t.equal(await link.next(), 'one')
  await link.send('again', { offset: 1000 })

  const url = '/ws?room=4&access_token=redacted'
  t.strictSame(seen, [{ ws: true, ip: '127.0.0.1', url, origin: headers.origin, port: server.port }])
  for (const secret of [token, link.secret]) t.notMatch(server.app.logs.join(), secret)
})

t.test('a tunnel reaches only the guarded socket routes of the scope', async (t) => {
  const ran = []
  const server = await startApp(t, {}, async (app) => {
    app.addHook('onRequest', async ({ url }) => { ran.push(url) })
    await app.register(async (scope) => {
      scope.get('/early', { websocket: true }, echo)
      addFallback(scope)
      scope.get('/public', { websocket: true, policy: false }, echo)
      scope.get('/plain', { policy: 'authenticated' }, async () => 'plain')
      scope.register(async (child) => child.get('/child/:id', { websocket: true }, echo))
    })
  })
  for (const path of ['/ws', '/public', '/plain', '/nowhere']) {
    t.equal(await outcomeOf(new Link(t, server, { path }).ask()), '404 FALLBACK_UNAVAILABLE', path)
  }
  for (const path of ['/early', '/child/4']) t.equal((await new Link(t, server, { path }).ask()).statusCode, 200, path)
  t.strictSame(ran, ['/early', '/child/4'])
})

t.test('a mistake in set-up throws', async (t) => {
  t.throws(() => addFallback(createApp(t)), { code: 'FST_WS_AUTH_UNPROTECTED_ROUTE' })
  t.throws(() => addFallback(), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  await startApp(t, {}, (app) => {
    t.throws(() => addFallback(app, { path: '/ws' }), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  })
  await t.rejects(startApp(t, { fallback: true }), { code: 'FST_WS_AUTH_INVALID_OPTION', message: /call addFallback/ })
})

t.test('a refusal is the upgrade\'s own, and another origin cannot read it', async (t) => {
  const server = await startFallback(t, {}, (app) => {
    const onRequest = async (request, reply) => reply.code(418).header('set-cookie', ['a=1', 'b=2']).send('private')
    app.get('/teapot', { websocket: true, onRequest }, echo)
    app.get('/junk', { websocket: true, onRequest: ({ socket }) => { socket.write('junk') } }, echo)
  })
  t.equal(await outcomeOf(new Link(t, server).ask(null)), '401 TOKEN_MISSING')
  const response = await new Link(t, server, { path: '/teapot' }).ask(alice, { origin: 'https://other.example' })
  t.strictSame([response.statusCode, await text(response)], [418, 'private'])
  t.strictSame(response.headers['set-cookie'], ['a=1', 'b=2'])
  t.equal(response.headers['access-control-allow-origin'], undefined)

  const [{ code }] = await once(new Link(t, server, { path: '/junk' }).begin('GET').end(), 'error')
  t.equal(code, 'ECONNRESET')

  await server.app.wsAuth.drain({ over: 0 })
  t.equal(await outcomeOf(new Link(t, server).ask()), '503 SHUTTING_DOWN', 'a proxy can try another node')
})

t.test('another site cannot use a visitor\'s cookie, even after DNS rebinding', async (t) => {
  const server = await startFallback(t, { origins: ['https://app.example'], tokenFrom: { cookie: 'token' } })
  const fromPage = { cookie: `token=${sign(alice)}`, 'sec-ws-auth': undefined }
  const ask = (headers) => new Link(t, server, { headers: { ...fromPage, ...headers } }).ask(null)
  t.equal(await outcomeOf(ask({ origin: 'https://evil.example' })), '403 ORIGIN_FORBIDDEN')
  t.equal(await outcomeOf(ask({ referer: 'http://evil.example/https://app.example' })), '403 ORIGIN_FORBIDDEN')
  t.equal(await outcomeOf(ask({})), '400 FALLBACK_BAD_REQUEST')

  const link = await new Link(t, server, { headers: { ...fromPage, referer: 'https://app.example/' } }).open(null)
  t.equal(await link.send('forged', { headers: { origin: 'https://evil.example' } }), UNKNOWN)
  t.equal(await link.send('own', { headers: { origin: 'https://app.example' } }), 200)
  t.equal(await link.next(), 'own')
})

t.test('a preflight allows nothing that the app\'s own routes could mistake for consent', async (t) => {
  const server = await startFallback(t)
  const { statusCode, headers } = await begin(t, `${server.origin}/ws`, 'OPTIONS', {
    origin: 'https://other.example',
    'access-control-request-method': 'DELETE',
    'access-control-request-headers': 'content-type,ws-auth-link'
  }).end().answered
  t.equal(statusCode, 204)
  t.equal(headers['access-control-allow-headers'], 'ws-auth-link,ws-auth-offset,ws-auth-protocols')
  t.equal(headers['access-control-allow-methods'], undefined)
})

t.test('only the secret names a link', async (t) => {
  const server = await startFallback(t)
  const link = await new Link(t, server).open()
  const [{ id }] = server.app.wsAuth.all().local()
  const thief = Object.assign(new Link(t, server, { headers: bearer(alice) }), { secret: id })
  t.equal(await thief.send('by id'), UNKNOWN)
  t.equal(await outcomeOf(thief.beginPoll().answered), UNKNOWN)
  t.equal(await outcomeOf(link.ask({ sub: 'bob' })), CONFLICT, 'an open link cannot be opened again')

  for (const headers of [{ 'ws-auth-link': 'short' }, { 'ws-auth-offset': -1 }, { 'ws-auth-offset': undefined }]) {
    t.equal(await link.send('malformed', { headers }), '400 FALLBACK_BAD_REQUEST')
  }
  await link.send('own')
  t.equal(await link.next(), 'own')
})

t.test('a pipelined request opens no link', async (t) => {
  const server = await startFallback(t)
  const opening = (connection) => ['GET /ws HTTP/1.1', 'host: test', `connection: ${connection}`, 'sec-ws-auth: 1',
    `ws-auth-link: ${new Link(t, server).secret}`, '', ''].join('\r\n')
  const { answer } = await exchange(server.port, opening('keep-alive') + opening('close'))
  t.strictSame(answer.match(/FST_WS_AUTH_\w+(?=","error)/g), [
    'FST_WS_AUTH_TOKEN_MISSING', 'FST_WS_AUTH_FALLBACK_CONFLICT'
  ])
})

t.test('a POST that is repeated, out of order, oversized or unfinished delivers nothing', async (t) => {
  const server = await startFallback(t, { limits: { handshakeTimeout: 5000 } })
  const link = await new Link(t, server).open()
  await link.send('one')
  t.equal(await link.post(frame('one'), { offset: 0 }), 200)
  t.equal(await link.post(frame('early'), { offset: link.sent + 1 }), CONFLICT)
  t.equal(await link.post(frame('overlapping'), { offset: 0 }), CONFLICT)
  t.equal(await link.post(frame('x'.repeat(65_536))), TOO_BIG)
  const declared = link.begin('POST', { headers: { 'ws-auth-offset': link.sent, 'content-length': 1e9 } })
  t.equal(await outcomeOf(declared.answered), TOO_BIG)

  const clock = fakeClock(t, ['setTimeout', 'clearTimeout'])
  const arrived = arrival(server)
  const unfinished = link.begin('POST', { headers: { 'ws-auth-offset': link.sent } })
  unfinished.write(frame('unfinished'))
  await arrived
  t.equal(await link.send('second at once'), CONFLICT)
  clock.tick(5000)
  t.equal(await outcomeOf(unfinished.answered), '408 FALLBACK_UNFINISHED')
  clock.uninstall()

  await link.send('two')
  t.strictSame([await link.next(), await link.next()], ['one', 'two'])
})

t.test('a paused socket holds one upload, and the next POST waits', async (t) => {
  const server = await startFallback(t)
  const link = await new Link(t, server).open()
  lastSocket(server).pause()
  t.equal(await link.send('one'), 200)
  const arrived = arrival(server)
  let outcome
  const waiting = link.send('two').then((given) => { outcome = given })
  await arrived
  await outcomeOf(new Link(t, server).ask(null))
  t.equal(outcome, undefined)

  lastSocket(server).resume()
  await waiting
  t.strictSame([outcome, await link.next(), await link.next()], [200, 'one', 'two'])
})

t.test('a link goes from its stream to polls with nothing lost, and ends at a gap', async (t) => {
  const server = await startFallback(t)
  const link = await (await new Link(t, server).open()).startPolling()
  await link.send('one')
  t.strictSame(await link.poll(), ['one'])

  const arrived = arrival(server)
  const replaced = link.beginPoll()
  await arrived
  const polled = link.poll()
  t.equal(await outcomeOf(replaced.answered), 204)
  await link.send('two')
  t.strictSame(await polled, ['two'])

  const closed = closeOf(lastSocket(server))
  const unsent = new Promise((resolve) => lastSocket(server).send('never polled', resolve))
  t.equal(await outcomeOf(link.beginPoll({ offset: link.received - 1 }).answered), CONFLICT)
  t.equal(await closed, 1006)
  t.equal((await unsent).code, 'FST_WS_AUTH_CONNECTION_CLOSED')
})

t.test('a quiet poll is answered, and a client that stops polling is dropped', async (t) => {
  const server = await startFallback(t, { heartbeat: false })
  const link = await new Link(t, server).open()
  const clock = fakeClock(t, ['setTimeout', 'clearTimeout'])
  await link.startPolling()
  const arrived = arrival(server)
  const polled = link.poll()
  await arrived
  clock.tick(25_000)
  t.strictSame(await polled, [])

  const closed = closeOf(lastSocket(server))
  clock.tick(30_000)
  t.equal(await closed, 1006)
  clock.uninstall()
})

for (const isPolling of [false, true]) {
  t.test(`a reader that ${isPolling ? 'stops polling' : 'stalls'} is closed at maxBufferedBytes`, async (t) => {
    const maxBufferedBytes = 256 * 1024
    const server = await startFallback(t, { limits: { maxBufferedBytes }, shutdownTimeout: 0 })
    const link = await new Link(t, server).open()
    if (isPolling) await link.startPolling()
    const socket = lastSocket(server)
    const message = Buffer.alloc(64 * 1024)
    for (let sent = 0; socket.readyState === socket.OPEN && sent < 2000; sent++) {
      server.app.wsAuth.all().send(message)
      await new Promise(setImmediate)
    }
    t.match(server.app.logs.join(), /over the limit maxBufferedBytes/)
    t.ok(socket.bufferedAmount < maxBufferedBytes + 2 * message.length)
  })
}

t.test('the heartbeat drops a client that does not answer, and ends its response', async (t) => {
  const clock = fakeClock(t)
  const server = await startFallback(t, { heartbeat: { interval: 1000, timeout: 500 } })
  const link = await new Link(t, server).open()
  clock.tick(1000)
  t.equal((await link.nextFrame())[0], PING)
  await link.send('', { opcode: PONG })
  clock.tick(1000)
  t.equal((await link.nextFrame())[0], PING)
  clock.tick(500)
  t.equal(await link.nextFrame(), undefined)
})

t.test('a cut response ends the connection, also during the handshake', async (t) => {
  const held = gate()
  const server = await startFallback(t, {}, (app) => {
    const preHandler = ({ socket }) => Promise.all([held.wait(), once(socket, 'close')]).then(() => held.done())
    app.get('/slow', { websocket: true, preHandler }, () => t.fail('the handler ran'))
  })
  const link = await new Link(t, server).open()
  const closed = closeOf(lastSocket(server))
  link.stream.destroy()
  t.equal(await closed, 1006)
  t.equal(await link.send('late'), UNKNOWN)

  const slow = new Link(t, server, { path: '/slow' })
  const opening = slow.begin('GET', { headers: bearer(alice) }).end()
  await held.reached
  t.equal(await slow.send('before the handshake has ended'), UNKNOWN)
  opening.destroy()
  await new Promise((resolve) => { held.done = resolve; held.release() })
  await new Promise(setImmediate)
})

t.test('a closing app does not wait for the kept-alive socket of a late answer', async (t) => {
  const server = await startFallback(t)
  const { secret } = new Link(t, server)
  const socket = await rawSocket(server.port)
  const closing = arrival(server).then(() => server.app.close())
  const head = ['GET /ws HTTP/1.1', 'host: test', `ws-auth-link: ${secret}`, 'ws-auth-offset: 0', 'sec-ws-auth: 1']
  t.equal((await exchange(socket, `${head.join('\r\n')}\r\n\r\n`)).status, 404)
  await closing
})

t.test('a closing app still hears a POST, takes no new link, and waits for no unused connection', async (t) => {
  const server = await startFallback(t)
  const link = await new Link(t, server).open()
  const heard = once(lastSocket(server), 'message')
  const closing = server.app.close()
  t.equal((await link.nextFrame())[0], CLOSE)
  t.equal(await outcomeOf(new Link(t, server).ask()), '503 SHUTTING_DOWN')
  await link.send('last words')
  t.equal(String((await heard)[0]), 'last words')
  const unused = await rawSocket(server.port)
  await link.send('', { opcode: CLOSE })
  await Promise.all([closing, once(unused, 'close')])
})
