import { deepStrictEqual, ok } from 'node:assert/strict'
import fc from 'fast-check'
import { JsonProtocol } from '../../dist/lib/hub/json.js'
import { readInvocation } from '../../dist/lib/hub/protocol.js'
import { damage, damaged, isObject, jsonOr, soup } from './inputs.js'

const MAX_BYTES = 200
const MAX_DEPTH = 4

const value = fc.oneof(
  fc.json({ maxDepth: 4 }),
  soup(
    '[',
    ']',
    '{',
    '}',
    '"',
    '\\',
    '\\"',
    '1',
    ',',
    '"a":',
    '"__proto__":',
    '"\\u005f_proto__":',
    '{"constructor":{"prototype":1}}',
    '\x1e'
  )
)
const record = fc.tuple(fc.nat(8), fc.constantFrom('"1"', 'null', '5', '""'), value).map(([type, id, argument]) => {
  return `{"type":${type},"invocationId":${id},"target":"echo","arguments":[${argument}]}\x1e`
})

/** By the text, since a repeated key hides its first value from the parsed one. */
function depthOf (text) {
  let depth = 0
  return Math.max(
    ...[...text.replace(/"(?:[^"\\]|\\.)*"/gs, '')].map((char) => (depth += '[{'.includes(char) - ']}'.includes(char)))
  )
}

function isPoisoned (value) {
  return typeof value === 'object' && value !== null &&
    Object.entries(value).some(([key, item]) => key === '__proto__' ||
      (key === 'constructor' && isObject(item) && Object.hasOwn(item, 'prototype')) || isPoisoned(item))
}

/** What a reader should report, found the slow way, with all the bytes at hand. */
function expectedOf (bytes) {
  const pieces = bytes.toString('latin1').split('\x1e').map((piece) => Buffer.from(piece, 'latin1'))
  const events = []
  for (const [nth, piece] of pieces.entries()) {
    if (piece.length > MAX_BYTES) return [...events, 'too large']
    if (nth === pieces.length - 1) break
    const parsed = jsonOr(piece.toString())
    if (!isObject(parsed) || depthOf(piece.toString()) > MAX_DEPTH || isPoisoned(parsed)) {
      return [...events, 'FST_WS_AUTH_HUB_PROTOCOL']
    }
    events.push(parsed)
  }
  return events
}

function checkInvocation (record) {
  let call
  try {
    call = readInvocation(record, new Map(), 0)
  } catch (error) {
    return ok(error.code === 'FST_WS_AUTH_HUB_PROTOCOL', error)
  }
  ok(typeof call.target === 'string' && Array.isArray(call.args) &&
    (typeof call.id === 'string' || (call.id === undefined && !call.wantsStream)))
}

export default fc.property(fc.array(record, { maxLength: 4 }), damage, fc.array(fc.nat(90)), (records, edits, cuts) => {
  const bytes = damaged(Buffer.from(records.join('')), edits)
  const events = []
  const reader = new JsonProtocol({}, MAX_DEPTH).newReader(
    { record: (value) => events.push(value) > 0, tooLarge: () => events.push('too large') },
    MAX_BYTES
  )
  let start = 0
  try {
    for (const size of [...cuts, bytes.length]) {
      if (events.at(-1) !== 'too large') reader.read(bytes.subarray(start, start += size))
    }
  } catch (error) {
    events.push(error.code)
  }
  deepStrictEqual(events, expectedOf(bytes))
  for (const event of events.filter(isObject)) checkInvocation(event)
})
