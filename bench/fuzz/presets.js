import { equal } from 'node:assert/strict'
import fc from 'fast-check'
import { graphqlWs, hocuspocus, trpc } from 'fastify-ws-auth/integrations'
import { damage, damaged, isObject, jsonOr, soup } from './inputs.js'

const NAMES = ['token', 'Token', 'authorization', 'Authorization', 'AUTHORIZATION', 'headers', '__proto__']

const { params } = fc.letrec((tie) => ({
  params: fc.dictionary(
    fc.constantFrom(...NAMES),
    fc.oneof({ maxDepth: 2 }, soup('Bearer ', 'abc', '.', '"'), fc.jsonValue({ maxDepth: 1 }), tie('params')),
    { maxKeys: 3 }
  )
}))

const jsonMessage = fc.tuple(params, fc.constantFrom('connection_init', 'connectionParams', 'subscribe'))
  .map(([fields, kind]) => Buffer.from(JSON.stringify({ type: kind, method: kind, payload: fields, data: fields })))

function withLength (text) {
  const bytes = Buffer.from(text)
  return Buffer.concat([
    Buffer.from(bytes.length < 128 ? [bytes.length] : [128 + bytes.length % 128, bytes.length >> 7]),
    bytes
  ])
}

const anyText = fc.string({ unit: 'binary', maxLength: 80, size: 'max' })
const hocuspocusMessage = fc.tuple(anyText, fc.constantFrom([2, 0], [2, 0], [2, 1], [0, 0]), anyText)
  .map(([name, type, token]) => Buffer.concat([
    withLength(name), Buffer.from(type), withLength(token), withLength('4.8.0')
  ]))

/** Drops wrapping one piece at a time. */
function unwrapSlowly (text) {
  const shorter = text.replace(/^[\s"'`\\]|^bearer([\s:]|$)/i, '')
  return shorter === text ? text.replace(/[\s"'`\\]+$/, '') : unwrapSlowly(shorter)
}

function tokenInParams (fields) {
  const candidates = [fields, fields?.headers].filter(isObject).flatMap((place) => {
    return [
      place.token,
      ...Object.entries(place).filter(([name]) => /^authorization$/i.test(name)).map(([, value]) => value)
    ]
  })
  return candidates.filter((value) => typeof value === 'string').map(unwrapSlowly).find(Boolean)
}

/** Takes one byte at a time, and throws at the end of the message. */
function tokenOfHocuspocus (message) {
  let at = 0
  const byte = () => message.readUInt8(at++)
  function string () {
    const digits = [byte()]
    while (digits.at(-1) >= 128) digits.push(byte())
    const length = digits.reduceRight((sum, digit) => sum * 128 + digit % 128, 0)
    if (digits.length > 4 || length > message.length) throw new RangeError('too long')
    return Buffer.from(Array.from({ length }, byte)).toString()
  }
  try {
    string()
    return (byte() === 2 && byte() === 0 && string()) || undefined
  } catch {
    return undefined
  }
}

const anyMessage = fc.oneof(jsonMessage, hocuspocusMessage, fc.uint8Array())

export default fc.property(anyMessage, damage, fc.boolean(), (original, edits, isBinary) => {
  for (const message of [Buffer.from(original), damaged(original, edits)]) {
    const json = isBinary ? undefined : jsonOr(message.toString())
    equal(
      graphqlWs.tokenFrom(message, isBinary),
      json?.type === 'connection_init' ? tokenInParams(json.payload) : undefined
    )
    equal(trpc.tokenFrom(message, isBinary), json?.method === 'connectionParams' ? tokenInParams(json.data) : undefined)
    equal(hocuspocus.tokenFrom(message, isBinary), isBinary ? tokenOfHocuspocus(message) : undefined)
  }
})
