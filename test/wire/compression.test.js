import { randomBytes } from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import zlib from 'node:zlib'
import t from 'tap'
import { echo, sign, startApp } from '../helpers/app.js'
import { hasInternals } from './internals.js'

/** It repeats itself from further back than a small window reaches. */
const text = randomBytes(1500).toString('hex').repeat(4)

const startCompressing = (t, perMessageDeflate = true, ...rest) =>
  startApp(t, { websocket: { options: { perMessageDeflate } } }, ...rest)

/** Gives the next `count` messages of a peer that `send` causes, and the bytes that they took on the wire. */
async function measure (peer, send, count = 1) {
  const { bytesRead } = peer.socket._socket
  send()
  return { messages: await peer.take(count), bytes: peer.socket._socket.bytesRead - bytesRead }
}

/** Counts, from now on, the messages that the plugin compresses and the compressors that ws makes. */
function countCompressions (t) {
  const counts = { deflateRawSync: 0, createDeflateRaw: 0 }
  for (const name of Object.keys(counts)) {
    const original = Object.getOwnPropertyDescriptor(zlib, name)
    Object.defineProperty(zlib, name, { ...original, value: (...args) => ++counts[name] && original.value(...args) })
    t.teardown(() => {
      Object.defineProperty(zlib, name, original)
      syncBuiltinESMExports()
    })
  }
  syncBuiltinESMExports()
  return counts
}

t.test('a broadcast is compressed once for each window size, and no socket keeps a compressor', async (t) => {
  const { app, connect } = await startCompressing(t)
  const peers = []
  for (const perMessageDeflate of [
    true, true, true, { serverMaxWindowBits: 9 }, { serverMaxWindowBits: 9 }, { serverMaxWindowBits: 8 }, false
  ]) {
    peers.push(await connect({ sub: 'alice' }, '/ws', { perMessageDeflate }))
  }
  const counts = countCompressions(t)
  for (const data of [text, Buffer.from(text)]) {
    const results = peers.map((peer) => measure(peer, () => {}))
    app.wsAuth.all().send(data)
    const [wide, , , narrow, , , plain] = await Promise.all(results)
    for (const result of results) t.strictSame((await result).messages, [data])
    t.ok(
      wide.bytes < 2500 && narrow.bytes > 2 * wide.bytes && narrow.bytes < plain.bytes,
      `${wide.bytes}, ${narrow.bytes} and ${plain.bytes} bytes`
    )
  }
  t.ok((await measure(peers[0], () => peers[0].connection.socket.send(text))).bytes < 2500)
  t.strictSame(
    counts,
    hasInternals ? { deflateRawSync: 2 * 3 + 1, createDeflateRaw: 0 } : { deflateRawSync: 0, createDeflateRaw: 6 }
  )
})

t.test('server_no_context_takeover is agreed on guarded routes, unless the app has chosen otherwise', async (t) => {
  const secondSendOn = async (path, perMessageDeflate, offer = true) => {
    const { app, open } = await startCompressing(t, perMessageDeflate, (app) =>
      app.get('/public', { websocket: true, policy: false }, echo)
    )
    const peer = await open(path, { token: sign({ sub: 'alice' }), perMessageDeflate: offer })
    const send = () => path === '/ws' ? app.wsAuth.all().send(text) : peer.send(text)
    await measure(peer, send)
    const { messages, bytes } = await measure(peer, send)
    t.strictSame(messages, [text])
    return bytes < 500 ? 'refers to the first' : 'stands alone'
  }
  t.equal(await secondSendOn('/ws', {}), 'stands alone')
  t.equal(await secondSendOn('/ws', { serverNoContextTakeover: false }), 'refers to the first')
  t.equal(
    await secondSendOn('/ws', { serverNoContextTakeover: false }, { serverNoContextTakeover: true }),
    'stands alone'
  )
  t.equal(await secondSendOn('/public', {}), 'refers to the first')
})

t.test('the threshold, the zlib options and compress: false apply', async (t) => {
  const peer = await (await startCompressing(t, {
    threshold: 100,
    zlibDeflateOptions: { strategy: zlib.constants.Z_HUFFMAN_ONLY }
  })).connect({ sub: 'alice' })
  const { connection } = peer
  const bytesOf = async (send) => (await measure(peer, send)).bytes
  for (const sender of [connection, connection.socket]) {
    t.equal(await bytesOf(() => sender.send('a'.repeat(99))), 101)
    t.ok(await bytesOf(() => sender.send('a'.repeat(100))) < 50)
    t.ok(await bytesOf(() => sender.send(text)) > text.length / 2)
  }
  t.equal(await bytesOf(() => connection.socket.send(text, { compress: false })), text.length + 4)
})

t.test('shared frames keep their place among what ws compresses: fragments, Blobs and very large messages', async (t) => {
  const { app, connect } = await startCompressing(t)
  const peer = await connect({ sub: 'alice' })
  const { socket } = peer.connection
  const [large, noise] = [text.repeat(100), randomBytes(5000)]
  for (let round = 0; round < 2; round++) {
    const { messages, bytes } = await measure(peer, () => {
      app.wsAuth.all().send(text)
      socket.send(text, { fin: false })
      app.wsAuth.all().send(noise)
      socket.send(text)
      app.wsAuth.all().send(large)
      socket.send(new Blob([text]))
      socket.send(Buffer.from(text), { binary: false })
    }, 6)
    t.strictSame(messages, [text, text + text, noise, large, Buffer.from(text), text])
    t.ok(bytes < 40_000)
  }
})

t.test('perMessageDeflate is on or off for each value as it is in ws, and the order holds', async (t) => {
  for (const [value, isOn] of [[null, false], ['true', true], [1, true]]) {
    const { app, connect } = await startCompressing(t, value)
    const peer = await connect({ sub: 'alice' })
    const { messages, bytes } = await measure(peer, () => {
      peer.connection.socket.send(text)
      app.wsAuth.all().send('second')
    }, 2)
    t.strictSame([messages.map(({ length }) => length), bytes < text.length], [[text.length, 6], isOn])
  }
})

t.test('socket.send reads the option compress as ws does', async (t) => {
  const peer = await (await startCompressing(t)).connect({ sub: 'alice' })
  for (const compress of [undefined, null, 0]) {
    t.equal((await measure(peer, () => peer.connection.socket.send(text, { compress }))).bytes, text.length + 4)
  }
})
