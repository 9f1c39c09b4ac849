// How names, ids and entries look in the tables.
import { createHash } from 'node:crypto'
import { sortable } from '../log/format.js'
import type { Entry, EntrySender, IdOrder } from '../log/store.js'

/** An index takes about 2,700 bytes in a row, and a row has up to three keys. */
const MAX_KEY_LENGTH = 200

/** Any text as a short ASCII key, which every server encoding and index takes. No two texts have the same. */
export function keyOf (text: string): string {
  const key = text.replace(/[^\w.:-]/g, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
  return key.length <= MAX_KEY_LENGTH ? key : `#${createHash('sha256').update(key).digest('hex')}`
}

/** An id is a time in microseconds, which a number holds exactly. */
export const rowIds: IdOrder = {
  zero: '0',
  isLater: (id, other) => Number(id) > Number(other),
  markOf: (id) => sortable(Number(id))
}

/** Users' text is stored as bytes, since a text column takes no NUL. It comes back in base64. */
export const textOf = (base64: string): string => Buffer.from(base64, 'base64').toString()

/** The body has a column of its own, since JSON would take longer to write and to read. */
export const ENTRY_COLUMNS = "json_build_array(id, prev, era, sender), encode(body, 'base64')"

export type EntryRow = [[id: number, prev: number, era: number, sender: EntrySender | null], body: string]

export function entryOf ([[id, prev, era, sender], base64]: EntryRow): Entry {
  const body = Buffer.from(base64, 'base64')
  const place = { id: String(id), prev: String(prev), era: String(era), time: Math.floor(id / 1000) }
  return { ...place, size: body.length, sender: sender ?? undefined, body }
}
