import { deepStrictEqual, equal } from 'node:assert/strict'
import fc from 'fast-check'
import Fastify from 'fastify'
import wsAuth, { memoryBroker } from 'fastify-ws-auth'
import { Continuity } from '../../dist/lib/brokers/redis/continuity.js'
import { Reader } from '../../dist/lib/brokers/redis/reader.js'
import { readSettings } from '../../dist/lib/brokers/redis/settings.js'
import { secret, sign } from '../../test/helpers/app.js'
import { damage, damaged, isObject, jsonOr } from './inputs.js'

// A real node with one connection, an admin, behind the real reader.
let node
const app = Fastify()
await app.register(wsAuth, {
  jwt: { secret },
  heartbeat: false,
  broker: { connect: (self) => memoryBroker().connect(node = self) }
})
app.get('/', { websocket: true }, () => {})
await app.ready()
const client = await app.injectWS('/', {
  headers: { authorization: `Bearer ${sign({ sub: 'alice', role: 'admin' })}` }
})
const GROUPS = { user: 'alice', role: 'admin', route: '/' }
let heard
let onEnd
client.on('message', (data, isBinary) =>
  isBinary && data.toString() === 'the end of a run' ? onEnd() : heard.push(data.toString())
)

const odd = (usual) => fc.oneof({ weight: 8, arbitrary: usual }, fc.jsonValue({ maxDepth: 2 }))
const clauses = odd(fc.array(
  odd(fc.tuple(fc.constantFrom('user', 'role', 'tenant', '__proto__'), odd(fc.subarray(['alice', 'admin', 'bob'])))),
  { maxLength: 2 }
))
const selector = odd(fc.record(
  {
    to: fc.oneof(fc.constant('all'), clauses),
    except: odd(fc.array(clauses, { maxLength: 1 })),
    hub: odd(fc.constant('/hub'))
  },
  { requiredKeys: ['to'] }
))
const json = (type, arbitrary) => fc.tuple(fc.constant(type), arbitrary.map((value) => JSON.stringify(value)))
const item = fc.oneof(
  { weight: 3, arbitrary: json('S', selector) },
  { weight: 3, arbitrary: fc.tuple(fc.constantFrom('T', 'B'), fc.string()) },
  json('C', fc.record({
    ask: odd(fc.nat()),
    command: odd(fc.record(
      { name: odd(fc.constantFrom('count', 'list', 'leave', 'hub', 'constructor')), selector, room: fc.jsonValue() }
    ))
  })),
  json('R', fc.record({
    revocation: odd(fc.record(
      { kind: odd(fc.constant('jti')), value: odd(fc.constant('x')), at: odd(fc.nat()), until: fc.constant(1) }
    ))
  })),
  fc.tuple(fc.string({ minLength: 1, maxLength: 1 }), fc.string())
)

function encode ([type, payload]) {
  const header = Buffer.alloc(5, type)
  header.writeUInt32BE(Buffer.byteLength(payload), 1)
  return Buffer.concat([header, Buffer.from(payload)])
}

const isText = (value) => typeof value === 'string' && value !== ''
const isClauses = (value) => Array.isArray(value) &&
  value.every((clause) =>
    Array.isArray(clause) && isText(clause[0]) && Array.isArray(clause[1]) && clause[1].every(isText)
  )
const matches = (clauses) => clauses.length > 0 && clauses.every(([key, values]) => values.includes(GROUPS[key]))

function reachesAdmin (selector) {
  const { to, except = [], hub } = isObject(selector) ? selector : {}
  return hub === undefined && (to === 'all' || (isClauses(to) && matches(to))) && Array.isArray(except) &&
    except.every((one) => isClauses(one) && !matches(one))
}

/** What the admin should get, by docs/redis-format.md. */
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

const itemList = fc.array(item, { maxLength: 6 })

export default fc.asyncProperty(itemList, fc.option(damage, { freq: 2 }), odd(fc.constant(1)), async (
  items, edits, version
) => {
  const body = damaged(Buffer.concat(items.map(encode)), edits ?? [])
  const fields = Object.entries({
    v: String(JSON.stringify(version)),
    prev: '0-0',
    era: 'era',
    from: 'other',
    seq: '1',
    after: '',
    body
  })
  const continuity = new Continuity(() => {})
  continuity.startAt('0-0')
  const ignore = () => {}
  const reader = new Reader(readSettings({}), node, continuity, { answer: async (from, ask, work) => work() }, {
    gap: ignore,
    left: ignore,
    unreadable: ignore,
    willLoad: () => false,
    progress: () => { session.isOpen = false }
  })
  const session = {
    isOpen: true,
    read: async () => ({ log: [[Buffer.from('1-0'), fields.flat().map((field) => Buffer.from(field))]], answers: [] })
  }

  heard = []
  await reader.follow(session)
  await new Promise((resolve) => {
    onEnd = resolve
    app.wsAuth.all().send(Buffer.from('the end of a run'))
  })
  equal(continuity.cursor, '1-0', 'the reader did not go on')
  deepStrictEqual(heard, version === 1 ? expectedOf(body) : [])
})
