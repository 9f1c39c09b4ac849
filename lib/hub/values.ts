import { types } from 'node:util'
import { bytesOf } from '../core/wire/message.js'
import { expectArgument, isRecord } from '../support/expect.js'

/** Gives what to write for a value that JSON has no type for, or for a number. */
type Leaf = (value: Uint8Array | Date | bigint | number) => unknown

const LATEST_TIME = 8.64e15

const isOmitted = (value: unknown): boolean => value === undefined || typeof value === 'function' || typeof value === 'symbol'

/**
 * Copies a value as JSON.stringify sees it, but for what `leaf` takes. So a model whose `toJSON` hides a field hides it
 * from every client. `list` gives what to write for an array. A `__proto__` key is left out, since a MessagePack client
 * would drop its connection over it.
 */
export function copyAsSent (given: unknown, leaf: Leaf, list = (items: unknown[]): unknown => items): unknown {
  const copy = (value: any, key: string, converted = false): unknown => {
    if (typeof value === 'number' || typeof value === 'bigint') return leaf(value)
    if (typeof value !== 'object' || value === null) return isOmitted(value) ? undefined : value
    if (types.isDate(value)) return Number.isNaN(value.getTime()) ? null : leaf(value)
    const bytes = bytesOf(value)
    if (bytes !== undefined) return leaf(bytes)
    if (!converted && typeof value.toJSON === 'function') return copy(value.toJSON(key), key, true)
    if (types.isBoxedPrimitive(value)) return copy(value.valueOf(), key)
    if (Array.isArray(value)) return list(Array.from(value, (item, position) => copy(item, String(position)) ?? null))
    return Object.fromEntries(Object.keys(value).map((name) => [name, name === '__proto__' ? undefined : copy(value[name], name)]).filter(([, item]) => item !== undefined))
  }
  return copy(given, '')
}

/**
 * A value as JSON that keeps bytes, dates, BigInts and numbers that are not finite, for another node. Each of those is
 * an array that starts with a letter, and so is each real array. Gives `undefined` where plain JSON would do.
 */
export function toTyped (value: unknown, always = false): unknown {
  let needed = always
  const typed = copyAsSent(value, (item) => {
    if (Number.isFinite(item)) return item
    needed = true
    if (typeof item === 'number') return ['n', String(item)]
    if (typeof item === 'bigint') return ['i', String(item)]
    return types.isDate(item) ? ['d', item.getTime()] : ['b', Buffer.from(item.buffer, item.byteOffset, item.length).toString('base64')]
  }, (items) => ['a', items])
  return needed ? typed : undefined
}

/** Throws at anything that `toTyped` does not write. */
export function fromTyped (typed: unknown): unknown {
  if (isRecord(typed)) return Object.fromEntries(Object.entries(typed).map(([key, item]) => [key, fromTyped(item)]))
  if (!Array.isArray(typed)) return typed
  const [kind, content] = typed
  if (kind === 'a' && Array.isArray(content)) return content.map(fromTyped)
  if (kind === 'd' && Number.isInteger(content) && Math.abs(content) <= LATEST_TIME) return new Date(content)
  if (typeof content === 'string') {
    if (kind === 'b') return Buffer.from(content, 'base64')
    if (kind === 'i' && /^-?\d+$/.test(content)) return BigInt(content)
    if (kind === 'n' && /^(NaN|-?Infinity)$/.test(content)) return Number(content)
  }
  expectArgument(false, 'the broker carried a value for a hub that cannot be read')
}
