// Who the users are and what is sent to them. Servers and load derive both from numbers alone.

export const SMALL = 125
export const TENANT_SIZE = 10
export const ISSUER = 'https://issuer.invalid'
export const AUDIENCE = 'bench'

/** A message is this mark, its id in `ID_DIGITS` digits, and letters that depend on the id. */
export const MARK = '#'
export const ID_DIGITS = 9

const LETTERS = 'abcdefghijklmnopqrstuvwxyz'.repeat(2600)

/** In place of a size: 3.7 kB of JSON rather than letters, which would compress too well. */
export const QUOTES = 'quotes'

function quotes (id) {
  return JSON.stringify(Array.from({ length: 40 }, (_, row) => {
    const noise = Math.imul(id * 40 + row, 2654435761) >>> 0
    const bid = noise % 90_000 + 10_000
    return {
      symbol: `SYM${row}`,
      bid: bid / 100,
      ask: (bid + 1 + noise % 7) / 100,
      volume: noise >>> 12,
      venue: ['XNYS', 'XNAS', 'XLON'][noise % 3],
      time: 1.8e9 + id
    }
  }))
}

export function messageText (id, size = SMALL) {
  const head = MARK + String(id).padStart(ID_DIGITS, '0')
  if (size === QUOTES) return head + quotes(id)
  const shift = id % 26
  return head + LETTERS.slice(shift, shift + size - head.length)
}

/** The nth part of a large stream. */
export const CHUNK_BYTES = 64_000
export const chunkOf = (nth) => Buffer.alloc(CHUNK_BYTES, messageText(nth))

/** One user in five is an admin, so that the role is a large group and each tenant a small one. */
export function person (index) {
  return {
    user: `user-${index}`,
    tenant: `tenant-${Math.floor(index / TENANT_SIZE)}`,
    role: index % 5 === 0 ? 'admin' : 'member'
  }
}

/** Whom the nth message of a plan is for; `undefined` is everyone. Targets rotate over the first `among` users. */
export function targetOf ({ to, among }, nth) {
  if (to === 'user') return { user: person(nth % among).user }
  if (to === 'tenant') return { tenant: person(nth * TENANT_SIZE % among).tenant }
  if (to === 'admins') return { role: 'admin', tenant: person(nth * TENANT_SIZE % among).tenant }
  return undefined
}
