import { createHash, randomBytes } from 'node:crypto'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import { codesOf, countingToken, startClient, startPair, startPlainServer, startScripted } from './helpers.js'

t.test('sends text as text, bytes as binary and the rest as JSON', async (t) => {
  const { client, peer, seen } = await startPair(t)
  const bytes = Uint8Array.of(1, 2, 3, 4)
  const values = [
    'é😀', '', bytes.subarray(1, 3), bytes.buffer, new DataView(bytes.buffer, 3), runInNewContext('new ArrayBuffer(1)'),
    new Blob([bytes]), { a: 1 }, null, 0
  ]
  for (const value of values) client.send(value)
  t.strictSame((await peer.take(values.length)).map((data) => typeof data === 'string' ? data : [...data]),
    ['é😀', '', [2, 3], [1, 2, 3, 4], [4], [0], [1, 2, 3, 4], '{"a":1}', 'null', '0'])
  t.ok(values.every((value, index) => seen.sent.all[index] === value))

  const circular = {}
  circular.self = circular
  for (const value of [undefined, () => {}, 1n, circular]) {
    t.throws(() => client.send(value), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  }
})

t.test('the queue keeps its messages as they were, in order, ahead of what listeners send', async (t) => {
  const { url, peers } = await startPlainServer(t)
  const { client } = startClient(t, url, { maxQueue: 3 })
  const reused = Buffer.from('a')
  const object = { n: 1 }
  client.on('open', () => client.send('from open'))
  const stop = client.on('sent', () => {
    stop()
    client.send('from sent')
  })
  for (const value of ['first', reused, object]) client.send(value)
  reused.fill('b')
  object.n = 2
  t.throws(() => client.send('too many'), { code: 'FST_WS_AUTH_QUEUE_FULL' })
  t.equal(client.queued, 3)
  t.strictSame((await (await peers.next()).take(5)).map(String), ['first', 'a', '{"n":1}', 'from sent', 'from open'])
  t.equal(client.queued, 0)
})

t.test('nothing leaves before the welcome, or on a socket that has begun to close', async (t) => {
  const { client, clock, sockets } = await startScripted(t, { token: countingToken() })
  sockets[0].accept('ws-auth.v1')
  client.send('one')
  sockets[0].end(4401)
  await clock.tickAsync(1000)
  sockets[1].welcome()
  sockets[1].readyState = 2
  client.send('two')
  sockets[1].end(1001)
  await clock.tickAsync(2000)
  sockets[2].welcome()
  t.strictSame(sockets.map(({ sent }) => sent), [[], ['one'], ['two']])
})

for (const when of ['open', 'still connecting']) {
  t.test(`a file sent in chunks while ${when}, then closed at once, arrives whole`, async (t) => {
    const { url, peers } = await startPlainServer(t)
    const { client, seen } = startClient(t, url)
    if (when === 'open') await seen.open.next()
    const file = randomBytes(16 << 20)
    for (let at = 0; at < file.length; at += 1 << 16) client.send(file.subarray(at, at + (1 << 16)))
    await client.close(4000, 'done')

    const peer = await peers.next()
    const digest = (bytes) => createHash('sha256').update(bytes).digest('hex')
    t.equal(digest(Buffer.concat(await peer.take(256))), digest(file))
    t.strictSame(await peer.closed, { code: 4000, reason: 'done' })
    t.matchStrict(seen.close.all, [{ code: 4000, byClient: true, willReconnect: false }])
    t.strictSame(seen.statechange.all.slice(-2), ['closing', 'closed'])
  })
}

t.test('a closed client refuses to send, and can connect again', async (t) => {
  const { client, peers, seen } = await startPair(t)
  const closed = client.close()
  t.equal(client.close(), closed)
  t.throws(() => client.send('closing'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  await closed
  await client.close()
  t.throws(() => client.send('closed'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })

  client.reconnect()
  client.send('again')
  const peer = await peers.next()
  t.equal(await peer.next(), 'again')
  peer.send('back')
  t.equal(await client.next(), 'back')
  t.strictSame(seen.error.all, [])
})

t.test('close() with nothing to send waits for no connection', async (t) => {
  const { client, clock, sockets } = await startScripted(t)
  await client.close()
  t.equal(sockets[0].readyState, 2)
  t.equal(clock.countTimers(), 0)
})

t.test('close() that cannot send the queue in time rejects, and the queue is kept', async (t) => {
  const { client, clock, sockets, seen } = await startScripted(t)
  client.send('kept')
  const closed = client.close()
  sockets[0].end()
  await clock.tickAsync(30_000)
  await t.rejects(closed, { code: 'FST_WS_AUTH_CLOSE_INCOMPLETE', cause: { code: 'FST_WS_AUTH_TIMEOUT' } })
  t.ok(sockets.length > 2, 'it kept trying')
  t.strictSame(seen.statechange.all, ['closing', 'closed'])

  client.reconnect()
  await clock.tickAsync(0)
  sockets.at(-1).accept()
  t.strictSame(sockets.at(-1).sent, ['kept'])
})

t.test('close() gives up on a server that has stopped reading', async (t) => {
  const { client, peer } = await startPair(t, { closeTimeout: 50 })
  peer.socket.pause()
  await t.rejects(client.close(), { code: 'FST_WS_AUTH_CLOSE_INCOMPLETE' })
  t.equal(client.state, 'closed')
})

t.test('close() rejects if the server turned down what was sent before it', async (t) => {
  const { url } = await startPlainServer(t, { maxPayload: 4 })
  const { client, seen } = startClient(t, url)
  client.send('too long')
  await t.rejects(client.close(), { code: 'FST_WS_AUTH_CLOSE_INCOMPLETE' })
  t.strictSame(codesOf(seen.close), [1009])
})

for (const [method, state] of [['abort', 'closed'], ['reconnect', 'connecting']]) {
  t.test(`${method}() cuts a close() short`, async (t) => {
    const { client, sockets } = await startScripted(t)
    sockets[0].accept()
    const closed = client.close()
    client[method]()
    await t.rejects(closed, { code: 'FST_WS_AUTH_CLOSE_INCOMPLETE' })
    sockets[0].end(1000)
    t.equal(client.state, state)
  })
}

for (const [when, perMessageDeflate, first] of [
  ['on a compressed link', true, 'text'],
  ['behind a Blob', false, new Blob([])]
]) {
  t.test(`a buffer may be reused as soon as send() returns, ${when}`, async (t) => {
    const { url, peers } = await startPlainServer(t, { perMessageDeflate })
    const { client, seen } = startClient(t, url)
    await seen.open.next()
    const reused = Buffer.alloc(2048)
    client.send(first)
    for (const letter of 'abc') client.send(reused.fill(letter))
    const [, ...received] = await (await peers.next()).take(4)
    t.strictSame(received.map((data) => data.toString('latin1', 0, 1)), ['a', 'b', 'c'])
  })
}

t.test('close() with messages queued does not wait out a pause', async (t) => {
  let attempts = 0
  const { url, peers } = await startPlainServer(t, { verifyClient: () => ++attempts > 1 })
  const { client, seen } = startClient(t, url, { backoff: { min: 60_000 }, closeTimeout: 10_000 })
  client.send('last words')
  await seen.close.next()
  await client.close()
  t.equal(await (await peers.next()).next(), 'last words')
})
