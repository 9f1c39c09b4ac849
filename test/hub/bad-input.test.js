import t from 'tap'
import { gate } from '../helpers/app.js'
import { aborted, alice, bob, handshake, invocation, protocols, record, startHub } from './helpers.js'

const methods = { wait: ({ signal }) => aborted(signal) }
const call = (fields) => record({ type: 1, invocationId: '1', target: 'wait', arguments: [], ...fields })
const nested = (depth) =>
  `{"type":1,"invocationId":"1","target":"echo","arguments":${'['.repeat(depth - 1)}${']'.repeat(depth - 1)}}\x1e`

t.test('a protocol error closes that connection alone, and says why', async (t) => {
  const { raw, join } = await startHub(t, { methods })
  const bystander = await join(bob)
  for (const [text, problem] of [
    ['{"type":1\x1e', 'not valid JSON'],
    ['\x1e', 'not valid JSON'],
    [Buffer.from([0xff, 0x00, 0x1e]), 'not valid JSON'],
    ['null\x1e', 'not a JSON object'],
    [handshake, '"type" must be'],
    [call({ type: '1' }), '"type" must be'],
    [call({ target: 7 }), '"target" must be'],
    [call({ arguments: { length: 1 } }), '"arguments" must be'],
    [call({ invocationId: 1 }), '"invocationId" must be'],
    [call({ invocationId: 'x'.repeat(129) }), '"invocationId" must be'],
    [call({ type: 4, invocationId: undefined }), '"invocationId" must be'],
    [record({ type: 5 }), '"invocationId" must be'],
    [call({ streamIds: [1] }), '"streamIds" must be'],
    [call() + call(), 'invocation id is already in use'],
    [call({ streamIds: ['a', 'a'] }), 'stream id is already in use'],
    [record({ type: 3, invocationId: '1', result: 1, error: 'both' }), 'not both'],
    [nested(65), 'deeper than 64 levels'],
    [nested(400_000), 'deeper than 64 levels'],
    ['{"type":6,"a":[{"__pr\\u006fto__":{}}]}\x1e', '__proto__'],
    ['{"type":6,"a":{"constructor":{"prototype":{}}}}\x1e', 'constructor.prototype']
  ]) {
    const peer = await raw()
    peer.send(text)
    t.matchStrict(await peer.read(), { type: 7, error: problem, allowReconnect: false }, problem)
    t.matchStrict(await peer.closed, { code: 1008, reason: 'FST_WS_AUTH_HUB_PROTOCOL' })
  }
  t.equal(await bystander.invoke('echo', '__proto__'), '__proto__')
})

t.test('a bad handshake gets a handshake error', async (t) => {
  const { connect } = await startHub(t, { methods, onConnected: () => t.fail('connected') })
  for (const [text, problem] of [
    [call(), 'must be a handshake'],
    [record({ protocol: 'json', version: 3 }), 'versions 1 and 2'],
    ['hello\x1e', 'not valid JSON']
  ]) {
    const peer = await connect(alice, '/hub')
    peer.send(text + handshake)
    await peer.closed
    t.matchStrict((await peer.drain()).map((text) => JSON.parse(text.slice(0, -1))), [
      { type: undefined, error: problem }
    ])
  }
})

for (const [protocol, signalr] of Object.entries(protocols)) {
  t.test(`an unknown or inherited method, or too many arguments, fails only that call, over ${protocol}`, async (t) => {
    const client = await (await startHub(t)).join(alice, { signalr })
    for (const name of ['nope', 'constructor', '__proto__', 'toString', 'hasOwnProperty', '%s']) {
      await t.rejects(client.invoke(name), { message: `FST_WS_AUTH_HUB_METHOD_UNKNOWN: There is no method "${name}"` })
    }
    await t.rejects(client.invoke('x'.repeat(10_000)), { message: /no method "x{64}"$/ })
    await t.rejects(client.invoke('echo', ...Array(256).fill(0)), { message: /more than 255 arguments/ })
  })
}

t.test('records may share a message or span several, as text or bytes', async (t) => {
  const { connect } = await startHub(t)
  const peer = await connect(alice, '/hub')
  const bytes = Buffer.from(handshake + invocation(null, 'echo', 0) + invocation('1', 'echo', '✓') + nested(64))
  for (const byte of bytes) peer.send(Buffer.of(byte))
  t.matchStrict(await peer.take(3), ['{}', '"result":"✓"', /"result":\[{62}\]/])
})

t.test('calls and streams past their limits fail at once, and their places come back', async (t) => {
  const { raw } = await startHub(t, { methods, limits: { maxPendingCalls: 2, maxStreams: 2 } })
  const peer = await raw()
  peer.send(call({ streamIds: ['a'] }) + call({ type: 4, invocationId: '2', streamIds: ['b'] }) +
    call({ invocationId: '3' }) + call({ invocationId: '4' }))
  t.matchStrict(await peer.read(), {
    invocationId: '2', error: 'FST_WS_AUTH_LIMIT_EXCEEDED: Over the limit maxStreams'
  })
  t.matchStrict(await peer.read(), {
    invocationId: '4', error: 'FST_WS_AUTH_LIMIT_EXCEEDED: Over the limit maxPendingCalls'
  })

  peer.send(record({ type: 5, invocationId: '3' }) + record({ type: 5, invocationId: '1' }))
  await peer.take(2)
  peer.send(call({ target: 'echo', arguments: ['free'], streamIds: ['a', 'b'] }))
  t.matchStrict(await peer.read(), { invocationId: '1', result: 'free' })
})

t.test('a limit that cannot be answered closes, and lets the client come back', async (t) => {
  const { raw } = await startHub(t, {
    methods: { wait: gate().wait },
    limits: { maxPendingCalls: 2, maxPayload: 2000, maxMessagesPerSecond: 50 }
  })
  for (const [messages, code, reason] of [
    [[invocation(undefined, 'wait').repeat(3)], 4429, 'maxPendingCalls'],
    [[record({ type: 6 }).repeat(150)], 4429, 'maxMessagesPerSecond'],
    [['x'.repeat(2001)], 1009, 'maxPayload'],
    [['x'.repeat(1500), 'x'.repeat(1500)], 1009, 'maxPayload']
  ]) {
    const peer = await raw()
    for (const message of messages) peer.send(message)
    t.strictSame(await peer.read(), { type: 7, error: reason, allowReconnect: true })
    t.strictSame(await peer.closed, { code, reason })
  }
})
