import { execFile } from 'node:child_process'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { promisify } from 'node:util'
import fc from 'fast-check'
import t from 'tap'
import { codesOf, countingToken, startClient, startPair, startPlainServer, startScripted } from './helpers.js'

async function startOpen (t, options) {
  const scripted = await startScripted(t, options)
  const [socket] = scripted.sockets
  socket.accept()
  return { ...scripted, socket }
}

t.test('with no token it offers only the given subprotocols, and every message is the application\'s', async (t) => {
  const { seen, client, peer } = await startPair(t, { protocols: ['chat', 'v2'] })
  t.equal(peer.request.headers['sec-websocket-protocol'], 'chat,v2')
  t.strictSame(seen.open.all, [{ reason: 'initial', protocol: 'chat', expiresIn: null, resumed: false }])
  peer.send('{"type":"welcome","marker":"x"}')
  peer.send(Uint8Array.of(1, 2))
  t.equal(await client.next(), '{"type":"welcome","marker":"x"}')
  const bytes = await client.next()
  t.ok(bytes instanceof Uint8Array)
  t.strictSame([...bytes], [1, 2])
  await t.rejects(client.refresh(), { code: 'FST_WS_AUTH_REFRESH_FAILED' })
})

t.test('a server that chooses the token as its subprotocol does not get it into an event', async (t) => {
  const { url } = await startPlainServer(t, { handleProtocols: (offered) => [...offered].at(-1) })
  t.equal((await startClient(t, url, { token: () => 'secret' }).seen.open.next()).protocol, '')
})

t.test('next() passes over what does not match, and leaves it unread', async (t) => {
  const { client, socket } = await startOpen(t)
  socket.receive('early')
  const replies = Promise.all([client.next((data) => data === 'b'), client.next((data) => data === 'a')])
  for (const data of ['x', 'a', 'b', 'y', 'z']) socket.receive(data)
  t.strictSame(await replies, ['b', 'a'])
  t.equal(await client.next((data) => data === 'y'), 'y')
  t.strictSame([await client.next(), await client.next(), await client.next()], ['early', 'x', 'z'])
})

t.test('a next() that timed out or whose matcher threw takes no message', async (t) => {
  const { client, socket, clock } = await startOpen(t)
  const failures = [
    t.rejects(client.next({ timeout: 100 }), { code: 'FST_WS_AUTH_TIMEOUT' }),
    t.rejects(client.next((data) => JSON.parse(data), { timeout: 5000 }), SyntaxError)
  ]
  await clock.tickAsync(100)
  socket.receive('no JSON')
  await Promise.all(failures)
  await t.rejects(client.next((data) => JSON.parse(data)), SyntaxError)
  t.equal(await client.next(), 'no JSON')
  t.equal(clock.countTimers(), 0)
})

t.test('past maxUnread the oldest go, and a read in order is told of the gap', async (t) => {
  const { client, socket } = await startOpen(t, { maxUnread: 3 })
  for (const data of 'abcde') socket.receive(data)
  t.equal(await client.next((data) => data === 'e'), 'e')
  await t.rejects(client.next(), { code: 'FST_WS_AUTH_MESSAGES_DROPPED', message: /^2 / })
  t.equal(await client.next(), 'c')
})

t.test('nothing is kept for a program that only listens; once it reads, both get each message', async (t) => {
  const { client, socket } = await startOpen(t)
  const heard = []
  client.on('message', (data) => heard.push(data))
  socket.receive('before')
  const next = client.next()
  socket.receive('one')
  socket.receive('two')
  t.strictSame([await next, await client.next()], ['one', 'two'])
  t.strictSame(heard, ['before', 'one', 'two'])
})

t.test('a loop goes on across reconnects, and ends after the unread messages at close()', async (t) => {
  const { client, peer, peers } = await startPair(t)
  peer.send('a')
  const taken = []
  for await (const data of client) {
    taken.push(data)
    if (data === 'a') {
      peer.socket.terminate()
      const second = await peers.next()
      second.send('b')
      second.send('c')
    }
    if (data === 'b') await client.close()
  }
  t.strictSame(taken, ['a', 'b', 'c'])
})

t.test('a loop throws the final error; leaving one closes nothing', async (t) => {
  const { client, socket } = await startOpen(t)
  socket.receive('a')
  socket.receive('b')
  const first = client[Symbol.asyncIterator]()
  await first.next()
  await first.return()
  t.equal(client.state, 'open')
  socket.end(4403)
  const second = client[Symbol.asyncIterator]()
  t.matchStrict(await second.next(), { value: 'b' })
  await t.rejects(second.next(), { code: 'FST_WS_AUTH_FORBIDDEN' })
})

