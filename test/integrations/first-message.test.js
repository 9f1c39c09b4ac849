import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { graphqlWs, hocuspocus, identityOf, protect, trpc, yjs } from 'fastify-ws-auth/integrations'
import fc from 'fast-check'
import t from 'tap'
import fuzzPresets from '../../bench/fuzz/presets.js'
import { createApp, echo, gate, nowInSeconds, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { bearer, never, rawSocket, upgradeText } from '../helpers/handshake.js'
import { runSample } from './recipes.js'

const protocol = { tokenFrom: (message) => JSON.parse(message).token }
const hello = (claims = { sub: 'alice' }) => JSON.stringify({ token: sign(claims) })
const refusal = (code, name) => ({ code, reason: `FST_WS_AUTH_${name}` })

/** `/late` echoes, and takes its token from the first message. `handled` has the user of each run of its handler. */
async function start (t, { route, limits, ...options } = {}, addRoutes) {
  const handled = []
  const server = await startApp(t, options, (app) => {
    app.get('/late', { websocket: true, config: { wsAuth: { protocol, limits } }, ...route }, (socket, request) => {
      handled.push(request.identity.user)
      echo(socket)
    })
    return addRoutes?.(app)
  })
  async function say (...messages) {
    const peer = await server.open('/late')
    for (const message of messages) peer.send(message)
    return peer
  }
  return { ...server, handled, say }
}

/** A client's frame, under a mask of zeros. `size` is what the header claims. */
function frame (payload, { first = 0x81, size = payload.length } = {}) {
  const length = size < 126 ? [0x80 | size] : [0xfe, size >> 8, size & 0xff]
  return Buffer.concat([Buffer.from([first, ...length, 0, 0, 0, 0]), Buffer.from(payload)])
}

/** Sends an upgrade with `bytes` right behind it, and gives the close code that comes back. */
async function closeCodeAfter (port, bytes) {
  const socket = await rawSocket(port)
  const chunks = []
  socket.on('data', (chunk) => chunks.push(chunk)).write(Buffer.concat([Buffer.from(upgradeText('/late')), bytes]))
  await once(socket, 'close')
  const answer = Buffer.concat(chunks)
  return answer.readUInt16BE(answer.lastIndexOf(0x88) + 2)
}

t.test('a waiting socket gets nothing, joins nothing and runs nothing; then its handler hears all, in order', async (t) => {
  const held = gate()
  const announced = []
  const hooked = []
  const { app, handled, say } = await start(t, {
    transformClaims: (payload) => held.wait().then(() => payload),
    route: { preHandler: async (request) => { hooked.push(identityOf(request.raw).user) } }
  }, (app) => { app.websocketServer.on('connection', (socket) => announced.push(socket)) })
  const messages = [
    hello(),
    Buffer.from([1, 2]),
    ...Array.from({ length: 1000 }, (_, nth) => `m${nth}`),
    'x'.repeat(900_000),
    'last'
  ]
  const peer = await say(...messages)
  await held.reached
  await app.wsAuth.all().publish('secret')
  t.strictSame(
    [handled, hooked, announced, [...app.websocketServer.clients], await app.wsAuth.all().count()],
    [[], [], [], [], 0]
  )

  held.release()
  t.strictSame(await peer.take(messages.length), messages)
  t.strictSame([handled, hooked, announced.length, app.websocketServer.clients.size], [['alice'], ['alice'], 1, 1])
  t.equal(await app.wsAuth.to({ user: 'alice' }).count(), 1)
})

t.test('the token meets every check of the handshake', async (t) => {
  const { app, handled, say } = await start(t, {
    claims: { tenant: 'org' },
    isolate: 'tenant',
    route: { policy: 'member' },
    limits: { maxConnectionsPerUser: 1 }
  })
  const good = { sub: 'alice', org: 'acme', roles: ['member'] }
  await app.wsAuth.revoke({ jti: 'stolen' })
  await (await say(hello(good))).next()
  const cases = [
    [hello(good), 4429, 'LIMIT_EXCEEDED'],
    [hello({ ...good, roles: [] }), 4403, 'FORBIDDEN'],
    [hello({ ...good, exp: nowInSeconds() - 1 }), 4401, 'TOKEN_EXPIRED'],
    [hello({ ...good, jti: 'stolen' }), 4401, 'TOKEN_REVOKED'],
    [hello({ ...good, org: undefined }), 4401, 'CLAIM_MISSING'],
    [JSON.stringify({ token: sign(good, { key: 'another key' }) }), 4401, 'TOKEN_INVALID'],
    ['{}', 4401, 'TOKEN_MISSING'],
    ['{"token":{"a":1}}', 4401, 'TOKEN_MISSING'],
    ['hunter2 is not JSON', 4401, 'TOKEN_INVALID'],
    [Buffer.from([0xff, 0]), 4401, 'TOKEN_INVALID'],
    ['x'.repeat(16 * 1024 + 1), 1009, 'FIRST_MESSAGE_TOO_BIG'],
    ['x'.repeat(900_000), 1009, 'FIRST_MESSAGE_TOO_BIG']
  ]
  for (const [first, code, name] of cases) {
    const peer = await say(first, hello({ ...good, sub: 'second try' }))
    t.strictSame([await peer.closed, await peer.drain()], [refusal(code, name), []], name)
  }
  t.strictSame(handled, ['alice'])
  t.notMatch(app.logs.join(), /hunter2|eyJ/)
})

t.test('only an upgrade with no credential waits, and only on its route', async (t) => {
  const { app, handled, open, upgrade } = await start(t, { origins: 'https://app.example' }, (app) => {
    app.get('/both', { policy: 'authenticated', config: { wsAuth: { protocol } }, wsHandler: echo }, async () => 'page')
  })
  t.equal((await upgrade('/late', { token: 'junk' })).status, 401)
  t.equal((await upgrade('/late', { origin: 'https://other.example' })).status, 403)
  t.equal((await upgrade('/ws')).status, 401)
  t.equal((await app.inject('/both')).statusCode, 401)
  const peer = await open('/late', { token: sign({ sub: 'bob' }) })
  peer.send(hello())
  await peer.next()
  t.strictSame([handled, (await app.wsAuth.all().list())[0].user], [['bob'], 'bob'])
})

t.test('a policy for anonymous callers admits a first message with no token, but not one with a bad token', async (t) => {
  const { handled, say } = await start(t, { route: { policy: 'anonymous' } })
  for (const first of ['{}', hello()]) t.equal(await (await say(first)).next(), first)
  t.equal((await (await say('{"token":"junk"}')).closed).code, 4401)
  t.strictSame(handled, [undefined, 'alice'])
})

t.test('what happens during the later hooks still counts', async (t) => {
  const held = gate()
  const hooks = {
    revoked: () => held.wait(),
    answered: async (reply) => { reply.code(403).send('no') },
    streamed: (reply) => reply.code(429).send(ReadableStream.from(['no'])),
    thrown: () => { throw new Error('boom') }
  }
  const { app, handled, say } = await start(t, {
    route: { preHandler: async (request, reply) => hooks[request.identity.user](reply) }
  })
  const revoked = await say(hello({ sub: 'revoked' }))
  await held.reached
  await app.wsAuth.revoke({ user: 'revoked' })
  held.release()
  t.strictSame(await revoked.closed, refusal(4401, 'TOKEN_REVOKED'))
  for (const [sub, code] of [['answered', 4403], ['streamed', 4429], ['thrown', 1013]]) {
    t.strictSame(await (await say(hello({ sub }))).closed, refusal(code, 'REFUSED'))
  }
  t.strictSame(handled, [])
})

t.test('silence, a check that hangs and a shutdown each close the socket', async (t) => {
  const clock = fakeClock(t)
  const held = gate()
  const { app, handled, say } = await start(t, { transformClaims: () => held.wait().then(never) })
  const [silent, stuck] = [await say(), await say(hello())]
  await held.reached
  clock.tick(9_999)
  t.strictSame([await silent.drain(), silent.socket.readyState], [[], silent.socket.OPEN])
  clock.tick(1)
  silent.send(hello())
  t.strictSame([await silent.closed, await stuck.closed], [refusal(4401, 'TOKEN_MISSING'), refusal(1013, 'TIMEOUT')])
  const last = await say()
  await app.close()
  t.strictSame([await last.closed, handled], [refusal(1001, 'SHUTTING_DOWN'), []])
})

t.test('bytes are bounded before a message is whole, and so are pings and followers', async (t) => {
  const { open, port } = await start(t, {
    limits: { maxFirstMessageBytes: 1000 },
    websocket: { options: { perMessageDeflate: true } }
  })
  const many = (count, bytes) => Buffer.concat(Array(count).fill(bytes))
  t.equal(await closeCodeAfter(port, frame('x'.repeat(2000), { size: 60_000 })), 1009, 'an unfinished frame')
  t.equal(
    await closeCodeAfter(port, Buffer.concat([frame('x', { first: 0x01 }), many(200, frame('x', { first: 0 }))])),
    1009,
    'fragments'
  )
  t.equal(await closeCodeAfter(port, many(200, frame('', { first: 0x89 }))), 1009, 'pings')
  t.equal(await closeCodeAfter(port, Buffer.concat([frame(hello()), many(5000, frame(''))])), 4429, 'followers')
  t.equal(await closeCodeAfter(port, frame('', { first: 0x8f })), 1002, 'a bad frame')
  t.equal((await open('/late')).socket.extensions, '')
  t.equal((await open('/late', { token: sign({}) })).socket.extensions, 'permessage-deflate')
})

const edit = (text) => Buffer.from(`\x01d\x00${text}`)

function hocuspocusToken (token) {
  const length = token.length < 128 ? [token.length] : [128 + token.length % 128, token.length >> 7]
  return Buffer.concat([Buffer.from('\x01d\x02\x00'), Buffer.from(length), Buffer.from(token)])
}

const startUnder = (t, protocol, route) => start(t, { route: { config: { wsAuth: { protocol } }, ...route } })

t.test('messages ahead of the token are heard in order once it has passed, and otherwise never', async (t) => {
  const clock = fakeClock(t)
  const { handled, say } = await startUnder(t, hocuspocus)
  const edits = Array.from({ length: 500 }, (_, nth) => edit(nth))
  const good = hocuspocusToken(sign({ sub: 'alice' }))
  const late = await say(...edits)
  for (const [messages, code, name] of [
    [[edit(1), hocuspocusToken('junk')], 4401, 'TOKEN_INVALID'],
    [[edit(1), hocuspocusToken('')], 4401, 'TOKEN_MISSING'],
    [[edit(1), 'not Hocuspocus'], 4401, 'TOKEN_MISSING'],
    [[...edits, edit('one more')], 4429, 'LIMIT_EXCEEDED'],
    [Array(17).fill(edit('x'.repeat(1000))), 1009, 'FIRST_MESSAGE_TOO_BIG']
  ]) {
    const peer = await say(...messages, good)
    t.strictSame([await peer.closed, await peer.drain()], [refusal(code, name), []], name)
  }
  t.strictSame(await late.drain(), [])
  clock.tick(10_000)
  t.strictSame([await late.closed, handled], [refusal(4401, 'TOKEN_MISSING'), []])

  const messages = [...edits, good, edit('last')]
  t.strictSame(await (await say(...messages)).take(messages.length), messages)
})

t.test('a caller whose token is still to come is not taken for an anonymous one, and no other has to wait', async (t) => {
  const token = sign({ sub: 'alice' })
  const params = JSON.stringify({ method: 'connectionParams', data: { token } })
  const init = JSON.stringify({ type: 'connection_init', payload: { token } })
  for (const [protocol, query, messages, user] of [
    [hocuspocus, '', [edit(1), hocuspocusToken(token)], 'alice'],
    [hocuspocus, '', [edit(1), hocuspocusToken('')], undefined],
    [{ tokenFrom: hocuspocus.tokenFrom }, '', [edit(1)], undefined],
    [graphqlWs, '', ['{"type":"ping"}', '{"type":"pong"}', init], 'alice'],
    [graphqlWs, '', ['{"type":"subscribe"}'], undefined],
    [trpc, '?connectionParams=1', ['PING', params], 'alice'],
    [trpc, '?connectionParams=1', ['{"method":"query"}'], undefined],
    [trpc, '', ['PING'], undefined]
  ]) {
    const { handled, open } = await startUnder(t, protocol, { policy: 'anonymous' })
    const peer = await open(`/late${query}`)
    for (const message of messages) peer.send(message)
    t.strictSame([await peer.take(messages.length), handled], [messages, [user]])
  }
})

t.test('silent sockets lock nobody out', async (t) => {
  const { open, say } = await start(t, { limits: { maxWaitingSockets: 3, maxConnections: 2 } })
  const silent = []
  while (silent.length < 10) silent.push(await say())
  for (const peer of silent.slice(0, 7)) t.strictSame(await peer.closed, refusal(1013, 'SERVER_FULL'))
  await open('/late', { token: sign({ sub: 'bob' }) })
  await silent[7].drain()
  t.equal(silent[7].socket.readyState, silent[7].socket.OPEN, 'an upgrade with a token takes no seat')
  t.equal(await (await say(hello())).next().then(JSON.parse).then(({ token }) => typeof token), 'string')
})

const floods = { 'one address': () => '192.0.2.66', 'one IPv6 network': (nth) => `2001:db8::${nth + 1}` }

for (const [source, addressOf] of Object.entries(floods)) {
  t.test(`a flood from ${source} does not push out a slow caller, nor keep one out with slow tokens`, async (t) => {
    const held = gate()
    const checks = []
    const { app, open } = await startApp(t, {
      limits: { maxWaitingSockets: 4 },
      async transformClaims (payload) {
        if (payload.sub !== 'flood') return payload
        checks.push(payload)
        await held.wait()
        return payload
      }
    }, (app) => { app.get('/late', { websocket: true, config: { wsAuth: { protocol } } }, echo) }, { trustProxy: true })
    const from = (address) => open('/late', { headers: { 'x-forwarded-for': address } })
    const slow = await from('192.0.2.1')
    const flood = []
    while (flood.length < 10) flood.push(await from(addressOf(flood.length)))
    for (const peer of flood.slice(7)) peer.send(hello({ sub: 'flood' }))
    while (checks.length < 3) await nextTurn()
    await t.rejects(from(addressOf(flood.length)), /503/)

    for (const peer of [await from('192.0.2.2'), slow]) {
      peer.send(hello())
      t.matchStrict(await peer.next(), 'token')
    }
    t.strictSame(await flood[7].closed, refusal(1013, 'SERVER_FULL'))
    held.release()
    for (const peer of flood.slice(8)) await peer.next()
    t.equal(
      await app.wsAuth.to({ user: 'flood' }).count(),
      2,
      'a token that passes after its socket was dropped opens no connection'
    )
  })
}

t.test('a socket whose token is being checked keeps its seat, and each way out frees it', async (t) => {
  const held = gate()
  const { app, port, say, upgrade } = await start(t, {
    limits: { maxWaitingSockets: 1 },
    transformClaims: (payload) => held.wait().then(() => payload)
  })
  const judged = await say(hello())
  await held.reached
  t.equal((await upgrade('/late')).status, 503)
  held.release()
  await judged.next()

  const gone = async (leave) => {
    const [[, transport]] = await Promise.all([once(app.server, 'upgrade'), leave()])
    if (!transport.closed) await once(transport, 'close')
  }
  await gone(async () => (await say()).socket.terminate())
  await gone(() => say('{}'))
  await gone(async () => (await rawSocket(port)).resume().write(upgradeText('/late', { 'sec-websocket-key': 'bad' })))
  await (await say(hello())).next()
  t.strictSame(app.wsAuth.stats().refused, { FST_WS_AUTH_SERVER_FULL: 1, FST_WS_AUTH_TOKEN_MISSING: 3 })
})

t.test('a peer that says all and leaves is heard, in the request\'s async context', async (t) => {
  const [held, done] = [gate(), gate()]
  const storage = new AsyncLocalStorage()
  const heard = []
  const { app, open } = await startApp(t, { transformClaims: (payload) => held.wait().then(() => payload) }, (app) => {
    const onRequest = (request, reply, next) => storage.run('context', next)
    app.get('/note', { websocket: true, onRequest, config: { wsAuth: { protocol } } }, (socket) => {
      heard.push(storage.getStore())
      socket.on('message', (data) => heard.push(String(data))).on('close', (code) => done.release(heard.push(code)))
    })
  })
  const peer = await open('/note')
  const first = hello()
  peer.socket._socket.cork()
  for (const message of [first, 'note']) peer.send(message)
  peer.socket.close(1000)
  peer.socket._socket.uncork()
  await peer.closed
  await nextTurn()
  held.release()
  await done.wait()
  t.strictSame(
    [heard, await app.wsAuth.all().count(), app.websocketServer.clients.size],
    [['context', first, 'note', 1000], 0, 0]
  )
})

t.test('the page\'s own protocol works, also through injectWS', async (t) => {
  const { app, open } = await startApp(t, {}, (app) => runSample('Protocols', 0, { app }))
  const first = JSON.stringify({ jwt: sign({ sub: 'alice' }) })
  const peer = await open('/game')
  peer.send(first)
  t.equal(await peer.next(), 'welcome')
  const injected = await app.injectWS('/game')
  injected.send(first)
  t.equal(String(await once(injected, 'message').then(([data]) => data)), 'welcome')
  await app.wsAuth.revoke({ user: 'alice' })
  t.equal((await peer.closed).code, 4001)
})

t.test('a connection under a protocol has no ws-auth.v1, and a broken closeCode cannot keep it open', async (t) => {
  const broken = { '/throws': () => { throw new Error('boom') }, '/unsendable': () => 1006, '/silent': () => {} }
  const { app, open } = await startApp(t, {}, (app) => {
    for (const [path, closeCode] of Object.entries(broken)) {
      app.get(path, { websocket: true, config: { wsAuth: { protocol: { closeCode } } } }, echo)
    }
  })
  for (const path of Object.keys(broken)) {
    const peer = await open(path, { protocols: ['ws-auth.v1', 'theirs', `bearer.${sign({ sub: path })}`] })
    t.strictSame([peer.socket.protocol, await peer.drain()], ['theirs', []])
    await app.wsAuth.revoke({ user: path })
    t.equal((await peer.closed).code, 4401)
  }
})

t.test('protect covers later routes and child scopes; a route\'s own word and the nearest protect come first', async (t) => {
  const page = async (request) => identityOf(request)?.user ?? 'nobody'
  const { app, open, upgrade } = await startApp(t, {}, (app) => app.register(async (scope) => {
    scope.get('/earlier', page)
    protect(scope, { policy: 'member', protocol: yjs, limits: { maxPayload: 10, maxConnections: 1 } })
    scope.get('/later', page)
    scope.get('/own', { policy: 'editor' }, page)
    scope.get('/public', { policy: false }, page)
    scope.register(async (child) => child.get('/', page), { prefix: '/child' })
    scope.register(async (inner) => {
      protect(inner, { policy: 'admin' })
      inner.get('/inner', page)
      inner.get('/socket', { websocket: true, config: { wsAuth: { limits: { maxPayload: 20 } } } }, echo)
    })
  }))
  const expected = {
    '/earlier': [200, 200],
    '/later': [401, 200],
    '/own': [401, 403],
    '/public': [200, 200],
    '/child': [401, 200],
    '/child/': [401, 200],
    '/inner': [401, 403]
  }
  for (const method of ['GET', 'HEAD']) {
    for (const [url, statuses] of Object.entries(expected)) {
      const answers = await Promise.all(
        [{}, bearer({ roles: ['member'] })].map((headers) => app.inject({ method, url, headers }))
      )
      t.strictSame(answers.map(({ statusCode }) => statusCode), statuses, `${method} ${url}`)
    }
  }
  t.equal((await app.inject({ url: '/public', headers: bearer({ sub: 'alice' }) })).body, 'nobody')

  const token = sign({ sub: 'alice', roles: ['admin'] })
  const peer = await open('/socket', { token })
  peer.send('x'.repeat(20))
  t.equal((await peer.next()).length, 20)
  t.equal((await upgrade('/socket', { token })).status, 503)
  await app.wsAuth.revoke({ user: 'alice' })
  t.equal((await peer.closed).code, 4501)
})

t.test('a slip in the set-up stops the boot', async (t) => {
  const INVALID = 'FST_WS_AUTH_INVALID_OPTION'
  const UNPROTECTED = 'FST_WS_AUTH_UNPROTECTED_ROUTE'
  const slips = [
    [{}, {}, INVALID],
    [{ policy: false }, {}, INVALID],
    [{ policy: 'member', protocl: trpc }, {}, INVALID],
    [{ policy: 'member', protocol: 'trpc' }, {}, INVALID],
    [{ policy: 'member', protocol: { tokenFrom: 'token' } }, {}, INVALID],
    [{ policy: 'member', limits: { maxWaitingSockets: 0 } }, {}, INVALID],
    [{ policy: 'member' }, { config: { wsAuth: { protocol: { tokenfrom () {} } } } }, INVALID],
    [{ policy: 'member' }, { config: { policy: 'admin' } }, UNPROTECTED],
    [{ policy: 'member' }, undefined, UNPROTECTED]
  ]
  for (const [options, route, code] of slips) {
    await t.rejects(startApp(t, {}, (app) => {
      protect(app, options)
      if (route) app.get('/x', route, () => {})
    }), { code }, JSON.stringify([options, route]))
  }
  const bare = createApp(t)
  protect(bare, { policy: 'member' })
  await t.rejects(bare.get('/x', () => {}).ready(), { code: UNPROTECTED }, 'without the plugin')
  t.throws(() => identityOf({ req: {} }), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
})

t.test('handleProtocols may be assigned at any time, and cannot displace the tokens', async (t) => {
  const prefer = ({ options }, name) => {
    const before = options.handleProtocols
    options.handleProtocols = (offered, request) => offered.has(name) ? name : before(offered, request)
    return () => { options.handleProtocols = before }
  }
  const { app, open } = await startApp(t, {}, ({ websocketServer }) => {
    prefer(websocketServer, 'v2')
    prefer(websocketServer, 'v3')
  })
  const chosen = async (...protocols) =>
    (await open('/ws', { protocols: [`bearer.${sign({})}`, ...protocols] })).socket.protocol
  const undo = prefer(app.websocketServer, 'v4')
  for (const name of ['v2', 'v3', 'v4']) t.equal(await chosen('v1', name), name)
  t.strictSame([await chosen('v1'), await chosen('ws-auth.v1')], ['v1', 'ws-auth.v1'])
  undo()
  t.strictSame([await chosen('v1', 'v4'), await chosen('v1', 'v3')], ['v1', 'v3'])
})

t.test('options that the app puts in place of the server\'s stay, and count', async (t) => {
  const { app: { websocketServer: server }, upgrade } = await startApp(t)
  const verifyClient = ({ req }, next) => setImmediate(next, req.headers['x-friend'] === 'yes', 418)
  const options = server.options = {
    ...server.options,
    verifyClient,
    handleProtocols: (offered) => [...offered].at(-1)
  }
  const ask = (friend, ...protocols) =>
    upgrade('/ws', { protocols: [...protocols, `bearer.${sign({})}`], headers: { 'x-friend': friend } })
  t.equal((await ask('yes', 'v1', 'v2')).peer.socket.protocol, 'v2')
  t.equal((await ask('yes', 'ws-auth.v1', 'v2')).peer.socket.protocol, 'ws-auth.v1')
  t.equal((await ask('no')).status, 418)
  t.equal(server.options, options)
})

t.test('the presets find a token wherever their clients put it', async (t) => {
  const places = [
    { token: 'T' },
    { token: 'Bearer T' },
    { authorization: 'T' },
    { Authorization: 'Bearer T' },
    { AUTHORIZATION: 'bearer T' },
    { token: '', authorization: 'T' }
  ]
  for (const params of places.flatMap((place) => [place, { headers: place }])) {
    const found = [
      [graphqlWs, { type: 'connection_init', payload: params }],
      [trpc, { method: 'connectionParams', data: params }]
    ]
      .flatMap(([{ tokenFrom }, message]) =>
        [false, true].map((isBinary) => tokenFrom(Buffer.from(JSON.stringify(message)), isBinary))
      )
    t.strictSame(found, ['T', undefined, 'T', undefined], JSON.stringify(params))
  }
  t.equal(hocuspocus.tokenFrom(Buffer.from('\x01d\x02\x00\x01T'), true), 'T')
  await t.resolves(async () => fc.assert(fuzzPresets, { seed: 1, numRuns: 500 }))
})
