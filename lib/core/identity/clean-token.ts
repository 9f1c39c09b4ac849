import { unescape } from 'node:querystring'
import { unwrapToken } from '../../protocol/unwrap-token.js'

/**
 * A token as its issuer wrote it, from one that was pasted with quotes, white space or `Bearer`.
 * Percent escapes are undone too: that is how `=` and `/` travel in a subprotocol, and no bearer token holds a `%` (RFC 6750 §2.1).
 */
export function cleanToken (pasted: string): string {
  return unwrapToken(pasted.includes('%') ? unescape(pasted) : pasted)
}
