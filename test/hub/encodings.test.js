import diagnostics from 'node:diagnostics_channel'
import { decode, encode, ExtData } from '@msgpack/msgpack'
import fc from 'fast-check'
import t from 'tap'
import { memoryBroker } from 'fastify-ws-auth'
import fuzzMessagePack from '../../bench/fuzz/message-pack.js'
import { hubAt } from '../../dist/lib/hub/audience.js'
import { withLength } from '../../dist/lib/hub/message-pack.js'
import { kCore } from '../../dist/lib/core/core.js'
import { alice, bob, collect, invocation, packing, record, startHub } from './helpers.js'

const hello = Buffer.from(record({ protocol: 'messagepack', version: 1 }))
const pack = (...fields) => withLength(encode(fields, { useBigInt64: true, maxDepth: Infinity }))
const unpack = (bytes) => decode(bytes.subarray(bytes.findIndex((byte) => byte < 0x80) + 1), { useBigInt64: true })
const nested = (depth) => depth === 0 ? 1 : [nested(depth - 1)]

/** A call of `echo` whose one argument is these bytes. */
const echoOf = (...bytes) =>
  withLength(Buffer.concat([encode([1, {}, '1', 'echo', [0]]).subarray(0, -1), Buffer.from(bytes)]))

async function packingPeer ({ connect }, first = Buffer.alloc(0)) {
  const peer = await connect(alice, '/hub')
  peer.send(Buffer.concat([hello, first]))
  await peer.next()
  return Object.assign(peer, { read: async () => unpack(await peer.next()) })
}

t.test('bytes, dates and 64-bit numbers keep their types, and toJSON hides what it hides from JSON', async (t) => {
  let got
  const model = { password: 'hunter2', toJSON: () => ({ name: 'alice', gone: undefined, list: [undefined, () => {}] }) }
  const server = await startHub(t, { methods: { keep: (call, ...args) => (got = args), model: () => model } })
  t.matchStrict((await server.post('negotiate', alice)).json(), {
    availableTransports: [{ transferFormats: ['Text', 'Binary'] }]
  })

  const client = await server.join(alice, { signalr: packing })
  const [bytes, ...rest] = await client.invoke('keep', Uint8Array.of(0, 255), new Date(1e12 + 1), 2 ** 40, -1.5, NaN)
  t.strictSame(got, [Buffer.of(0, 255), new Date(1e12 + 1), 2 ** 40, -1.5, NaN])
  t.strictSame([Buffer.from(bytes), ...rest], got)
  server.hub.all().send('Event', model)
  t.strictSame(
    [await client.invoke('model'), ...await client.drain()],
    Array(2).fill({ name: 'alice', list: [null, null] })
  )

  const peer = await packingPeer(server, pack(1, {}, '1', 'keep', [2n ** 63n, 2n ** 40n]))
  t.strictSame(
    await peer.read(),
    [3, {}, '1', 3, [2n ** 63n, 2n ** 40n]],
    'a call may share a message with the handshake'
  )
  t.strictSame(got, [2n ** 63n, 2 ** 40])
})

t.test('a map\'s keys may be numbers and booleans, as in a .NET dictionary', async (t) => {
  const keys = [1, -200, 1.5, 7n, 2n ** 64n - 1n, -(2n ** 63n), true, false]
  const entries = keys.flatMap((key, nth) => [...encode(key, { useBigInt64: true }), nth])
  const peer = await packingPeer(await startHub(t), echoOf(0x80 + keys.length, ...entries))
  t.strictSame(await peer.read(), [3, {}, '1', 3, Object.fromEntries(keys.map((key, nth) => [String(key), nth]))])
})

