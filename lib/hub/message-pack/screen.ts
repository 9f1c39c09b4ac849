// The decoder has no limit on depth, and makes an array as long as its header says. So a record's shape is checked
// before it is decoded, and its values afterwards.
import { OBJECTS_PER_BUFFER } from '../../calls/weight.js'
import { hasPoisonedKey } from '../../support/json.js'
import { protocolError } from '../records.js'

export const NOT_VALID = 'a record is not valid MessagePack'

const TIMESTAMP = 0xff

type Kind = 'bytes' | 'extension' | 'array' | 'map'

/** What follows a head byte from 0xC0 on: a count in `countBytes` bytes, or else the fixed `count`. */
const HEADS: Readonly<Record<number, readonly [kind: Kind, countBytes: number, count?: number]>> = {
  0xc0: ['bytes', 0, 0],
  0xc2: ['bytes', 0, 0],
  0xc3: ['bytes', 0, 0],
  ...run(0xc4, [1, 2, 4], (size) => ['bytes', size]), // bin
  ...run(0xc7, [1, 2, 4], (size) => ['extension', size]),
  ...run(0xca, [4, 8, 1, 2, 4, 8, 1, 2, 4, 8], (size) => ['bytes', 0, size]), // float, uint, int
  ...run(0xd4, [1, 2, 4, 8, 16], (size) => ['extension', 0, size]),
  ...run(0xd9, [1, 2, 4], (size) => ['bytes', size]), // str
  ...run(0xdc, [2, 4], (size) => ['array', size]),
  ...run(0xde, [2, 4], (size) => ['map', size])
}

function run (first: number, sizes: number[], describe: (size: number) => typeof HEADS[number]): typeof HEADS {
  return Object.fromEntries(sizes.map((size, nth) => [first + nth, describe(size)]))
}

/** Throws unless `bytes` is one whole value within the limits, whose only extension is the timestamp. It builds no value. */
export function checkShape (bytes: Buffer, maxDepth: number, maxObjects: number): void {
  let at = 0
  let objects = 0
  function skip (depth: number): void {
    const head = bytes[at++] ?? protocolError(NOT_VALID)
    if (head < 0x80 || head >= 0xe0) return
    let kind: Kind = head < 0x90 ? 'map' : head < 0xa0 ? 'array' : 'bytes'
    let count = head & (head < 0xa0 ? 0x0f : 0x1f)
    if (head >= 0xc0) {
      const [headKind, countBytes, fixed] = HEADS[head] ?? protocolError(NOT_VALID)
      if (at + countBytes > bytes.length) protocolError(NOT_VALID)
      kind = headKind
      count = fixed ?? bytes.readUIntBE(at, countBytes)
      at += countBytes
    }
    if (kind === 'extension' && bytes[at++] !== TIMESTAMP) protocolError('MessagePack with an extension other than the timestamp')
    if (kind !== 'bytes') objects++
    else if (head >= 0xc4 && head <= 0xc6) objects += OBJECTS_PER_BUFFER
    if (objects > maxObjects) protocolError('MessagePack with too many arrays, maps, dates and binary values for maxPayload')
    if (kind === 'bytes' || kind === 'extension') {
      at += count
      return
    }
    if (depth === maxDepth) protocolError(`MessagePack nested deeper than ${maxDepth} levels`)
    // Each value takes a byte or more, so a false count fails at the record's end.
    for (let left = kind === 'map' ? 2 * count : count; left > 0; left--) skip(depth + 1)
  }
  skip(0)
  if (at !== bytes.length) protocolError(NOT_VALID)
}

const KEY_TYPES = new Set(['string', 'number', 'bigint', 'boolean'])

/** .NET keeps the type of a dictionary's keys. Other types stay out: as text, `['__proto__']` would be that key. */
export function toKey (key: unknown): string {
  return KEY_TYPES.has(typeof key) ? String(key) : protocolError('a MessagePack map has a key that is not text, a number or a boolean')
}

/** Makes a decoded value fit for the app, in place where it can. */
export function tidy (value: unknown): unknown {
  // Clients write any number past 32 bits, such as Date.now(), in 64.
  if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : value
  if (typeof value !== 'object' || value === null) return value
  // A view would keep the whole message alive.
  if (value instanceof Uint8Array) return Buffer.from(value)
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? protocolError('a timestamp is out of range') : value
  if (Array.isArray(value)) {
    for (let position = 0; position < value.length; position++) value[position] = tidy(value[position])
    return value
  }
  if (hasPoisonedKey(value)) protocolError('MessagePack with a __proto__ or constructor.prototype key')
  const fields = value as Record<string, unknown>
  for (const key of Object.keys(fields)) fields[key] = tidy(fields[key])
  return value
}
