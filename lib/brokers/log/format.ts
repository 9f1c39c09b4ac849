// The bodies of entries and the records, which are alike in every store. docs/design/redis-format.md describes them,
// and nodes of other releases read them too.
import type { Revocation } from '../../../types/broker.js'
import { withTenant } from '../../core/identity/revocations.js'
import { isRecord } from '../../support/expect.js'
import { GrowingBuffer } from '../../support/growing-buffer.js'
import type { StoredRevocation } from './store.js'

export const FORMAT = 1

/** Digits that sort as the number does: how many there are comes first. */
export function sortable (number: number | bigint): string {
  const digits = number.toString(36)
  return digits.length.toString(36) + digits
}

/** The first byte of each item in an entry's body. */
export const Item = {
  selector: 0x53,
  text: 0x54,
  bytes: 0x42,
  command: 0x43,
  revocation: 0x52,
  dropped: 0x44,
  hello: 0x48,
  leaving: 0x4c
} as const

export type ItemType = typeof Item[keyof typeof Item]

export const ITEM_HEADER = 5

/** Messages, commands and revocations are numbered by their place among those of their entry. */
export const isNumbered = (type: number): boolean =>
  type === Item.text || type === Item.bytes || type === Item.command || type === Item.revocation

/** No entry has room for 2^20 items. */
export const numberOf = (sequence: number, count: number): number => sequence * 2 ** 20 + count

/** Bytes are copied, or one message waiting for a slow peer would keep the whole entry in memory. */
export function dataIn (type: number, body: Buffer, start: number, end: number): string | Buffer {
  return type === Item.text ? body.toString('utf8', start, end) : Buffer.from(body.subarray(start, end))
}

/** Builds an entry's body: items of one type byte, a 32-bit length and a payload. */
export class BodyWriter extends GrowingBuffer {
  constructor () {
    super(512, Buffer.allocUnsafe)
  }

  add (type: ItemType, payload: string | Uint8Array): void {
    const size = Buffer.byteLength(payload)
    const start = this.extend(ITEM_HEADER + size)
    this.buffer[start] = type
    this.buffer.writeUInt32BE(size, start + 1)
    if (typeof payload === 'string') this.buffer.write(payload, start + ITEM_HEADER)
    else this.buffer.set(payload, start + ITEM_HEADER)
  }
}

/** Visits each item, or none if the body is cut short; says which. */
export function readBody (body: Buffer, visit: (type: number, start: number, end: number) => void): boolean {
  const endOf = (offset: number): number => offset + ITEM_HEADER + body.readUInt32BE(offset + 1)
  let offset = 0
  while (offset + ITEM_HEADER <= body.length) offset = endOf(offset)
  if (offset !== body.length) return false
  for (offset = 0; offset < body.length; offset = endOf(offset)) {
    visit(body.readUInt8(offset), offset + ITEM_HEADER, endOf(offset))
  }
  return true
}

/** Like `JSON.parse`, whose own error would quote the text into the log. */
export function parseJson (text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw new Error('it is not JSON')
  }
}

/** The payload of a `C` or an `R` item. */
export function parseItem (payload: string): Record<string, unknown> {
  const item = parseJson(payload)
  if (!isRecord(item)) throw new Error('an item is not an object')
  return item
}

/** The selector in a `D` item. With none, or one that cannot be read, the drop concerns everyone. */
export function audienceIn (payload: string): unknown {
  try {
    return JSON.parse(payload)
  } catch {
    return undefined
  }
}

export function encodeRecord (fields: object): string {
  return JSON.stringify({ v: FORMAT, ...fields })
}

export function decodeRecord (text: string): Record<string, unknown> {
  const record = parseJson(text)
  if (!isRecord(record) || record.v !== FORMAT) throw new Error(`it is not of format ${FORMAT}`)
  return record
}

/**
 * The payload of an `R` item. The tenant stands outside `revocation`: nodes of 0.1 and 0.2 let one tenant's revocation
 * replace another's, and write back the fields of the one that is left. What they write must hold for every tenant.
 */
export function revocationItem ({ tenant, ...revocation }: Revocation, ask: number | undefined): string {
  return JSON.stringify({ ask, revocation, tenant })
}

/** The node checks the fields. */
export function revocationIn ({ revocation, tenant }: Record<string, unknown>): Revocation {
  return withTenant(revocation as Revocation, tenant)
}

/** A revocation as it is stored. `at` is kept beside it, so that revoking the same thing again takes no more room. */
export function revocationRecord ({ kind, value, issuer, until, tenant }: Revocation): string {
  return encodeRecord({ kind, value, issuer, until, tenant })
}

/** The node checks the fields. */
export function revocationFrom ({ record, at }: StoredRevocation): Revocation {
  const { v, ...fields } = decodeRecord(record)
  return { ...fields, at } as Revocation
}
