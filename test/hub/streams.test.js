import { EventEmitter, on, once } from 'node:events'
import { Readable } from 'node:stream'
import { setImmediate as turn } from 'node:timers/promises'
import t from 'tap'
import { HubError } from 'fastify-ws-auth/hub'
import { gate } from '../helpers/app.js'
import { alice, clients, collect, invocation, record, startHub } from './helpers.js'

const streamCall = (invocationId, target) => record({ type: 4, invocationId, target, arguments: [] })
const uploadCall = (target) => record({ type: 1, invocationId: 'call', target, arguments: [], streamIds: ['up'] })
const item = (item) => record({ type: 2, invocationId: 'up', item })

const methods = {
  async * count (call, n) { for (let i = 0; i < n; i++) yield i },
  async * broken (call, error) { yield undefined; throw error ? new HubError(error) : new Error('secret') },
  readable: async () => Readable.from(['a', 'b']),
  async * double (call, numbers) { for await (const number of numbers) yield number * 2 },
  sum: {
    args: [{ type: 'number' }],
    streams: [{ type: 'number' }],
    async handler (call, total, numbers) {
      for await (const number of numbers) total += number
      return total
    }
  }
}

for (const [version, signalr] of Object.entries(clients)) {
  t.test(`client ${version} reads streams to their end or their error`, async (t) => {
    const client = await (await startHub(t, { methods })).join(alice, { signalr })
    t.strictSame(await collect(client.stream('count', 3000)), Array.from({ length: 3000 }, (_, i) => i))
    t.strictSame(await collect(client.stream('readable')), ['a', 'b'])
    const items = []
    await t.rejects(collect(client.stream('broken', 'No more'), items), { message: /^No more$/ })
    t.strictSame(items, [null])
    await t.rejects(collect(client.stream('broken')), { message: /could not complete broken$/ })
    await t.rejects(client.invoke('count', 1), { message: /count gives a stream/ })
    await t.rejects(collect(client.stream('echo', 1)), { message: /echo gives no stream/ })
  })

  t.test(`client ${version} makes calls beside an open stream, and cancels it`, async (t) => {
    const feed = new EventEmitter()
    const { app, join } = await startHub(t, {
      methods: {
        async * follow ({ signal }) {
          try {
            for await (const [value] of on(feed, 'value', { signal })) yield value
          } finally {
            feed.emit('stopped', signal.reason.code)
          }
        },
        emit: (call, value) => feed.emit('value', value)
      }
    })
    const client = await join(alice, { signalr })
    const subscription = client.stream('follow').subscribe({ next: () => subscription.dispose() })
    const stopped = once(feed, 'stopped')
    t.equal(await client.invoke('emit', 1), true)
    t.strictSame(await stopped, ['FST_WS_AUTH_HUB_CANCELLED'])
    t.equal(await client.invoke('emit', 2), false)
    t.notMatch(app.logs.join(''), '"level":50')
  })

  t.test(`client ${version} streams to the server, and makes calls meanwhile`, async (t) => {
    const client = await (await startHub(t, { methods })).join(alice, { signalr })
    const [numbers, wrong, failing] = Array.from({ length: 3 }, () => new signalr.Subject())
    const sum = client.invoke('sum', 100, numbers)
    const doubled = collect(client.stream('double', numbers))
    numbers.next(1)
    t.equal(await client.invoke('echo', 'meanwhile'), 'meanwhile')
    numbers.next(2)
    numbers.complete()
    t.strictSame([await sum, await doubled], [103, [2, 4]])

    const ends = [
      t.rejects(client.invoke('sum', 0, wrong), { message: /an item of streams\/0 must be number$/ }),
      t.rejects(client.invoke('sum', 0, failing), { message: /could not complete sum$/ })
    ]
    wrong.next('1')
    wrong.next(2)
    failing.error(new Error('disk failed'))
    await Promise.all(ends)
    t.equal(await client.invoke('echo', 1), 1)
  })
}

