import { deepStrictEqual, equal, match, ok } from 'node:assert/strict'
import { once } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import WebSocket from 'ws'
import { connect } from '../../dist/lib/client/index.js'
import { damage, damaged, jsonOr, soup } from './inputs.js'

const MARK = '\x17'

const app = Fastify()
await app.register(wsAuth, { jwt: { secret: 'a secret that only the fuzzer uses' }, heartbeat: false })
addChannel(app, 'open/:id', {
  policy: 'authenticated',
  presence: () => null,
  methods: { echo: (call, value) => value }
})
addChannel(app, 'closed/:id', { policy: () => false, methods: { echo: () => 'leaked' } })
addChannel(app, 'steady', { policy: 'authenticated', methods: { ping: () => 'pong' } })
app.get('/', { websocket: true }, () => {})
await app.listen({ host: '127.0.0.1', port: 0 })
app.server.unref()
const token = app.jwt.sign({ sub: 'fuzzer' })

const either = (usual) => fc.oneof({ weight: 8, arbitrary: usual }, fc.jsonValue({ maxDepth: 2 }))
const sometimesDamaged = (text) => fc.tuple(text, fc.oneof({ weight: 3, arbitrary: fc.constant([]) }, damage))
  .map(([text, edits]) => damaged(Buffer.from(text), edits).toString())
const request = sometimesDamaged(fc.record({
  type: either(fc.constantFrom('subscribe', 'subscribe', 'unsubscribe', 'call')),
  id: either(fc.nat()),
  channel: either(fc.oneof(
    fc.constantFrom('open/1', 'open/1', 'closed/1'),
    soup('open', 'closed', '/', '1', '\n', ':id', '__proto__', '\ud800')
  )),
  method: either(fc.constantFrom('echo', 'constructor', '__proto__')),
  args: either(fc.array(fc.jsonValue({ maxDepth: 3 }), { maxLength: 2 })),
  again: either(fc.constant(false))
}).map((fields) => JSON.stringify(fields)))

/**
 * Of a long request the server reads the top level first. Damage below it shows only once a call's arguments are read.
 */
function fieldsOf (json) {
  let depth = 0
  const keepShallow = (token) => {
    if (token === ']' || token === '}') depth--
    const kept = depth < 2 ? token : ''
    if (token === '[' || token === '{') depth++
    return kept
  }
  return jsonOr(Buffer.byteLength(json) > 256 ? json.replace(/"(?:[^"\\]|\\.)*"?|./gs, keepShallow) : json) ?? {}
}

function isWellFormed (json) {
  const { type, id } = fieldsOf(json)
  return type === 'unsubscribe' || (['subscribe', 'call'].includes(type) && Number.isSafeInteger(id))
}

/**
 * A malformed request closes with 1008.
 * Any other is granted rightly or gets a coded error, and another channel goes on.
 */
async function checkServer (requests) {
  const socket = new WebSocket(`ws://127.0.0.1:${app.server.address().port}`, ['ws-auth.v1', `bearer.${token}`])
  const closed = once(socket, 'close')
  const { marker } = JSON.parse((await once(socket, 'message'))[0])
  const answers = []
  let wake
  socket.on('message', (data) => {
    if (!data.toString().startsWith(marker)) return
    answers.push(JSON.parse(data.subarray(marker.length)))
    if (answers.at(-1).id < -1e15) wake()
  })
  const ask = (fields) => Promise.race([closed, new Promise((resolve) => {
    wake = resolve
    socket.send(marker + JSON.stringify({ id: -2e15, channel: 'steady', ...fields }))
  })])
  for (const channel of ['steady', 'open/1']) await ask({ type: 'subscribe', channel })
  for (const json of requests) socket.send(marker + json)
  const [code] = await ask({ type: 'call', method: 'ping', args: [] }) ?? []
  socket.terminate()
  await closed

  equal(code, requests.every(isWellFormed) ? undefined : 1008)
  if (code === undefined) equal(answers.findLast(({ id }) => id < -1e15).value, 'pong')
  const asked = requests.map(fieldsOf)
  for (const { type, id, code, value } of answers.filter(({ id }) => id > -1e15)) {
    if (type === 'subscribed') ok(asked.some((one) => one.id === id && /^open\/[^/\p{Cc}\p{Cs}]+$/u.test(one.channel)))
    else if (type === 'result') ok(value !== 'leaked' && requests.some((json) => jsonOr(json)?.id === id))
    else match(code, /^FST_WS_AUTH_(?!CALLBACK_FAILED)/)
  }
}

const envelope = sometimesDamaged(fc.tuple(
  fc.record({ c: either(fc.constant('news')), j: fc.constant(1), m: fc.constant(1) }, { requiredKeys: ['c'] }),
  either(fc.record(
    { count: either(fc.nat()), members: either(fc.constant([['k', 'u', 1]])), left: either(fc.constant(['k'])) },
    { requiredKeys: [] }
  ))
).map(([header, payload]) => `${MARK}${JSON.stringify(header)}\n${JSON.stringify(payload)}`))

/**
 * Escaped text reaches the application as it is, and never a channel.
 * Any other envelope is read or ends the link, with no throw.
 */
async function checkClient (escaped, unescaped) {
  const listeners = {}
  const sent = []
  const socket = {
    protocol: 'ws-auth.v1',
    readyState: 1,
    send: (text) => sent.push(text),
    close () {},
    addEventListener: (type, listener) => { listeners[type] = listener }
  }
  const client = connect('ws://127.0.0.1/never-dialled', { token: () => 'token', WebSocket: () => socket })
  const receive = (data) => listeners.message({ data })
  const [raw, heard] = [[], []]
  client.on('message', (data) => raw.push(data))
  client.channel('news').on('message', (data) => heard.push(data))
  while (listeners.message === undefined) await nextTurn()
  receive(JSON.stringify({
    type: 'welcome',
    marker: 'marker',
    expiresIn: null,
    heartbeat: null,
    protocol: '',
    channels: { maxPayload: 1000 }
  }))
  while (sent.length === 0) await nextTurn()
  receive('marker{"type":"envelopes"}')
  receive(`marker{"type":"subscribed","id":${JSON.parse(sent[0].slice(6)).id},"resumed":false}`)
  try {
    for (const text of escaped) [MARK, text].forEach(receive)
    receive(`${MARK}{"c":"news"}\nreal`)
    deepStrictEqual([raw, heard], [escaped, ['real']])
    unescaped.forEach(receive)
  } finally {
    client.abort()
  }
}

const some = (item) => fc.array(item, { maxLength: 5 })

export default fc.asyncProperty(some(request), some(envelope), some(envelope), async (requests, escaped, unescaped) => {
  await checkServer(requests)
  await checkClient(escaped, unescaped)
})
