import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { pipeline } from 'node:stream/promises'
import t from 'tap'
import { createWebSocketStream } from 'ws'
import { requestOf, sign, startApp } from '../helpers/app.js'
import { Peer } from '../helpers/peer.js'
import { hasInternals } from './internals.js'

/** Records each buffer list that the socket's handle or descriptor is given: one entry, one system call. */
function recordWrites (t, { connection }) {
  const handle = requestOf(connection).raw.socket._handle
  const writes = []
  for (const method of ['writeBuffer', 'writev', 'writeUtf8String']) {
    const original = handle[method]
    handle[method] = (request, data, ...rest) => writes.push(data) && original.call(handle, request, data, ...rest)
  }
  const { writeSync } = fs
  const setWriteSync = (write) => {
    fs.writeSync = write
    syncBuiltinESMExports()
  }
  setWriteSync((fd, data, ...rest) => {
    if (fd === handle.fd) writes.push(data)
    return writeSync(fd, data, ...rest)
  })
  t.teardown(() => setWriteSync(writeSync))
  return writes
}

/** Sends numbered messages of mixed sizes by all three ways, then closes. Gives what should arrive. */
function sendMixed (app, connection) {
  const ways = [
    (data) => connection.socket.send(data),
    (data) => connection.send(data),
    (data) => app.wsAuth.all().send(data)
  ]
  const messages = Array.from({ length: 60 }, (_, n) => {
    const text = `${n}:`.padEnd([5, 3000, 200, 70_000][n % 4], 'é')
    return n % 5 === 0 ? Buffer.from(text) : text
  })
  messages.forEach((data, n) => ways[n % 3](data))
  connection.close(4000, 'done')
  return messages
}

const transports = {
  'a socket': async (t) => {
    const { app, connect } = await startApp(t)
    return { app, peer: await connect({ sub: 'alice' }) }
  },
  'permessage-deflate': async (t) => {
    const { app, connect } = await startApp(t, { websocket: { options: { perMessageDeflate: true } } })
    const peer = await connect({ sub: 'alice' })
    t.equal(peer.socket.extensions, 'permessage-deflate')
    return { app, peer }
  },
  injectWS: async (t) => {
    const { app } = await startApp(t)
    const peer = new Peer(await app.injectWS(`/ws?access_token=${sign({ sub: 'alice' })}`))
    ;[peer.connection] = app.wsAuth.all().local()
    return { app, peer }
  }
}

for (const [name, start] of Object.entries(transports)) {
  t.test(`over ${name}, messages arrive in call order and before a later close`, async (t) => {
    const { app, peer } = await start(t)
    const messages = sendMixed(app, peer.connection)
    t.strictSame(await peer.take(messages.length), messages)
    t.strictSame(await peer.closed, { code: 4000, reason: 'done' })
  })

  t.test(`over ${name}, a send neither splits a fragmented message nor overtakes a Blob`, async (t) => {
    const { app, peer } = await start(t)
    const { socket } = peer.connection
    socket.send('he', { fin: false })
    app.wsAuth.all().send('second')
    socket.send('llo', { fin: true })
    socket.send(new Blob(['blob']))
    app.wsAuth.all().send('last')
    t.strictSame(await peer.take(4), ['hello', 'second', Buffer.from('blob'), 'last'])
  })
}

t.test('a large send is compressed where that was negotiated', async (t) => {
  const { app, peer } = await transports['permessage-deflate'](t)
  app.wsAuth.all().send('a'.repeat(100_000))
  t.equal((await peer.next()).length, 100_000)
  t.ok(requestOf(peer.connection).raw.socket.bytesWritten < 2000)
})

t.test('one turn\'s messages leave in one system call, from one buffer for all recipients', async (t) => {
  const { app, connect } = await startApp(t)
  const peers = [await connect({ sub: 'a' }), await connect({ sub: 'b' }), await connect({ sub: 'c' })]
  const [first, second, mixed] = peers.map((peer) => recordWrites(t, peer))
  let serialised = 0
  for (let n = 0; n < 20; n++) {
    app.wsAuth.all().send({ toJSON: () => serialised++ })
    peers[2].connection.socket.send('own')
    await null
  }
  await Promise.all([peers[0].take(20), peers[1].take(20), peers[2].take(40)])
  t.equal(serialised, 20)
  t.strictSame([first.length, second.length, mixed.length], [1, 1, 1])
  t.equal(first[0] === second[0], hasInternals)
})

t.test('each kind of data arrives as itself, at each frame length', async (t) => {
  const peer = await (await startApp(t)).connect({ sub: 'alice' })
  const bytes = Uint8Array.from([1, 2, 3, 4])
  const cases = [
    [bytes, Buffer.from(bytes)],
    [bytes.buffer, Buffer.from(bytes)],
    [new DataView(bytes.buffer, 1, 2), Buffer.from([2, 3])],
    [null, 'null'], [0, '0'], [{ a: ['😀'] }, '{"a":["😀"]}'], [Buffer.alloc(0), Buffer.alloc(0)],
    ...[0, 125, 126, 65535, 65536].map((length) => ['x'.repeat(length), 'x'.repeat(length)])
  ]
  for (const [data] of cases) peer.connection.send(data)
  t.strictSame(await peer.take(cases.length), cases.map(([, expected]) => expected))
})