t.test('MessagePack records may span messages, and unknown types are ignored', async (t) => {
  const peer = await packingPeer(await startHub(t, { keepAliveInterval: 60_000 }))
  const long = 'x'.repeat(300)
  for (const byte of Buffer.concat([
    pack(8, 1),
    pack(99),
    pack(6),
    pack(1, { trace: 'a' }, '1', 'echo', [long]),
    pack(1, {}, '2', 'echo', [nested(62)], [])
  ])) {
    peer.send(Buffer.of(byte))
  }
  t.strictSame([await peer.read(), await peer.read()], [[3, {}, '1', 3, long], [3, {}, '2', 3, nested(62)]])
})

t.test('bad MessagePack closes that connection alone, and says why', async (t) => {
  const server = await startHub(t)
  const bystander = await server.join(bob, { signalr: packing })
  for (const [bytes, problem, code = 1008] of [
    [Buffer.of(0x81, 0x80, 0x40), 'maxPayload', 1009],
    [Buffer.of(0xff, 0xff, 0xff), 'maxPayload', 1009],
    [Buffer.of(0x80, 0x80, 0x80, 0x80, 0x80), 'more than 5 bytes'],
    [Buffer.of(0), 'is empty'],
    [withLength(encode({ type: 6 })), 'not a MessagePack array'],
    [withLength(Buffer.of(0x91, 6, 6)), 'not valid'],
    ...[0xc6, 0xdb, 0xdd, 0xdf].map((head) => [echoOf(head, 0xff, 0xff, 0xff, 0xff), 'not valid']),
    [echoOf(0xc1), 'not valid'],
    [echoOf(...encode(nested(63))), 'deeper than 64 levels'],
    [withLength(Buffer.alloc(400_000, 0x91)), 'deeper than 64 levels'],
    ...[[{}, 350_000], [[], 350_000], [Buffer.alloc(0), 117_000]].map(([each, count]) => [
      pack(1, {}, '1', 'echo', [Array(count).fill(each)]),
      'too many arrays'
    ]),
    [echoOf(0x81, ...encode('__proto__'), 0x80), '__proto__'],
    ...[['__proto__'], Buffer.from('__proto__'), null, new Date(0)].map((key) => [
      echoOf(0x81, ...encode(key), 0x80),
      'key that is not text'
    ]),
    [echoOf(...encode([{ constructor: { prototype: {} } }])), 'constructor.prototype'],
    [echoOf(...encode(new ExtData(1, Uint8Array.of(1)))), 'other than the timestamp'],
    [echoOf(0xc7, 12, 0xff, 0, 0, 0, 0, 0x7f, 0, 0, 0, 0, 0, 0, 0), 'out of range'],
    [pack(), '"type" must be'],
    [pack(1, {}, 1, 'echo', []), '"invocationId" must be'],
    [pack(1, {}, '1', 'echo', Uint8Array.of(1)), '"arguments" must be'],
    [pack(3, {}, '1', 4), 'a completion has']
  ]) {
    const peer = await packingPeer(server)
    peer.send(bytes)
    t.matchStrict(await peer.read(), [7, problem, code === 1009], problem)
    t.equal((await peer.closed).code, code)
  }
  t.equal(await bystander.invoke('echo', '__proto__'), '__proto__')
})

t.test('damaged MessagePack gives what a slower reader gives, wherever it is cut', async (t) => {
  t.doesNotThrow(() => fc.assert(fuzzMessagePack, { seed: 16, numRuns: 500 }))
})

const json = {
  replacer (key, value) {
    if (this[key] instanceof Uint8Array) return `base64:${Buffer.from(this[key]).toString('base64')}`
    return typeof value === 'number' || typeof value === 'bigint' ? `n:${value}` : value
  },
  reviver: (key, value) => key === 'target' || String(value).startsWith('n:') ? BigInt(value.slice(2)) : value
}

