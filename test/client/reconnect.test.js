import { getEventListeners } from 'node:events'
import t from 'tap'
import { codesOf, countingToken, startClient, startPair, startPlainServer, startScripted } from './helpers.js'

t.test('open says why the client connected', async (t) => {
  const { client, seen, peers, peer, url } = await startPair(t)
  peer.socket.terminate()
  await seen.open.next()
  ;(await peers.next()).socket.close(4401, 'expired')
  await seen.open.next()
  const left = await peers.next()
  client.reconnect()
  await seen.open.next()
  t.matchStrict(await left.closed, { code: 1000 })
  await peers.next()
  client.url = `${url}/other`
  await seen.open.next()
  t.equal((await peers.next()).request.url, '/other')
  client.url = `${url}/other`
  t.equal(client.state, 'open', 'the same URL changes nothing')

  t.strictSame(seen.open.all.map(({ reason }) => reason), ['initial', 'dropped', 'unauthorized', 'requested', 'url'])
  t.strictSame(seen.close.all.map(({ code, byClient, willReconnect }) => [code, byClient, willReconnect]),
    [[1006, false, true], [4401, false, true], [1000, true, true], [1000, true, true]])
  t.ok(seen.close.all.every(({ duration }) => duration > 0))
})

t.test('an HTTP refusal is reported with its cause, and tried again', async (t) => {
  let attempts = 0
  const { url } = await startPlainServer(t, { verifyClient: (_, done) => done(++attempts > 1, 502) })
  const { seen } = startClient(t, url)
  t.matchStrict(await seen.open.next(), { reason: 'initial' })
  t.matchStrict(seen.error.all, [{ code: 'FST_WS_AUTH_CONNECTION_FAILED', cause: { message: /502/ } }])
  t.strictSame(seen.close.all, [{ code: 1006, reason: '', byClient: false, duration: 0, willReconnect: true }])
  t.strictSame(seen.statechange.all, ['waiting', 'connecting', 'open'])
})

async function failAndMeasure ({ clock, sockets }, code) {
  const closedAt = performance.now()
  sockets.at(-1).end(code)
  await clock.nextAsync()
  await clock.tickAsync(0)
  return sockets.at(-1).createdAt - closedAt
}

t.test('against a server that accepts and closes at once, the delays keep growing, with jitter', async (t) => {
  const scripted = await startScripted(t)
  const delays = []
  for (let round = 0; round < 16; round++) {
    scripted.sockets.at(-1).accept()
    delays.push(await failAndMeasure(scripted, 1011))
  }
  delays.forEach((delay, index) => {
    const longest = Math.min(30_000, 1000 * 2 ** index)
    t.ok(delay >= longest / 2 - 1 && delay <= longest, `${delay} is in the upper half of ${longest}`)
  })
  t.ok(new Set(delays.slice(6)).size > 5, 'also at the cap, the delays differ')

  scripted.sockets.at(-1).accept()
  await scripted.clock.tickAsync(9999)
  t.ok(await failAndMeasure(scripted) >= 14_999, 'not yet stable')
  scripted.sockets.at(-1).accept()
  await scripted.clock.tickAsync(10_000)
  t.ok(await failAndMeasure(scripted) <= 1000, 'a stable connection resets them')
})

t.test('a new URL ends a pause, unless a close listener sets it', async (t) => {
  const { client, clock, sockets } = await startScripted(t)
  client.on('close', () => { client.url = 'ws://127.0.0.1/spare' })
  sockets[0].end()
  await clock.tickAsync(499)
  t.equal(sockets.length, 1)
  await clock.tickAsync(501)
  t.equal(sockets[1].url, 'ws://127.0.0.1/spare')
  sockets[1].end()
  client.url = 'ws://127.0.0.1/third'
  await clock.tickAsync(0)
  t.equal(sockets[2].url, 'ws://127.0.0.1/third')
})

t.test('an attempt that gets no answer, or no welcome, times out', async (t) => {
  const { seen, clock, sockets } = await startScripted(t, { token: countingToken() })
  await clock.tickAsync(16_000)
  sockets[1].accept('ws-auth.v1')
  await clock.tickAsync(15_000)
  t.strictSame(codesOf(seen.error), ['FST_WS_AUTH_TIMEOUT', 'FST_WS_AUTH_TIMEOUT'])
  t.strictSame(sockets.slice(0, 2).map(({ readyState }) => readyState), [2, 2])
  t.strictSame(seen.open.all, [])
})

