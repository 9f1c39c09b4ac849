import { once } from 'node:events'
import t from 'tap'
import { WebSocket } from 'ws'
import { echo, gate, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

/** A connection whose handler runs `listen` only after `release()`. */
async function connectToSlowHandler (t, listen) {
  const { wait, release } = gate()
  const server = await startApp(t, {}, (app) => app.get('/slow', { websocket: true }, async (socket) => {
    await wait()
    await listen(socket)
  }))
  return { ...server, release, peer: await server.connect({ sub: 'alice' }, '/slow') }
}

async function until (holds) {
  while (!holds()) await new Promise(setImmediate)
}

t.test('messages sent before the handler listens are held for it, in order', async (t) => {
  const { peer, release } = await connectToSlowHandler(t, echo)
  peer.send('one')
  peer.send(Buffer.from([2]))
  t.strictSame(await peer.drain(), [])
  release()
  peer.send('three')
  t.strictSame(await peer.take(3), ['one', Buffer.from([2]), 'three'])
})

t.test('a once listener takes one held message, and the rest wait for the next', async (t) => {
  const { peer, release } = await connectToSlowHandler(t, async (socket) => {
    socket.send(`first ${(await once(socket, 'message'))[0]}`)
    await new Promise(setImmediate)
    echo(socket)
  })
  for (const text of 'abc') peer.send(text)
  await peer.drain()
  release()
  t.strictSame(await peer.take(3), ['first a', 'b', 'c'])
})

t.test('a flood before the handler listens waits in the peer, and none of it is lost', async (t) => {
  const { app, peer, release } = await connectToSlowHandler(t, (socket) =>
    socket.on('message', (data) => socket.send(String(data[0])))
  )
  for (let n = 0; n < 200; n++) peer.send(Buffer.alloc(50_000, n))
  await until(() => peer.connection.socket.isPaused)
  t.ok(app.wsAuth.stats().messagesReceived < 10)
  release()
  t.strictSame(await peer.take(200), Array.from({ length: 200 }, (_, n) => String(n)))
})

t.test('a peer that sends and closes before the handler listens is heard, and then seen to close', async (t) => {
  const events = []
  const { peer, release } = await connectToSlowHandler(t, (socket) => {
    socket.on('message', (data) => events.push(String(data)))
    socket.on('close', (code) => events.push(code))
  })
  peer.send('all of it')
  peer.socket.close(1000)
  await once(peer.connection.socket, 'close')
  release()
  await until(() => events.length === 2)
  t.strictSame(events, ['all of it', 1000])
})

for (const peerLeaves of [false, true]) {
  t.test(`held messages of a revoked token are not delivered${peerLeaves ? ', though its peer has left' : ''}`, async (t) => {
    const heard = []
    const { app, peer, release } = await connectToSlowHandler(t, (socket) =>
      socket.on('message', (data) => heard.push(data))
    )
    peer.send('too late')
    await peer.drain()
    const closed = once(peer.connection.socket, 'close')
    if (peerLeaves) peer.socket.close()
    if (peerLeaves) await closed
    await app.wsAuth.revoke({ user: 'alice' })
    await closed
    release()
    await until(() => peer.connection.socket.listenerCount('message') === 1)
    t.strictSame(heard, [])
  })
}

t.test('a route that never listens is not left paused', async (t) => {
  const { app, peer } = await connectToSlowHandler(t, echo)
  const clock = fakeClock(t)
  peer.send(Buffer.alloc(100_000))
  await until(() => peer.connection.socket.isPaused)
  clock.tick(10_000)
  peer.send(Buffer.alloc(100_000))
  peer.connection.send('still here')
  t.strictSame(await peer.drain(), ['still here'])
  t.matchStrict(app.logs.join(), 'attached no message listener')
})

const boom = () => { throw new Error('boom') }
const failingListeners = {
  throws: (socket) => socket.on('message', boom),
  rejects: (socket) => socket.on('message', async () => boom()),
  'rejects in once': (socket) => socket.once('message', async () => boom()),
  'rejects in addEventListener': (socket) => socket.addEventListener('message', { handleEvent: async () => boom() }),
  'rejects in onmessage': (socket) => { socket.onmessage = async () => boom() },
  'throws on a ping': (socket) => socket.on('ping', boom)
}

for (const [name, listen] of Object.entries(failingListeners)) {
  t.test(`a listener that ${name} is logged and closes only its own connection`, async (t) => {
    const { app, connect } = await startApp(t, {}, (app) => app.get('/bad', { websocket: true }, (socket) => {
      listen(socket)
    }))
    const [bad, good] = [await connect({ sub: 'a' }, '/bad'), await connect({ sub: 'b' })]
    bad.send('x')
    bad.socket.ping()
    t.strictSame(await bad.closed, { code: 1011, reason: 'server error' })
    t.matchStrict(app.logs.join(), 'boom')
    good.send('fine')
    t.equal(await good.next(), 'fine')
  })
}

t.test('a removed listener hears no more, and what it missed is not replayed', async (t) => {
  const peer = await (await startApp(t, {}, (app) => app.get('/quiet', { websocket: true }, () => {}))).connect(
    { sub: 'a' }, '/quiet'
  )
  const { socket } = peer.connection
  const reply = ({ data }) => socket.send(data)
  const exchange = (text) => {
    peer.send(text)
    return peer.drain()
  }
  socket.addEventListener('message', reply)
  t.strictSame(await exchange('a'), ['a'])
  socket.removeEventListener('message', reply)
  t.strictSame(await exchange('b'), [])
  socket.addEventListener('message', reply)
  t.strictSame(await exchange('c'), ['c'])
})

t.test('a malformed frame closes its own connection with a code', async (t) => {
  const { connect } = await startApp(t)
  const good = await connect({ sub: 'b' })
  for (const [bytes, code] of [
    [[0xff, 0xff], 1002],
    [[0x81, 0x01, 0x61], 1002],
    [[0x81, 0x81, 0, 0, 0, 0, 0xff], 1007]
  ]) {
    const bad = await connect({ sub: 'a' })
    bad.socket._socket.write(Buffer.from(bytes))
    t.equal((await bad.closed).code, code)
  }
  good.send('fine')
  t.equal(await good.next(), 'fine')
})

t.test('the app\'s own socket class and error handler still apply', async (t) => {
  class Greeting extends WebSocket {
    greet () { this.send('hi') }
  }
  const errorHandler = (error, socket) => socket.close(4500, error.message)
  const { open } = await startApp(t, { websocket: { errorHandler, options: { WebSocket: Greeting } } }, (app) => {
    app.get('/own', { websocket: true }, (socket) => boom(socket.greet()))
  })
  const peer = await open('/own', { token: sign({ sub: 'a' }) })
  t.equal(await peer.next(), 'hi')
  t.strictSame(await peer.closed, { code: 4500, reason: 'boom' })
})