t.test('a buffer may be reused as soon as the send returns', async (t) => {
  const { app, connect } = await startApp(t)
  const peer = await connect({ sub: 'alice' })
  const buffer = Buffer.from([1])
  app.wsAuth.all().send(buffer)
  peer.connection.socket.send(buffer.fill(2))
  buffer.fill(3)
  t.strictSame(await peer.take(2), [Buffer.from([1]), Buffer.from([2])])
})

t.test('bufferedAmount and send callbacks follow the batch', async (t) => {
  const { connection: { socket } } = await (await startApp(t)).connect({ sub: 'alice' })
  const written = new Promise((resolve) => socket.send('12345', resolve))
  t.equal(socket.bufferedAmount, 7)
  t.notOk(await written)
  t.equal(socket.bufferedAmount, 0)
  socket.close()
  t.ok(await new Promise((resolve) => socket.send('late', resolve)) instanceof Error)
})

t.test('terminate does not swallow what was sent before it', async (t) => {
  const peer = await (await startApp(t)).connect({ sub: 'alice' })
  peer.connection.socket.send('bye')
  peer.connection.socket.terminate()
  t.equal(await peer.next(), 'bye')
})

t.test('a reader that falls behind and catches up misses nothing', async (t) => {
  const peer = await (await startApp(t, { limits: { maxBufferedBytes: Infinity } })).connect({ sub: 'alice' })
  const { connection } = peer
  const message = (n) => `${n}:`.padEnd([10, 900, 60_000][n % 3], '.')
  let sent = 0
  let called = 0
  peer.socket.pause()
  while (connection.socket.bufferedAmount < 2_000_000) {
    connection.socket.send(message(sent++), () => called++)
    await new Promise(setImmediate)
  }
  const drained = new Promise((resolve) => connection.socket.send(message(sent++), resolve))
  peer.socket.resume()
  t.ok((await peer.take(sent)).every((text, n) => text === message(n)))
  await drained
  t.equal(called, sent - 1)
})

t.test('a message that the kernel takes only a part of arrives whole, and ahead of the next', async (t) => {
  const peer = await (await startApp(t, { limits: { maxBufferedBytes: Infinity } })).connect({ sub: 'alice' })
  const large = randomBytes(30_000_000)
  peer.socket.pause()
  peer.connection.send(large)
  await new Promise(setImmediate)
  t.ok(peer.connection.socket.bufferedAmount > 0)
  peer.connection.send('next')
  peer.socket.resume()
  t.ok(large.equals(await peer.next()))
  t.equal(await peer.next(), 'next')
})

t.test('a file streamed in chunks, then closed at once, arrives whole', async (t) => {
  const peer = await (await startApp(t)).connect({ sub: 'alice' })
  const chunks = Array.from({ length: 200 }, (_, n) => Buffer.alloc(65536, n))
  const closed = once(peer.connection.socket, 'close')
  await pipeline(chunks, createWebSocketStream(peer.connection.socket))
  await closed
  t.ok(Buffer.concat(await peer.drain()).equals(Buffer.concat(chunks)))
})

t.test('a broadcast wider than one turn\'s slice reaches everybody in order', async (t) => {
  const { app } = await startApp(t, {}, undefined, { logger: false })
  const peers = []
  for (let n = 0; n < 1100; n++) peers.push(new Peer(await app.injectWS(`/ws?access_token=${sign({ sub: n })}`)))
  for (const text of ['a', 'b', 'c']) {
    app.wsAuth.all().send(text)
    await new Promise(setImmediate)
  }
  const received = await Promise.all(peers.map(async (peer) => (await peer.take(3)).join('')))
  t.strictSame(new Set(received), new Set(['abc']))
})

t.test('a buffer given to socket.send may be reused at once, also while ws is compressing or reading a Blob', async (t) => {
  const { connect } = await startApp(t, { websocket: { options: { perMessageDeflate: true } } })
  for (const perMessageDeflate of [true, false]) {
    const peer = await connect({ sub: 'alice' }, '/ws', { perMessageDeflate })
    const { socket } = peer.connection
    if (!perMessageDeflate) socket.send(new Blob(['first']))
    const bytes = new Uint8Array(2000).fill(1)
    for (const data of [bytes, bytes.buffer, new DataView(bytes.buffer, 1990)]) socket.send(data)
    bytes.fill(2)
    const received = (await peer.drain()).slice(-3)
    t.strictSame(received.map((data) => [data.length, ...new Set(data)]), [[2000, 1], [2000, 1], [10, 1]])
  }
})