t.test('the replacer and the reviver see the app\'s values, and none of the protocol\'s', async (t) => {
  const { join, raw } = await startHub(t, {
    json,
    methods: {
      add: (call, { n }, more) => n + more,
      ask: async (call) => await call.caller.invoke('Same', 2n) + 1n,
      async * double (call, numbers) { for await (const n of numbers) yield n * 2n }
    }
  })
  const client = await join(alice)
  client.on('Same', (value) => value)
  t.equal(await client.invoke('add', { n: 'n:9007199254740993' }, 'n:1'), 'n:9007199254740994')
  t.equal(await client.invoke('ask'), 'n:3')
  const numbers = new packing.Subject()
  const doubled = []
  const ended = t.rejects(collect(client.stream('double', numbers), doubled), /reviver threw/)
  numbers.next('n:2')
  while (doubled.length === 0) await client.drain()
  numbers.next('n:two')
  await ended
  t.strictSame(doubled, ['n:4'])

  const peer = await raw()
  peer.send(invocation('1', 'echo', 'n:two') + invocation('2', 'echo', 1))
  t.matchStrict([await peer.read(), await peer.read()], [
    { invocationId: '1', error: 'FST_WS_AUTH_HUB_BAD_CALL' },
    { result: 'n:1' }
  ])
})

t.test('a send is encoded once for each protocol, also from a sender that does not know the hub\'s options', async (t) => {
  let replaced = 0
  const replacer = function (key, value) {
    if (key === 'bytes') replaced++
    return json.replacer.call(this, key, value)
  }
  const { app, hub, join } = await startHub(t, { json: { replacer } })
  const [plain, packed] = [
    [await join(alice), await join(bob)],
    [await join(alice, { signalr: packing }), await join(bob, { signalr: packing })]
  ]

  for (const [sender, times] of [[hub, 1], [hubAt(app.wsAuth[kCore].cluster, '/hub'), 2]]) {
    sender.all().send('Event', { bytes: Buffer.of(1), n: 1 })
    t.equal(replaced, times)
    for (const client of plain) t.strictSame(await client.drain(), [{ bytes: 'base64:AQ==', n: 'n:1' }])
    for (const client of packed) t.strictSame((await client.drain()).map(({ bytes, n }) => [[...bytes], n]), [[[1], 1]])
  }
})

t.test('a key that one client has chosen does not cost MessagePack clients their connection', async (t) => {
  const server = await startHub(t, {
    methods: { score: (call, name) => server.hub.all().send('Event', { [name]: 1, at: 2 }) }
  })
  const [packed, plain] = [await server.join(alice, { signalr: packing }), await server.join(bob)]
  await plain.invoke('score', '__proto__')
  t.strictSame(await packed.drain(), [{ at: 2 }])
})

t.test('types that another node has garbled reach nobody, and JSON clients still get the event', async (t) => {
  const broker = memoryBroker()
  const [{ join }, other] = [await startHub(t, {}, { broker }), await startHub(t, {}, { broker })]
  const [packed, plain] = [await join(alice, { signalr: packing }), await join(bob)]
  const data = record({ type: 1, target: 'Event', arguments: ['plain'] })
  for (const value of [
    ['a', 1], ['b', {}], ['d', 'soon'], ['d', 1e300], ['i', '1e3'], ['n', 'one'], ['constructor'], []
  ]) {
    const selector = { to: 'all', hub: '/hub', details: { args: ['a', [value]] } }
    t.throws(() => other.app.wsAuth[kCore].cluster.link.send({ selector, data }), {
      code: 'FST_WS_AUTH_INVALID_ARGUMENT'
    })
    t.strictSame([await packed.drain(), await plain.drain()], [[], ['plain']])
  }
})

t.test('a send at the moment of a connection\'s admission reaches the others', async (t) => {
  const { hub, join } = await startHub(t)
  const first = await join(alice, { signalr: packing })
  const announce = () => hub.all().send('Event', 'joined')
  diagnostics.subscribe('fastify-ws-auth.connect', announce)
  t.teardown(() => diagnostics.unsubscribe('fastify-ws-auth.connect', announce))
  const second = await join(bob)
  t.strictSame([await first.drain(), await second.drain()], [['joined'], []])
})
