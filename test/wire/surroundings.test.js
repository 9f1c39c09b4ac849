// What a program can count on with plain ws, and what the wire does about a ws that it cannot guard.
import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { inspect } from 'node:util'
import websocket from '@fastify/websocket'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { WebSocketServer } from 'ws'
import { createApp, echo, requestOf, secret, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { open, Peer } from '../helpers/peer.js'
import { slowLink } from './slow-link.js'

const transportOf = ({ connection }) => requestOf(connection).raw.socket

for (const [name, answers, step] of [
  ['answers each message', true, 1500],
  ['says nothing until the end', false, 400]
]) {
  t.test(`a slow reader that ${name} gets all that came before a normal close`, async (t) => {
    const { app, port } = await startApp(t, { heartbeat: false })
    const clock = fakeClock(t)
    const url = await slowLink(t, port, async () => {
      for (let turn = 0; turn < 10; turn++) await new Promise(setImmediate)
      clock.tick(step)
    })
    const peer = await open(`${url}/ws`, { token: sign({ sub: 'alice' }) })
    const [{ socket }] = app.wsAuth.all().local()
    if (answers) peer.socket.on('message', () => peer.send('got it'))
    for (let n = 0; n < 30; n++) socket.send(Buffer.alloc(20_000, n))
    socket.close(1000)
    const [codeAtServer] = await once(socket, 'close')
    t.strictSame([codeAtServer, (await peer.closed).code, (await peer.drain()).length], [1000, 1000, 30])
  })
}

const IGNORED_CLOSES = [
  { name: 'was sent little', bytes: 100, code: 1000, lasts: 3_000 },
  { name: 'was sent much and is silent', bytes: 200_000, code: 1000, lasts: 30_000 },
  { name: 'keeps talking, long after it could have read all', bytes: 60_000, code: 1000, talks: true, lasts: 63_000 },
  { name: 'is thrown out', bytes: 200_000, code: 4401, talks: true, lasts: 3_000 }
]

for (const { name, bytes, code, talks, lasts } of IGNORED_CLOSES) {
  t.test(`a peer that ignores a close and ${name} is destroyed after ${lasts} ms`, async (t) => {
    const peer = await (await startApp(t, { heartbeat: false })).connect({ sub: 'alice' })
    const transport = transportOf(peer)
    const clock = fakeClock(t)
    peer.connection.send(Buffer.alloc(bytes))
    await peer.next()
    peer.socket.pause()
    peer.connection.close(code)
    let elapsed = 0
    for (; !transport.destroyed && elapsed < 100_000; elapsed += 3_000) {
      if (talks) peer.send('still here')
      if (talks) await once(transport, 'data')
      clock.tick(3_000)
    }
    t.equal(elapsed, lasts)
    peer.socket.terminate()
  })
}

for (const ending of ['end', 'destroySoon', 'destroy']) {
  t.test(`what was sent before request.raw.socket.${ending}() arrives`, async (t) => {
    const peer = await (await startApp(t)).connect({ sub: 'alice' })
    peer.connection.socket.send('bye')
    peer.connection.send('for now')
    transportOf(peer)[ending]()
    t.strictSame(await peer.take(2), ['bye', 'for now'])
  })
}

t.test('a peer that ends its side of the link still gets the answer to its last message', async (t) => {
  const peer = await (await startApp(t)).connect({ sub: 'alice' })
  peer.send('last')
  peer.socket._socket.end()
  t.equal(await peer.next(), 'last')
})

t.test('on a transport with a timeout, writes go through the stream that keeps it', async (t) => {
  const peer = await (await startApp(t)).connect({ sub: 'alice' })
  const transport = transportOf(peer).setTimeout(60_000)
  const before = transport.bytesWritten
  peer.connection.send('12345')
  await peer.next()
  t.equal(transport.bytesWritten - before, 7)
})

t.test('each callback sees the AsyncLocalStorage store of its own call', async (t) => {
  const { connect } = await startApp(t)
  const storage = new AsyncLocalStorage()
  const [a, b] = [await connect({ sub: 'a' }), await connect({ sub: 'b' })]
  const seenBy = (store, { connection }, method) => storage.run(store, () => new Promise((resolve) => {
    connection.socket[method]('x', () => resolve(storage.getStore()))
  }))
  const seen = [
    seenBy(1, a, 'send'), seenBy(2, b, 'send'), seenBy(3, a, 'send'), seenBy(4, b, 'ping'), seenBy(5, b, 'pong')
  ]
  t.strictSame(await Promise.all(seen), [1, 2, 3, 4, 5])
})

t.test('no listener sees the store of another connection, whose code set its event off', async (t) => {
  const storage = new AsyncLocalStorage()
  const seen = []
  const { app } = await startApp(t, {}, (app) => app.get('/watched', { websocket: true }, (socket, { identity }) => {
    for (const event of ['message', 'ping', 'close']) {
      socket.on(event, () => seen.push([identity.user, event, storage.getStore()]))
    }
    socket.on('message', () => storage.enterWith(`${identity.user}'s own`))
  }))
  const connect = async (sub) => new Peer(await app.injectWS(`/watched?access_token=${sign({ sub })}`))
  const [a, b] = [await connect('a'), await connect('b')]
  const [{ socket }] = app.wsAuth.to({ user: 'b' }).local()
  a.send('x')
  await a.drain()
  await storage.run('a\'s own', async () => {
    b.send('x')
    await b.drain()
    socket.terminate()
    await once(socket, 'close')
  })
  const ofB = seen.filter(([user]) => user === 'b')
  t.strictSame(ofB.map(([, event]) => event), ['message', 'ping', 'close'])
  t.strictSame(ofB.filter(([, , store]) => store === 'a\'s own'), [])
})

t.test('a ping gets one pong with its data, unless the app has switched autoPong off', async (t) => {
  for (const [autoPong, expected] of [[true, ['one', 'two']], [false, []]]) {
    const peer = await (await startApp(t, { websocket: { options: { autoPong } } })).connect({ sub: 'alice' })
    const pongs = []
    peer.socket.on('pong', (data) => pongs.push(String(data)))
    for (const data of ['one', 'two']) peer.socket.ping(data)
    peer.send('done')
    await peer.next()
    t.strictSame(pongs, expected)
  }
})

t.test('onmessage and its kin read back what was set', async (t) => {
  const { connection: { socket } } = await (await startApp(t)).connect({ sub: 'alice' })
  for (const name of ['onmessage', 'onclose', 'onerror', 'onopen']) {
    for (const handler of [() => {}, null]) {
      socket[name] = handler
      t.equal(socket[name], handler)
    }
  }
})

t.test('inspecting or logging a socket shows its state, and not the request', async (t) => {
  const { app, open } = await startApp(t)
  const token = sign({ sub: 'alice' })
  await open('/ws', { token })
  const [{ socket }] = app.wsAuth.all().local()
  app.log.info({ socket }, 'a socket')
  for (const text of [inspect(socket, { depth: null, showHidden: true }), JSON.stringify(socket), app.logs.at(-1)]) {
    t.match(text, /readyState"?: ?1/)
    t.notMatch(text, new RegExp(`${token}|alice|outbox`, 'i'))
  }
})

t.test('a route\'s maxPayload holds behind a verifyClient that waits, and other routes keep ws\'s own', async (t) => {
  const waiting = []
  // Both upgrades are under way before either goes on.
  const verifyClient = (info, proceed) =>
    waiting.push(proceed) === 2 && waiting.forEach((proceed) => setImmediate(proceed, true))
  const { open } = await startApp(t, {
    limits: { maxPayload: 10 },
    websocket: { options: { verifyClient } }
  }, (app) => {
    app.get('/public', { websocket: true, policy: false }, echo)
  })
  const [guarded, other] = await Promise.all([open('/ws', { token: sign({ sub: 'alice' }) }), open('/public')])
  for (const peer of [guarded, other]) peer.send('more than ten bytes')
  t.strictSame([(await guarded.closed).code, await other.next()], [1009, 'more than ten bytes'])
})

for (const ignored of ['maxPayload', 'WebSocket']) {
  t.test(`the boot fails on a ws that ignores a change of its option ${ignored}`, async (t) => {
    class Stubborn extends WebSocketServer {
      #first = this.options[ignored]
      completeUpgrade (...args) {
        this.options[ignored] = this.#first
        super.completeUpgrade(...args)
      }
    }
    const app = createApp(t)
    await app.register(websocket)
    app.websocketServer.constructor = Stubborn
    await t.rejects(async () => app.register(wsAuth, { jwt: { secret } }), { code: 'FST_WS_AUTH_INCOMPATIBLE' })
  })
}
