// Redis's keys, stream ids and entry fields, as in docs/design/redis-format.md. Other releases read them too.
import { FORMAT, sortable } from '../log/format.js'
import type { Entry, EntrySender, IdOrder, UnreadableEntry } from '../log/store.js'

/** The keys that a script is given, in this order. */
export const KEY_NAMES = [
  'state', 'log', 'sizes', 'nodes', 'restoring', 'revocations', 'revocation-ends', 'tickets', 'ticket-ends', 'cursors',
  'calls', 'call-outcomes', 'call-ends', 'call-usage'
] as const

export function keyOf (prefix: string, name: typeof KEY_NAMES[number] | `answers:${string}`): string {
  // A brace in the prefix would end the hash tag early.
  return `ws-auth:{${prefix.replace(/[%{}]/g, encodeURIComponent)}}:${name}`
}

/** A stream id is a time and a count. */
export const streamIds: IdOrder = {
  zero: '0-0',
  isLater (id, other) {
    if (id === other) return false
    // Most ids differ in their time, and this runs for each entry.
    const lead = parseInt(id) - parseInt(other)
    if (lead !== 0) return lead > 0
    const [time = 0n, count = 0n] = id.split('-').map(BigInt)
    const [otherTime = 0n, otherCount = 0n] = other.split('-').map(BigInt)
    return time === otherTime ? count > otherCount : time > otherTime
  },
  markOf: (id) => id.split('-').map((part) => sortable(BigInt(part))).join('')
}

const isStreamId = (text: string | undefined): text is string => text !== undefined && /^\d+-\d+$/.test(text)
const asStreamId = (text: string | undefined): string | undefined => isStreamId(text) ? text : undefined

export type StreamEntry = [id: Buffer, fields: Buffer[]]

export function fieldsOf ([, list]: StreamEntry): Map<string, Buffer | undefined> {
  const fields = new Map<string, Buffer | undefined>()
  for (let i = 0; i < list.length; i += 2) fields.set(String(list[i]), list[i + 1])
  return fields
}

/** The field `after`: an era and an id, which are empty if there are none, and perhaps `triedAfter`. */
export function afterField ({ after, triedAfter }: EntrySender): string {
  const last = after === undefined ? '' : `${after.era} ${after.id}`
  return triedAfter === undefined ? last : `${last || ' '} ${triedAfter}`
}

export function parseEntry (entry: StreamEntry): Entry | UnreadableEntry {
  const fields = fieldsOf(entry)
  const text = (field: string): string | undefined => fields.get(field)?.toString()
  const [id, prev, era, from] = [entry[0].toString(), asStreamId(text('prev')), text('era'), text('from')]
  const [time, size] = [parseInt(id), entry[1].at(-1)?.length ?? 0]
  if (text('v') !== String(FORMAT)) return { id, prev, era, size, problem: `it is not of format ${FORMAT}` }

  const sequence = Number(text('seq'))
  const [afterEra, afterId, triedAfter] = text('after')?.split(' ') ?? []
  const after = afterEra !== undefined && isStreamId(afterId) ? { era: afterEra, id: afterId } : undefined
  const isSenderValid = Number.isSafeInteger(sequence) && (after !== undefined || afterEra === '')
  if (prev === undefined || era === undefined || (from !== undefined && !isSenderValid)) {
    return { id, prev, era, size, problem: 'its fields are malformed' }
  }
  const sender = from === undefined ? undefined : { id: from, sequence, after, triedAfter: asStreamId(triedAfter) }
  return { id, prev, era, time, size, sender, body: fields.get('body') }
}
