import fc from 'fast-check'

/** Text made of the pieces that matter to a parser, with any other text between them. */
export const soup = (...pieces) => fc.array(
  fc.oneof({ weight: 6, arbitrary: fc.constantFrom(...pieces) }, fc.string({ unit: 'binary', maxLength: 4 })),
  { maxLength: 14 }
)
  .map((parts) => parts.join(''))

/** Up to three bytes changed, dropped or doubled. */
export const damage = fc.array(fc.tuple(fc.nat(), fc.nat(2), fc.nat(255)), { maxLength: 3 })

export function damaged (original, edits) {
  const bytes = [...original]
  for (const [at, kind, byte] of edits) {
    bytes.splice(at % (bytes.length + 1), kind === 2 ? 0 : 1, ...kind === 1 ? [] : [byte])
  }
  return Buffer.from(bytes)
}

export function jsonOr (text, fallback) {
  try {
    return JSON.parse(text)
  } catch {
    return fallback
  }
}

export const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value)
