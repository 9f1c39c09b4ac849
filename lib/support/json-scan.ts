// Looks at the nesting of a JSON text without parsing it.

const QUOTE = 0x22
const BACKSLASH = 0x5c

/** Setting this bit turns `[` and `]` into `{` and `}`. */
const CURLY = 0x20
const OPEN = 0x7b
const CLOSE = 0x7d

/** Where the string that opens at `at` closes. */
function closingQuote (bytes: Buffer, at: number, end: number): number {
  for (at++; at < end && bytes[at] !== QUOTE; at++) if (bytes[at] === BACKSLASH) at++
  return at
}

export function isDeeperThan (maxDepth: number, bytes: Buffer, start: number, end: number): boolean {
  let depth = 0
  for (let at = start; at < end; at++) {
    const byte = bytes[at]!
    if (byte === QUOTE) at = closingQuote(bytes, at, end)
    else if ((byte | CURLY) === OPEN) {
      if (++depth > maxDepth) return true
    } else if ((byte | CURLY) === CLOSE) depth--
  }
  return false
}

/** A JSON text with the arrays and objects below its top level left empty, so that it is cheap to parse. */
export function topLevelOf (bytes: Buffer): string {
  const end = bytes.length
  let text = ''
  let from = 0
  let depth = 0
  for (let at = 0; at < end; at++) {
    const byte = bytes[at]!
    if (byte === QUOTE) at = closingQuote(bytes, at, end)
    else if ((byte | CURLY) === OPEN && ++depth === 2) text += bytes.toString('utf8', from, at + 1)
    else if ((byte | CURLY) === CLOSE && depth-- === 2) from = at
  }
  return depth < 2 ? text + bytes.toString('utf8', from) : text
}
