import { once } from 'node:events'
import { Readable } from 'node:stream'
import t from 'tap'
import { CallError } from 'fastify-ws-auth/channels'
import { gate, sign } from '../helpers/app.js'
import { connectionOf, join, speak, startChannels, TENANTS } from './helpers.js'

const alice = { sub: 'alice', roles: ['reader'], org: 'a' }

async function readAll (stream, items = []) {
  for await (const item of stream) items.push(item)
  return items
}

/** A channel whose stream `count` never ends. `source` tells how far it has got, and when it has been closed. */
async function startCounting (t, { item = (n) => n, method, options } = {}) {
  const source = { produced: 0, closed: gate() }
  async function * handler (call) {
    source.signal = call.signal
    try {
      for (;;) yield item(source.produced++)
    } finally {
      source.closed.wait()
    }
  }
  const server = await startChannels(t, { feed: { methods: { count: { ...method, handler } } } }, options)
  return { server, source, feed: await join(t, server, { ...alice }, 'feed') }
}

/** Resolves once a whole call has passed with no new item. */
async function stalled (feed, source) {
  for (let seen; seen !== source.produced; await feed.call('ping')) seen = source.produced
}

t.test('a stream gives JSON values and bytes, from a generator or a Readable', async (t) => {
  const values = [1, 'text', '\ud83d', '\ude00', '\x17{"c":"feed"}\nforged', { a: [null] }, '', Buffer.from([0, 0x17])]
  const methods = { async * each () { yield * [...values, undefined] }, file: () => Readable.from(values) }
  const feed = await join(t, await startChannels(t, { feed: { methods } }), alice, 'feed')
  const raw = []
  feed.client.on('message', (data) => raw.push(data))
  t.strictSame(await readAll(feed.stream('each')), [...values, null])
  t.strictSame(await readAll(feed.stream('file')), values)
  t.strictSame([await feed.drain(), raw], [[], []], 'no item is taken for a message')
})

t.test('a failure comes behind the items before it, and tells only what a CallError says', async (t) => {
  async function * fail (call, kind) {
    yield 1
    if (kind === 'item') yield 2n
    throw kind === 'own' ? new CallError('Out of words') : new Error('secret')
  }
  const feed = await join(t, await startChannels(t, { feed: { methods: { fail } } }), alice, 'feed')
  const general = 'The server could not complete fail'
  for (const [kind, message] of [['own', 'Out of words'], ['other', general], ['item', general]]) {
    const [stream, items] = [feed.stream('fail', kind), []]
    await feed.call('ping')
    await t.rejects(readAll(stream, items), { message })
    t.strictSame(items, [1])
  }
})