t.test('a token() that throws, rejects, hangs or gives nonsense is asked again', async (t) => {
  const cause = new Error('no network')
  let answerLate
  const answers = [
    () => { throw cause },
    () => Promise.reject(cause),
    () => new Promise((resolve) => { answerLate = resolve }),
    () => 'a secret',
    () => '',
    () => ({}),
    () => 'good'
  ]
  const { seen, clock, sockets } = await startScripted(t, { token: () => answers.shift()(), backoff: { max: 10 } })
  await clock.tickAsync(16_000)
  answerLate('late')
  await clock.tickAsync(0)
  t.strictSame(sockets.map(({ protocols }) => protocols), [['ws-auth.v1', 'bearer.good']])
  t.strictSame(codesOf(seen.error), Array(6).fill('FST_WS_AUTH_TOKEN_UNAVAILABLE'))
  t.equal(seen.error.all[0].cause, cause)
  t.notMatch(seen.error.all[3].message, /secret/)
  t.matchStrict(seen.error.all.slice(3), [
    { message: /a character/ },
    { message: /empty/ },
    { message: /must give a string.*object/ }
  ])
})

t.test('a pasted token is sent as the clean one is, and what a subprotocol cannot hold is escaped', async (t) => {
  const answers = ['Bearer a.b', ' "a.b"\n', 'bearer \'Bearer a.b\'', '\uFEFFa.b\r\n', 'a/b+c:d==']
  const { clock, sockets, client } = await startScripted(t, { token: () => answers.shift() })
  while (answers.length > 0) {
    client.reconnect()
    await clock.tickAsync(0)
  }
  t.strictSame(sockets.map(({ protocols }) => protocols[1]), [
    ...Array(4).fill('bearer.a.b'),
    'bearer.a%2Fb+c%3Ad%3D%3D'
  ])
})

t.test('a token() that gives false stops the client, and the next user does not send its queue', async (t) => {
  let token = 'alice'
  const { client, seen, clock, sockets } = await startScripted(t, { token: async () => token })
  sockets[0].end()
  client.send('from alice')
  token = false
  await clock.tickAsync(600_000)
  t.strictSame([client.state, sockets.length, codesOf(seen.error)], ['closed', 1, ['FST_WS_AUTH_SIGNED_OUT']])
  t.equal(seen.close.all.at(-1).willReconnect, false)
  await t.rejects(client.next(), { code: 'FST_WS_AUTH_SIGNED_OUT' })

  token = 'bob'
  client.reconnect()
  await clock.tickAsync(0)
  sockets[1].welcome()
  t.strictSame([client.state, sockets[1].sent], ['open', []])
})

t.test('a sign-out at a refresh closes the open connection at once', async (t) => {
  const { client, seen, clock, sockets } = await startScripted(t, {
    token: ({ reason }) => reason === 'connect' && 'alice'
  })
  sockets[0].welcome({ expiresIn: 600_000 })
  await t.rejects(client.refresh(), { code: 'FST_WS_AUTH_SIGNED_OUT' })
  t.strictSame([client.state, sockets[0].readyState, clock.countTimers()], ['closed', 2, 0])
  t.matchStrict(seen.close.all, [{ code: 1000, byClient: true, willReconnect: false }])
  t.strictSame(codesOf(seen.error), ['FST_WS_AUTH_SIGNED_OUT'])
})

t.test('only refusals with no admission between them add up', async (t) => {
  const scripted = await startScripted(t, { token: countingToken() })
  for (let round = 0; round < 3; round++) {
    for (let refusal = 0; refusal < 4; refusal++) await failAndMeasure(scripted, 4401)
    scripted.sockets.at(-1).welcome()
    await failAndMeasure(scripted, 4401)
  }
  t.equal(scripted.client.state, 'connecting')
  t.equal(scripted.sockets.length, 16)
})

t.test('shouldReconnect', async (t) => {
  t.test('can stop the client', async (t) => {
    const scripted = await startScripted(t, { shouldReconnect: ({ failures }) => failures < 3 })
    for (let round = 0; round < 3; round++) await failAndMeasure(scripted)
    t.strictSame(scripted.seen.close.all.map(({ willReconnect }) => willReconnect), [true, true, false])
    await t.rejects(scripted.client.next(), { code: 'FST_WS_AUTH_GAVE_UP', cause: { code: 1006 } })
  })

  t.test('cannot overrule 4403', async (t) => {
    const { client, seen, sockets } = await startScripted(t, { shouldReconnect: () => true })
    sockets[0].end(4403)
    t.equal(client.state, 'closed')
    t.strictSame(codesOf(seen.error), ['FST_WS_AUTH_FORBIDDEN'])
  })

  t.test('stops the client by throwing', async (t) => {
    const { client, seen, sockets } = await startScripted(t, { shouldReconnect: () => { throw new Error('oops') } })
    sockets[0].end()
    t.equal(client.state, 'closed')
    t.matchStrict(seen.error.all, [{ code: 'FST_WS_AUTH_CALLBACK_FAILED', cause: { message: 'oops' } }])
  })

  for (const method of ['abort', 'close']) {
    t.test(`may call ${method}()`, async (t) => {
      const { client, seen, clock, sockets } = await startScripted(t, { shouldReconnect: () => { client[method]() } })
      sockets[0].accept()
      sockets[0].end(1001)
      t.equal(client.state, 'closed')
      t.equal(seen.close.all.length, 1)
      t.equal(clock.countTimers(), 0)
    })
  }
})

