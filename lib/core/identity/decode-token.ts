import type { Claims } from '../../../types/identity.js'
import { errors } from '../../support/errors.js'
import { isRecord } from '../../support/expect.js'

/** Buffer skips characters outside base64url, so they are refused here. Padding is not standard, but some issuers sign it. */
const COMPACT_JWS = /^([\w-]+)={0,2}\.([\w-]+)={0,2}\.[\w-]*={0,2}$/

/** What a template literal makes of a missing value, or of the object that holds the token. */
export const isPlaceholder = (token: string): boolean => /^(?:undefined|null|false|\[object \w+\]|\{.*\})$/s.test(token)

/** Milliseconds by which `nbf` may be ahead: an issuer's clock often is, and a token is used at once. */
export const NOT_BEFORE_LEEWAY = 5_000

function readPart (token: string, part: 1 | 2): Record<string, unknown> | undefined {
  const encoded = COMPACT_JWS.exec(token)?.[part]
  try {
    const value: unknown = encoded && JSON.parse(Buffer.from(encoded, 'base64url').toString())
    return isRecord(value) ? value : undefined
  } catch {
    // The parser's message would quote the token.
    return undefined
  }
}

/** Gives the payload, unverified, or `undefined` for what is no JWT. */
export const tryDecodeToken = (token: string): Claims | undefined => readPart(token, 2)

export const tryDecodeHeader = (token: string): Record<string, unknown> | undefined => readPart(token, 1)

function hintFor (token: string): string {
  if (isPlaceholder(token)) return ', but an object or a missing value that was turned into text'
  if (!token.includes('eyJ')) return ''
  return /[^\w.=-]/.test(token) ? ', because it has other characters before, after or inside it' : ', because a part is missing, doubled or damaged'
}

export const notAJwt = (token: string): Error => new errors.FST_WS_AUTH_TOKEN_INVALID(`it is not a JWT${hintFor(token)}`)

/** Gives the payload, unverified. */
export function decodeToken (token: string): Claims {
  const payload = tryDecodeToken(token)
  if (payload === undefined) throw notAJwt(token)
  return payload
}

export function decodeHeader (token: string): Record<string, unknown> {
  const header = tryDecodeHeader(token)
  if (header !== undefined) return header
  throw COMPACT_JWS.test(token) ? new errors.FST_WS_AUTH_TOKEN_INVALID('its header is not a JSON object') : notAJwt(token)
}

/** What was signed, exactly as it was sent, and the signature. */
export function splitSignature (token: string): { input: Buffer, signature: Buffer } {
  const lastDot = token.lastIndexOf('.')
  return { input: Buffer.from(token.slice(0, lastDot), 'latin1'), signature: Buffer.from(token.slice(lastDot + 1), 'base64url') }
}
