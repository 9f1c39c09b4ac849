import { deepStrictEqual, fail } from 'node:assert/strict'
import * as library from '@msgpack/msgpack'
import fc from 'fast-check'
import { MessagePackProtocol, withLength } from '../../dist/lib/hub/message-pack.js'
import { damage, damaged } from './inputs.js'

const MAX_BYTES = 200
const MAX_DEPTH = 4
const BAD = 'FST_WS_AUTH_HUB_PROTOCOL'

const protocol = new MessagePackProtocol(library, MAX_DEPTH)

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.constantFrom(null, true, 'prototype', 'x'.repeat(130), new library.ExtData(3, Uint8Array.of(1))),
    fc.integer(), fc.double(), fc.bigInt(-(2n ** 63n), 2n ** 64n - 1n), fc.string(), fc.uint8Array(),
    fc.date({ noInvalidDate: true }),
    fc.array(tie('value'), { maxLength: 3 }),
    fc.dictionary(fc.constantFrom('a', '__proto__', 'constructor', 'prototype'), tie('value'), { maxKeys: 2 })
  )
}))
const record = value.map((item) => withLength(library.encode([2, {}, 'id', item], { useBigInt64: true })))

const isNested = (each) =>
  typeof each === 'object' && each !== null && !(each instanceof Uint8Array || each instanceof Date)

/** The library's own decoder, watched as it goes, since a repeated key hides its first value from the result. */
function slowDecode (bytes) {
  const extensionCodec = {
    decode: (data, type) => type === -1 ? library.decodeTimestampExtension(data) : fail('another extension')
  }
  const mapKeyConverter = (key) => typeof key === 'object' ? fail('another key') : `${key}`
  const decoder = new library.Decoder({ useBigInt64: true, extensionCodec, mapKeyConverter, maxArrayLength: MAX_BYTES })
  const { readHeadByte } = decoder
  decoder.readHeadByte = () => {
    const head = readHeadByte.call(decoder)
    const opens = (head >= 0x80 && head < 0xa0) || (head >= 0xdc && head < 0xe0)
    if (opens && decoder.stack.length >= MAX_DEPTH) throw new Error('too deep')
    return head
  }
  return decoder.decode(bytes)
}

function forTheApp (each) {
  if (typeof each === 'bigint') {
    return each >= Number.MIN_SAFE_INTEGER && each <= Number.MAX_SAFE_INTEGER ? Number(each) : each
  }
  if (each instanceof Date) each.toISOString()
  if (!isNested(each)) return each
  if (Array.isArray(each)) return each.map(forTheApp)
  if (isNested(each.constructor) && Object.hasOwn(each.constructor, 'prototype')) throw new Error('poisoned')
  return Object.fromEntries(Object.entries(each).map(([key, item]) => [key, forTheApp(item)]))
}

/** What a reader should report, found the slow way, with all the bytes at hand. */
function expectedOf (bytes) {
  if (bytes.length === 0) return []
  const last = bytes.subarray(0, 5).findIndex((byte) => byte < 0x80)
  const prefix = bytes.subarray(0, last < 0 ? 5 : last + 1)
  const length = prefix.reduceRight((high, byte) => high * 128 + (byte & 0x7f), 0)
  if (length > MAX_BYTES) return ['too large']
  if (last < 0) return prefix.length === 5 ? [BAD] : []
  const end = prefix.length + length
  if (end > bytes.length) return []
  let fields
  try {
    fields = forTheApp(slowDecode(bytes.subarray(prefix.length, end)))
  } catch {}
  if (!Array.isArray(fields)) return [BAD]
  const [type, , id, fourth, fifth] = fields
  if (type === 3 &&
    !(fourth === 2 || (fourth === 3 && fields.length > 4) || (fourth === 1 && typeof fifth === 'string'))) {
    return [BAD]
  }
  return [[type, id, type === 2 ? fourth : undefined], ...expectedOf(bytes.subarray(end))]
}

export default fc.property(fc.array(record, { maxLength: 4 }), damage, fc.array(fc.nat(90)), (records, edits, cuts) => {
  const bytes = damaged(Buffer.concat(records), edits)
  const events = []
  const reader = protocol.newReader({
    record: ({ type, invocationId, item }) => events.push([type, invocationId, item]) > 0,
    tooLarge: () => events.push('too large')
  }, MAX_BYTES)
  let start = 0
  try {
    for (const size of [...cuts, bytes.length]) {
      if (events.at(-1) !== 'too large') reader.read(bytes.subarray(start, start += size))
    }
  } catch (error) {
    events.push(error.code ?? error)
  }
  deepStrictEqual(events, expectedOf(bytes))
})
