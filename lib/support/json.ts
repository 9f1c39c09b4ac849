// Reads JSON from a client, which may be nested to exhaust the stack, or have keys that poison a prototype.
import { isRecord } from './expect.js'
import { isDeeperThan } from './json-scan.js'

/** Text in which a key could spell `__proto__` or `prototype`. */
const MAY_POISON = /proto|\\u00[5-7]/

/** What a client sent cannot be read, or is unsafe to hand to the app. The message never quotes it. */
export class BadValue extends Error {}

/** What Fastify refuses in a JSON body: keys that change a prototype once the value is merged into another. */
export function hasPoisonedKey (value: object): boolean {
  const { constructor } = value as { constructor: unknown }
  return Object.hasOwn(value, '__proto__') || (isRecord(constructor) && Object.hasOwn(constructor, 'prototype'))
}

function isPoisoned (value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false
  return hasPoisonedKey(value) || Object.values(value).some(isPoisoned)
}

/** Parses a client's JSON, or throws a `BadValue`. If it has been `parsed` already, it is only checked. */
export function parseJson (bytes: Buffer, start: number, end: number, maxDepth: number, parsed?: unknown): unknown {
  // Each level takes two bytes, so a short text needs no look.
  if (end - start > 2 * maxDepth && isDeeperThan(maxDepth, bytes, start, end)) {
    throw new BadValue(`JSON nested deeper than ${maxDepth} levels`)
  }
  const text = bytes.toString('utf8', start, end)
  let value = parsed
  try {
    value ??= JSON.parse(text)
  } catch {
    throw new BadValue('a record is not valid JSON')
  }
  if (MAY_POISON.test(text) && isPoisoned(value)) {
    throw new BadValue('JSON with a __proto__ or constructor.prototype key')
  }
  return value
}
