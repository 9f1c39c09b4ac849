// The compact form of a JWT: reading its parts, and checking a signature with a public key.
import { constants, type KeyObject, type SigningOptions, verify } from 'node:crypto'
import type { Claims } from '../../types/identity.js'
import { errors } from './errors.js'
import { isName, isRecord } from './expect.js'
import { withMismatch } from './mismatch.js'

/** Buffer skips characters outside base64url, so they are refused here. Some issuers sign padding, so it is allowed. */
const COMPACT_JWS = /^([\w-]+)={0,2}\.([\w-]+)={0,2}\.[\w-]*={0,2}$/

/** Milliseconds by which `nbf` may be ahead: an issuer's clock often is, and a token is used at once. */
export const NOT_BEFORE_LEEWAY = 5_000

/** `reason` never quotes the token: it goes to logs and to the caller. */
export const invalidToken = (reason: string): Error => new errors.FST_WS_AUTH_TOKEN_INVALID(reason)

/** What a template literal makes of a missing value, or of the object that holds the token. */
export const isPlaceholder = (token: string): boolean => /^(?:undefined|null|false|\[object \w+\]|\{.*\})$/s.test(token)

export function notAJwt (token: string): Error {
  const because = (hint: string): Error => invalidToken(`it is not a JWT${hint}`)
  if (isPlaceholder(token)) return because(', but an object or a missing value that was turned into text')
  if (!token.includes('eyJ')) return because('')
  if (/[^\w.=-]/.test(token)) return because(', because it has other characters before, after or inside it')
  return because(', because a part is missing, doubled or damaged')
}

/** Quotes the issuer that a token names, since a listed one may differ from it by a slash. */
export function whyUnlisted (iss: unknown): string {
  return isName(iss) ? `its issuer ${JSON.stringify(iss.slice(0, 200))} is not in the list` : 'it names no issuer'
}

export function unlistedIssuer (iss: unknown, listed: Iterable<string>): Error {
  return withMismatch(invalidToken(whyUnlisted(iss)), 'iss', [...listed], iss)
}

/** Gives the part, unverified, or `undefined` for what is no JWT. */
export function tryDecode (token: string, part: 'header' | 'payload'): Claims | undefined {
  const encoded = COMPACT_JWS.exec(token)?.[part === 'header' ? 1 : 2]
  try {
    const value: unknown = encoded && JSON.parse(Buffer.from(encoded, 'base64url').toString())
    return isRecord(value) ? value : undefined
  } catch {
    // The parser's message would quote the token.
    return undefined
  }
}

/** Gives the payload, unverified. */
export function decodeToken (token: string): Claims {
  const payload = tryDecode(token, 'payload')
  if (payload === undefined) throw notAJwt(token)
  return payload
}

export function decodeHeader (token: string): Claims {
  const header = tryDecode(token, 'header')
  if (header !== undefined) return header
  throw COMPACT_JWS.test(token) ? invalidToken('its header is not a JSON object') : notAJwt(token)
}

export const ALGORITHMS = [
  'RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'ES512', 'EdDSA', 'Ed25519'
] as const

export type Algorithm = typeof ALGORITHMS[number]

/** By an algorithm's first two letters. The rest is the size of its digest, except for Edwards curves. */
const SIGNING_OPTIONS: Record<string, SigningOptions> = {
  RS: { padding: constants.RSA_PKCS1_PADDING },
  PS: { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST },
  ES: { dsaEncoding: 'ieee-p1363' }
}

export const isAlgorithm = (value: unknown): value is Algorithm => ALGORITHMS.includes(value as Algorithm)

/** What was signed, exactly as it was sent, and the signature. */
export function splitSignature (token: string): { input: Buffer, signature: Buffer } {
  const lastDot = token.lastIndexOf('.')
  const input = Buffer.from(token.slice(0, lastDot), 'latin1')
  return { input, signature: Buffer.from(token.slice(lastDot + 1), 'base64url') }
}

/** Synchronous, because WebCrypto's trip through the thread pool about doubles the CPU of a check. */
export function isSignedBy (token: string, algorithm: Algorithm, key: KeyObject): boolean {
  const options = SIGNING_OPTIONS[algorithm.slice(0, 2)]
  const digest = options === undefined ? null : `sha${algorithm.slice(2)}`
  const { input, signature } = splitSignature(token)
  try {
    return verify(digest, input, { key, ...options }, signature)
  } catch {
    // Node throws for an ECDSA signature of the wrong length.
    return false
  }
}