t.test('in Node a slow loop makes the server wait, and loses nothing', async (t) => {
  const { client, peer } = await startPair(t, { maxUnread: 10 })
  const sent = Array.from({ length: 2000 }, (_, n) => String(n).padEnd(1000))
  for (const data of sent) peer.send(data)
  const taken = []
  for await (const data of client) {
    await nextTurn()
    if (taken.push(data) === sent.length) break
  }
  t.equal(taken.join(), sent.join())
})

t.test('close() from inside a loop that has fallen behind completes', async (t) => {
  const { client, peer } = await startPair(t, { maxUnread: 2 })
  const loop = client[Symbol.asyncIterator]()
  const first = loop.next()
  const overflowed = new Promise((resolve) => client.on('message', (data) => data === '5' && resolve()))
  for (let n = 0; n < 6; n++) peer.send(String(n))
  await Promise.all([first, overflowed])
  await client.close()
  t.matchStrict(await peer.closed, { code: 1000 })
})

t.test('unknown control messages are ignored, and no control message reaches the application', async (t) => {
  const { client, sockets: [socket], seen } = await startScripted(t, { token: countingToken() })
  socket.welcome({ resumeToken: 'later' })
  for (const type of ['resume', 'heartbeat', 'welcome', 'refused']) socket.control({ type, id: 99, marker: 'other' })
  socket.receive('other{}')
  t.equal(await client.next(), 'other{}')
  t.strictSame([seen.error.all, seen.open.all.length], [[], 1])
})

t.test('whatever text stands in for a control message, the client ignores it or drops that link', async (t) => {
  const { client, sockets, seen, clock } = await startScripted(t, { token: countingToken() })
  const typed = fc.record({
    type: fc.constantFrom('welcome', 'heartbeat', 'expiry', 'refreshed', 'refused'),
    id: fc.jsonValue(),
    expiresIn: fc.jsonValue(),
    marker: fc.jsonValue(),
    heartbeat: fc.jsonValue()
  })
  const anyText = fc.oneof(fc.string(), fc.json(), typed.map(JSON.stringify))
  await fc.assert(fc.asyncProperty(anyText, fc.boolean(), async (text, first) => {
    client.reconnect()
    await clock.tickAsync(0)
    const socket = sockets.at(-1)
    if (first) {
      socket.accept('ws-auth.v1')
      socket.receive(text)
    } else {
      socket.welcome()
      socket.control(text)
    }
    return client.state === 'open' || seen.close.all.at(-1).reason === 'FST_WS_AUTH_BAD_CONTROL_MESSAGE'
  }), { seed: 4, numRuns: 300 })
  t.strictSame([...new Set(codesOf(seen.error))], ['FST_WS_AUTH_BAD_CONTROL_MESSAGE'])
})

t.test('listeners see events in order even when one of them acts on the client', async (t) => {
  const { client, sockets } = await startScripted(t)
  const order = []
  client.on('statechange', (state) => state === 'open' && client.abort())
  for (const name of ['statechange', 'open', 'close']) {
    client.on(name, (value) => order.push(name === 'statechange' ? `(${value})` : name))
  }
  sockets[0].accept()
  t.strictSame(order, ['(open)', 'open', 'close', '(closed)'])
})

t.test('a listener that throws is reported, and the others still run', async (t) => {
  const { client, socket, seen } = await startOpen(t)
  const heard = []
  const broken = () => { throw new Error('oops') }
  client.on('message', broken)
  client.on('message', (data) => heard.push(data))
  socket.receive('a')
  client.off('message', broken)
  socket.receive('b')
  t.strictSame(heard, ['a', 'b'])
  t.matchStrict(seen.error.all, [{ code: 'FST_WS_AUTH_CALLBACK_FAILED', cause: { message: 'oops' } }])
  t.equal(seen.error.all.length, 1)
})

t.test('with no error listener, what a listener throws is an uncaught exception', async (t) => {
  const { url } = await startPlainServer(t)
  const entry = new URL('../../dist/lib/client/node.js', import.meta.url)
  const program = `import { connect } from '${entry}'; connect('${url}').on('open', () => { throw new Error('oops') })`
  await t.rejects(
    promisify(execFile)(process.execPath, ['--input-type=module', '-e', program], { timeout: 60_000 }),
    { code: 1, stderr: /Error: oops/ }
  )
})

t.test('abort() ends a loop that is busy, even if the client starts again before its next step', async (t) => {
  const { client, peer, peers } = await startPair(t)
  const loop = client[Symbol.asyncIterator]()
  peer.send('for the last user')
  await loop.next()
  client.abort()
  client.reconnect()
  ;(await peers.next()).send('for the next user')
  t.strictSame(await loop.next(), { done: true, value: undefined })
  t.equal(await client.next({ timeout: 10_000 }), 'for the next user')
})