t.test('a signal stops the client for good and leaves nothing behind', async (t) => {
  const controller = new AbortController()
  const { signal } = controller
  const { client, clock, sockets } = await startScripted(t, { signal, token: countingToken() })
  sockets[0].end()
  client.send('queued')
  controller.abort()
  t.matchStrict(client, { state: 'closed', queued: 0 })
  t.equal(clock.countTimers(), 0)
  t.strictSame(getEventListeners(signal, 'abort'), [])
  t.throws(() => client.reconnect(), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })

  const late = startClient(t, 'ws://127.0.0.1/', { signal, WebSocket: () => t.fail('connected') })
  await clock.tickAsync(0)
  await t.rejects(late.client.next(), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
})

t.test('a token that comes after abort() opens nothing', async (t) => {
  let give
  const { client, clock, sockets } = await startScripted(t, {
    token: () => new Promise((resolve) => { give = resolve })
  })
  client.abort()
  give('token')
  await clock.tickAsync(60_000)
  t.strictSame(sockets, [])
})

t.test('a WebSocket that cannot be created is reported', async (t) => {
  const { seen } = await startScripted(t, { WebSocket: class { constructor () { throw new Error('mixed content') } } })
  t.matchStrict(seen.error.all, [{ code: 'FST_WS_AUTH_CONNECTION_FAILED', cause: { message: 'mixed content' } }])
})

t.test('close does not promise a reconnect that an error listener has called off', async (t) => {
  const { url } = await startPlainServer(t, { verifyClient: () => false })
  for (const method of ['abort', 'close']) {
    const { client, seen } = startClient(t, url)
    client.on('error', () => client[method]())
    t.matchStrict(await seen.close.next(), { code: 1006, byClient: false, willReconnect: false })
    t.equal(seen.close.all.length, 1)
  }
})

t.test('a URL that shouldReconnect sets keeps the pause', async (t) => {
  const { client, seen, peer, url } = await startPair(t, {
    backoff: { min: 60_000 },
    shouldReconnect: () => { client.url = `${url}/spare` }
  })
  peer.socket.close(1013)
  t.matchStrict(await seen.close.next(), { code: 1013, willReconnect: true })
  t.matchStrict(client, { state: 'waiting', url: `${url}/spare` })
})

for (const [method, willReconnect] of [['abort', false], ['close', false], ['reconnect', true]]) {
  t.test(`close keeps the server's code when shouldReconnect calls ${method}()`, async (t) => {
    const { client, seen, peer } = await startPair(t, { shouldReconnect: () => { client[method]() } })
    peer.socket.close(4401, 'revoked')
    t.matchStrict(await seen.close.next(), { code: 4401, reason: 'revoked', byClient: false, willReconnect })
    t.equal(seen.close.all.length, 1)
  })
}

t.test('a close listener that reconnects or moves the client does not set itself off again', async (t) => {
  for (const act of [(client) => client.reconnect(), (client) => { client.url += 'x' }]) {
    const { client, seen } = await startPair(t)
    const stop = client.on('close', () => seen.close.all.length < 10 && act(client))
    client.reconnect()
    stop()
    await seen.open.next()
    t.strictSame(codesOf(seen.close), [1000])
  }
})

t.test('a close listener that goes by the state leaves a silent server for the next', async (t) => {
  const silent = await startPlainServer(t, { verifyClient: (_, done) => t.teardown(() => done(false)) })
  const { url } = await startPlainServer(t)
  const { client, seen } = startClient(t, silent.url, { connectTimeout: 500 })
  client.on('close', () => {
    if (client.state === 'waiting') client.url = url
  })
  await seen.open.next()
  t.matchStrict(seen.close.all[0], { reason: 'FST_WS_AUTH_TIMEOUT', byClient: true })
})
