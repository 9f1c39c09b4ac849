import fc from 'fast-check'
import t from 'tap'
import { JsonProtocol } from '../../dist/lib/hub/json.js'

const settings = { seed: 30, numRuns: 400 }

const text = fc.string({ unit: fc.constantFrom('a', '"', '\\', '[', '{', '}', '\x1e', 'é', '😀') })
const value = fc.jsonValue({ maxDepth: 5, stringUnit: fc.constantFrom('a', '"', '\\', '[', ']', '\x1e', '✓') })
const object = fc.record({ text, value }).map((fields) => JSON.parse(JSON.stringify(fields)))
const cuts = fc.array(fc.nat())

const encode = (objects) => Buffer.from(objects.map((each) => `${JSON.stringify(each)}\x1e`).join(''))

const depthOf = (each) =>
  typeof each === 'object' && each !== null ? 1 + Math.max(0, ...Object.values(each).map(depthOf)) : 0

/** Feeds `bytes` in pieces, and gives the records and how the reading ended. */
function read (bytes, cutAt, { maxBytes = 1e6, maxDepth = 64 } = {}) {
  const outcome = { records: [], end: 'open' }
  const reader = new JsonProtocol({}, maxDepth).newReader(
    { record: (each) => outcome.records.push(each) > 0, tooLarge: () => { outcome.end = 'too large' } },
    maxBytes
  )
  const bounds = [0, ...cutAt.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length]
  try {
    for (let i = 1; i < bounds.length && outcome.end === 'open'; i++) {
      reader.read(bytes.subarray(bounds[i - 1], bounds[i]))
    }
  } catch (error) {
    outcome.end = error.code
  }
  return outcome
}

const same = (a, b) => JSON.stringify(a) === JSON.stringify(b)

function property (name, ...args) {
  t.test(name, async (t) => t.doesNotThrow(() => fc.assert(fc.property(...args), settings)))
}

property(
  'records come out whole and in order, wherever the bytes are cut',
  fc.array(object), cuts,
  (records, cutAt) => {
    return same(read(encode(records), cutAt), { records, end: 'open' })
  }
)

property(
  'the depth limit is exact, whatever brackets the strings hold',
  object, fc.integer({ min: 1, max: 5 }), cuts,
  (each, maxDepth, cutAt) => {
    return read(encode([each]), cutAt, { maxDepth }).end ===
      (depthOf(each) > maxDepth ? 'FST_WS_AUTH_HUB_PROTOCOL' : 'open')
  }
)

property(
  'the size limit is exact, and holds for each record alone',
  object, fc.integer({ min: -2, max: 2 }), cuts,
  (each, slack, cutAt) => {
    const { records, end } = read(encode([each, each]), cutAt, { maxBytes: encode([each]).length - 1 + slack })
    return slack < 0 ? end === 'too large' && records.length === 0 : end === 'open' && records.length === 2
  }
)

property(
  'damaged input gives records or a protocol error, the same wherever it is cut',
  fc.array(object, { minLength: 1 }), fc.nat(), fc.nat(255), cuts,
  (records, at, byte, cutAt) => {
    const bytes = encode(records)
    bytes[at % bytes.length] = byte
    const outcome = read(bytes, cutAt)
    return ['open', 'FST_WS_AUTH_HUB_PROTOCOL'].includes(outcome.end) && same(outcome, read(bytes, []))
  }
)