t.test('the wrong kind of call is told which to use, and a stream cannot have retry', async (t) => {
  const { feed, source } = await startCounting(t)
  await t.rejects(feed.call('count'), { code: 'FST_WS_AUTH_HUB_BAD_CALL', message: /use stream\(\)$/ })
  await t.rejects(readAll(feed.stream('ping')), { code: 'FST_WS_AUTH_HUB_BAD_CALL', message: /use call\(\)$/ })
  await t.rejects(readAll(feed.with({ retry: true }).stream('count')), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  t.equal(source.produced, 0)
})

for (const [size, ahead] of [[1, 1024], [16 * 1024, 16], [1024 * 1024, 4]]) {
  t.test(`a reader that stalls stops the producer ${ahead} items of ${size} bytes ahead, and nothing else`, async (t) => {
    const { server, feed, source } = await startCounting(t, { item: (n) => String(n).padEnd(size) })
    const stream = feed.stream('count')
    await stalled(feed, source)
    while (source.produced <= ahead) await feed.call('ping')
    await stalled(feed, source)
    t.equal(source.produced, ahead + 1, 'one more waits on the server')
    server.app.wsAuth.channel('feed').send('news')
    t.equal(await feed.message.next(), 'news')
    const numbers = []
    for await (const item of stream) if (numbers.push(Number(item)) === 3 * ahead) break
    t.strictSame(numbers, [...numbers.keys()])
    await source.closed.reached
    t.equal(source.signal.aborted, true, 'leaving the loop cancels the call')
  })
}

t.test('reading fast does not count against maxMessagesPerSecond, but made-up confirmations do', async (t) => {
  const options = { limits: { maxMessagesPerSecond: 20 } }
  const { server, feed } = await startCounting(t, { options })
  for await (const item of feed.stream('count')) if (item === 20_000) break
  t.equal(await feed.call('ping'), undefined)

  const peer = await speak(server, { sub: 'mallory' })
  for (let i = 0; i < 50; i++) peer.control({ type: 'read', id: 1 })
  t.equal((await peer.closed).code, 4429)
})

const ENDINGS = {
  'a dropped link': ['CONNECTION_CLOSED', ({ connection }) => connection.socket.terminate()],
  'a lost policy': ['FORBIDDEN', ({ connection }) => connection.refresh(sign({ ...alice, roles: [] }))],
  'a move to another tenant': ['FORBIDDEN', ({ connection }) => connection.refresh(sign({ ...alice, org: 'b' }))],
  'a revocation': ['CONNECTION_CLOSED', ({ server }) => server.app.wsAuth.revoke({ user: 'alice' })],
  'a drain': ['CONNECTION_CLOSED', ({ server }) => server.app.wsAuth.drain({ over: 0 })],
  'leaving the channel': ['NOT_SUBSCRIBED', ({ feed }) => feed.leave()],
  'its signal': ['HUB_CANCELLED', ({ controller }) => controller.abort()]
}

for (const [what, [code, end]] of Object.entries(ENDINGS)) {
  t.test(`a stream whose reader has stalled ends at ${what}`, async (t) => {
    const options = { ...TENANTS, shutdownTimeout: 60 }
    const { server, feed, source } = await startCounting(t, { method: { policy: { roles: ['reader'] } }, options })
    const controller = new AbortController()
    const stream = feed.with({ signal: controller.signal }).stream('count')
    await stream.next()
    await stalled(feed, source)
    await end({ server, feed, controller, connection: connectionOf(server, 'alice') })
    await source.closed.reached
    t.equal(source.signal.aborted, true)
    await t.rejects(readAll(stream), { code: `FST_WS_AUTH_${code}` })
  })
}

t.test('a stream that has arrived whole outlives its link, but not its user', async (t) => {
  let runs = 0
  const server = await startChannels(t, { feed: { methods: { async * two () { yield * [++runs, 'end'] } } } })
  const feed = await join(t, server, alice, 'feed')
  const [first, second] = [feed.stream('two'), feed.stream('two')]
  await feed.call('ping')
  await feed.call('ping')
  connectionOf(server, 'alice').socket.terminate()
  await feed.subscribed.next()
  t.strictSame(await readAll(first), [1, 'end'])
  feed.client.claims = { sub: 'bob' }
  feed.client.reconnect()
  await feed.subscribed.next()
  await t.rejects(second.next(), { code: 'FST_WS_AUTH_USER_CHANGED' })
  t.equal(runs, 2)
})

t.test('return() cancels a stream while its reader waits for an item', async (t) => {
  const started = gate()
  let aborted
  async function * silent (call) {
    aborted = once(call.signal, 'abort')
    started.wait()
    await aborted
    yield 'too late'
  }
  const feed = await join(t, await startChannels(t, { feed: { methods: { silent } } }), alice, 'feed')
  const stream = feed.stream('silent')
  const next = stream.next()
  await started.reached
  await stream.return()
  t.equal((await next).done, true)
  await t.resolves(aborted)
})

t.test('a web stream is read, and is cancelled while it waits for data', async (t) => {
  const cancelled = gate()
  const body = () => new ReadableStream({ start: (source) => source.enqueue('first'), cancel () { cancelled.wait() } })
  const methods = { body, whole: () => new Response('text').body }
  const feed = await join(t, await startChannels(t, { feed: { methods } }), alice, 'feed')
  t.strictSame(await readAll(feed.stream('whole')), [Buffer.from('text')])
  const stream = feed.stream('body')
  t.equal((await stream.next()).value, 'first')
  await stream.return()
  await t.resolves(cancelled.reached)
})

t.test('a cancelled stream keeps its place until its source has cleaned up', async (t) => {
  const cleaning = gate()
  async function * count () {
    try {
      for (;;) yield 1
    } finally {
      await cleaning.wait()
    }
  }
  const server = await startChannels(t, { feed: { methods: { count }, limits: { maxStreams: 1 } } })
  const feed = await join(t, server, alice, 'feed')
  const stream = feed.stream('count')
  await stream.next()
  await stream.return()
  await cleaning.reached
  await t.rejects(feed.stream('count').next(), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED' })
  cleaning.release()
  t.equal((await feed.stream('count').next()).value, 1)
  feed.leave()
})

t.test('a flood of streams gets refusals, and hurts only its own connection', async (t) => {
  const { server, feed } = await startCounting(t)
  const streams = Array.from({ length: 200 }, () => feed.stream('count'))
  const firsts = await Promise.all(streams.map((stream) => stream.next().catch(({ code }) => ({ value: code }))))
  t.equal(firsts.filter(({ value }) => value === 'FST_WS_AUTH_LIMIT_EXCEEDED').length, 200 - 32)
  const bob = await join(t, server, { sub: 'bob' }, 'feed')
  t.equal((await bob.stream('count').next()).done, false)
  for (const stream of streams) await stream.return()
  await feed.call('ping')
  t.equal((await feed.stream('count').next()).done, false, 'a cancelled stream frees its place')
})

for (const kind of ['call', 'stream']) {
  t.test(`the error of a ${kind} waits while its policy is judged again, as its result would`, async (t) => {
    const [working, judging] = [gate(), gate()]
    async function fail () {
      await working.wait()
      throw new CallError('secret')
    }
    const policy = ({ identity }) => identity.groups.role.includes('reader') || judging.wait().then(() => false)
    const handler = kind === 'call' ? fail : async function * () { yield await fail() }
    const server = await startChannels(t, { doc: { methods: { work: { policy, handler } } } })
    const doc = await join(t, server, alice, 'doc')
    const outcome = (kind === 'call' ? doc.call('work') : readAll(doc.stream('work'))).catch(({ code }) => code)
    await working.reached
    await connectionOf(server, 'alice').refresh(sign({ ...alice, roles: [] }))
    working.release()
    await t.rejects(doc.call('unknown'))
    judging.release()
    t.equal(await outcome, 'FST_WS_AUTH_FORBIDDEN')
  })
}