t.test('a Readable is destroyed when it is cancelled while idle, or was asked for the wrong way', async (t) => {
  const sources = []
  const { app, raw } = await startHub(t, {
    methods: { idle: () => sources[sources.push(new Readable({ read () {} })) - 1] }
  })
  const peer = await raw()
  peer.send(invocation('1', 'idle'))
  t.matchStrict(await peer.read(), { error: 'gives a stream' })
  peer.send(streamCall('2', 'idle') + record({ type: 5, invocationId: '2' }))
  t.strictSame(await peer.read(), { type: 3, invocationId: '2' })
  t.strictSame(sources.map(({ destroyed }) => destroyed), [true, true])
  t.notMatch(app.logs.join(''), '"level":50')
})

t.test('a stream waits for a reader that has stopped, goes on with it, and ends with its socket', async (t) => {
  const source = new EventEmitter()
  let produced = 0
  const { raw } = await startHub(t, {
    limits: { maxBufferedBytes: 256 * 1024 },
    methods: {
      async * endless () {
        try {
          while (produced < 20_000) yield [produced++, 'x'.repeat(16 * 1024)]
        } finally {
          source.emit('ended')
        }
      }
    }
  })
  const peer = await raw()
  peer.send(streamCall('1', 'endless'))
  await peer.next()
  peer.socket.pause()
  for (let idle = 0, seen = -1; idle < 200; idle = seen === produced ? idle + 1 : 0) {
    seen = produced
    await turn()
  }
  const stalledAt = produced
  t.ok(
    stalledAt < 5000 && peer.connection.socket.readyState === peer.connection.socket.OPEN,
    `stopped after ${stalledAt} items`
  )

  peer.socket.resume()
  const numbers = []
  while (numbers.length < stalledAt + 50) {
    const { type, item } = await peer.read()
    if (type === 2) numbers.push(item[0])
  }
  t.ok(numbers.every((number, position) => number === position + 1))
  peer.socket.terminate()
  await once(source, 'ended')
  t.ok(produced < 20_000)
})

async function startBacklog (t, limits) {
  const held = gate()
  async function store (call, chunks) {
    await held.wait()
    let count = 0
    for await (const chunk of chunks) count += chunk.length
    return count
  }
  const peer = await (await startHub(t, { limits: { maxPendingBytes: 20_000, ...limits }, methods: { store } })).raw()
  peer.send(uploadCall('store'))
  for (let i = 0; i < 100; i++) peer.send(item('x'.repeat(10_000)))
  peer.send(record({ type: 3, invocationId: 'up' }))
  while (!peer.connection.socket.isPaused) await turn()
  return { held, peer }
}

t.test('an upload that runs ahead of its method is held back, and loses nothing', async (t) => {
  const { held, peer } = await startBacklog(t)
  held.release()
  t.matchStrict(await peer.read(), { invocationId: 'call', result: 1_000_000 })
})

t.test('a backlog that does not move closes its connection', async (t) => {
  const { peer } = await startBacklog(t, { handshakeTimeout: 1000 })
  t.strictSame(await peer.closed, { code: 4429, reason: 'maxPendingBytes' })
})

t.test('the arguments of open streams count towards the backlog', async (t) => {
  const { raw } = await startHub(t, {
    limits: { maxPendingBytes: 20_000, handshakeTimeout: 1000 },
    methods: { async * idle () { yield gate().wait() } }
  })
  const peer = await raw()
  for (const invocationId of ['1', '2', '3']) {
    peer.send(record({ type: 4, invocationId, target: 'idle', arguments: ['x'.repeat(8000)] }))
  }
  t.strictSame(await peer.closed, { code: 4429, reason: 'maxPendingBytes' })
})

t.test('an upload that is cut off fails, rather than seem complete', async (t) => {
  const source = new EventEmitter()
  const store = (call, chunks) => Readable.from(chunks).toArray().catch((error) => source.emit('failed', error.code))
  const peer = await (await startHub(t, { methods: { store } })).raw()
  peer.send(uploadCall('store') + item(1))
  await peer.drain()
  peer.socket.terminate()
  t.strictSame(await once(source, 'failed'), ['FST_WS_AUTH_CONNECTION_CLOSED'])
})

t.test('attaching a stream that the method never reads does not let a call jump the queue', async (t) => {
  const held = gate()
  const peer = await (await startHub(t, { methods: { slow: held.wait } })).raw()
  peer.send(uploadCall('slow') + invocation('next', 'echo', 1))
  t.strictSame(await peer.drain(), [])
  held.release()
  t.matchStrict([await peer.read(), await peer.read()], [{ invocationId: 'call' }, { invocationId: 'next' }])
})
