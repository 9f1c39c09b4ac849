import { deepStrictEqual, equal } from 'node:assert/strict'
import fc from 'fast-check'
import Fastify from 'fastify'
import wsAuth, { memoryBroker } from 'fastify-ws-auth'
import { Continuity } from '../../dist/lib/brokers/log/continuity.js'
import { LogReader } from '../../dist/lib/brokers/log/reader.js'
import { readSettings } from '../../dist/lib/brokers/log/settings.js'
import { parseEntry, streamIds } from '../../dist/lib/brokers/redis/format.js'
import { secret, sign } from '../../test/helpers/app.js'
import { damage, damaged, isObject, jsonOr } from './inputs.js'

// A real node with one connection, an admin, behind the real reader.
let node
const app = Fastify()
const broker = { connect: (self) => memoryBroker().connect(node = self) }
await app.register(wsAuth, { jwt: { secret }, heartbeat: false, broker })
app.get('/', { websocket: true }, () => {})
await app.ready()
const authorization = `Bearer ${sign({ sub: 'alice', role: 'admin' })}`
const client = await app.injectWS('/', { headers: { authorization } })
const GROUPS = { user: 'alice', role: 'admin', route: '/' }
let heard
let onEnd
client.on('message', (data, isBinary) => {
  if (isBinary && data.toString() === 'the end of a run') onEnd()
  else heard.push(data.toString())
})

const odd = (usual) => fc.oneof({ weight: 8, arbitrary: usual }, fc.jsonValue({ maxDepth: 2 }))
const key = fc.constantFrom('user', 'role', 'tenant', '__proto__')
const clauses = odd(fc.array(odd(fc.tuple(key, odd(fc.subarray(['alice', 'admin', 'bob'])))), { maxLength: 2 }))
const selector = odd(fc.record({
  to: fc.oneof(fc.constant('all'), clauses),
  except: odd(fc.array(clauses, { maxLength: 1 })),
  hub: odd(fc.constant('/hub'))
}, { requiredKeys: ['to'] }))
const name = odd(fc.constantFrom('count', 'list', 'leave', 'hub', 'constructor'))
const command = odd(fc.record({ name, selector, room: fc.jsonValue() }))
const revocation = odd(fc.record({
  kind: odd(fc.constant('jti')), value: odd(fc.constant('x')), at: odd(fc.nat()), until: fc.constant(1)
}))
const json = (type, arbitrary) => fc.tuple(fc.constant(type), arbitrary.map((value) => JSON.stringify(value)))
const item = fc.oneof(
  { weight: 3, arbitrary: json('S', selector) },
  { weight: 3, arbitrary: fc.tuple(fc.constantFrom('T', 'B'), fc.string()) },
  json('C', fc.record({ ask: odd(fc.nat()), command })),
  json('R', fc.record({ revocation })),
  fc.tuple(fc.string({ minLength: 1, maxLength: 1 }), fc.string())
)

function encode ([type, payload]) {
  const header = Buffer.alloc(5, type)
  header.writeUInt32BE(Buffer.byteLength(payload), 1)
  return Buffer.concat([header, Buffer.from(payload)])
}

const isText = (value) => typeof value === 'string' && value !== ''
const isClause = (value) =>
  Array.isArray(value) && isText(value[0]) && Array.isArray(value[1]) && value[1].every(isText)
const isClauses = (value) => Array.isArray(value) && value.every(isClause)
const matches = (clauses) => clauses.length > 0 && clauses.every(([key, values]) => values.includes(GROUPS[key]))

function reachesAdmin (selector) {
  const { to, except = [], hub } = isObject(selector) ? selector : {}
  const isChosen = to === 'all' || (isClauses(to) && matches(to))
  const isKept = Array.isArray(except) && except.every((one) => isClauses(one) && !matches(one))
  return hub === undefined && isChosen && isKept
}

/** What the admin should get, by docs/design/redis-format.md. */
function expectedOf (body) {
  const messages = []
  let selector
  for (let rest = body; rest.length > 0;) {
    if (rest.length < 5 || rest.length < 5 + rest.readUInt32BE(1)) return []
    const [type, payload] = [String.fromCharCode(rest[0]), rest.subarray(5, 5 + rest.readUInt32BE(1))]
    if (type === 'S') selector = jsonOr(payload.toString())
    if ('TB'.includes(type) && reachesAdmin(selector)) messages.push(payload.toString())
    rest = rest.subarray(5 + payload.length)
  }
  return messages
}

const ignore = () => {}
const store = { name: 'Redis', logName: 'stream', ids: streamIds, settings: readSettings({}, 'redisBroker') }
const questions = { answer: async (from, ask, work) => work(), receive: ignore }
const inputs = [fc.array(item, { maxLength: 6 }), fc.option(damage, { freq: 2 }), odd(fc.constant(1))]

export default fc.asyncProperty(...inputs, async (items, edits, version) => {
  const body = damaged(Buffer.concat(items.map(encode)), edits ?? [])
  const v = String(JSON.stringify(version))
  const fields = Object.entries({ v, prev: '0-0', era: 'era', from: 'other', seq: '1', after: '', body })
  const entry = [Buffer.from('1-0'), fields.flat().map((field) => Buffer.from(field))]
  const continuity = new Continuity(store, ignore)
  continuity.startAt('0-0')
  const session = { isOpen: true, read: async () => ({ entries: [parseEntry(entry)], answers: [] }) }
  const progress = () => { session.isOpen = false }
  const events = { gap: ignore, left: ignore, unreadable: ignore, willLoad: () => false, progress }
  const reader = new LogReader(store, node, continuity, questions, events)

  heard = []
  await reader.follow(session)
  await new Promise((resolve) => {
    onEnd = resolve
    app.wsAuth.all().send(Buffer.from('the end of a run'))
  })
  equal(continuity.cursor, '1-0', 'the reader did not go on')
  deepStrictEqual(heard, version === 1 ? expectedOf(body) : [])
})
