// The checks of a token's header and claims. key-set.ts checks its signature.
import type { Claims } from '../../types/identity.js'
import { errors } from '../support/errors.js'
import { isPending } from '../support/async.js'
import { isRecord } from '../support/expect.js'
import { withMismatch } from '../support/mismatch.js'
import type { Credential } from '../core/identity/credential.js'
import { type Algorithm, decodeHeader, invalidToken, isAlgorithm, NOT_BEFORE_LEEWAY } from '../support/jwt.js'
import { normaliseType, type Matcher, type Settings } from './settings.js'

export const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout'

export interface Header {
  readonly algorithm: Algorithm
  readonly keyId: string | undefined
}

/** All that needs no key, and so no fetch. Keys that a header offers (`jwk`, `jku`, `x5u`) are ignored. */
export function readHeader (token: string, { algorithms }: Settings, types: Settings['tokenTypes']): Header {
  const { alg, kid, typ, crit } = decodeHeader(token)
  if (!isAlgorithm(alg) || !algorithms.includes(alg)) {
    throw withMismatch(invalidToken('its algorithm is not allowed for this issuer'), 'alg', algorithms, alg)
  }
  if (kid !== undefined && typeof kid !== 'string') throw invalidToken('its kid header is not a string')
  if (crit !== undefined) throw invalidToken('it has critical headers, which are not supported')
  // The list holds only text and `undefined`, so a `typ` of any other kind is refused.
  if (!types.includes(typeof typ === 'string' ? normaliseType(typ) : typ as undefined)) {
    throw withMismatch(invalidToken('its typ header is not an accepted tokenType'), 'typ', types, typ)
  }
  return { algorithm: alg, keyId: kid }
}

/** A NumericDate claim, in milliseconds. */
export function readTime (payload: Claims, claim: string): number | undefined {
  const seconds = payload[claim]
  if (seconds === undefined) return undefined
  if (typeof seconds === 'number' && Number.isFinite(seconds * 1000)) return seconds * 1000
  throw invalidToken(`its ${claim} claim is not a time`)
}

function matches (matcher: Matcher, value: unknown, payload: Claims): boolean {
  try {
    const result = matcher(value, payload)
    if (isPending(result)) result.then(undefined, () => {})
    return result === true
  } catch {
    // What it threw may quote the payload.
    return false
  }
}

export function checkAudience ({ aud }: Claims, audiences: readonly string[]): void {
  const claimed: unknown[] = Array.isArray(aud) ? aud : [aud]
  if (audiences.some((audience) => claimed.includes(audience))) return
  throw withMismatch(invalidToken('its aud claim names no accepted audience'), 'aud', audiences, aud)
}

/** Checks a payload that its issuer has vouched for. Without `defaultExpiry` it needs an `exp`. */
export function toCredential (payload: Claims, settings: Settings, defaultExpiry?: number): Credential {
  const { audiences, matchers, clockTolerance, issuedAtOffset, aliases } = settings
  if (audiences !== false) checkAudience(payload, audiences)
  if (isRecord(payload.events) && LOGOUT_EVENT in payload.events) throw invalidToken('it is a logout token')

  const expiry = readTime(payload, 'exp') ?? defaultExpiry
  const start = readTime(payload, 'nbf')
  // Revoking a user goes by iat, so it has to be comparable.
  const issued = readTime(payload, 'iat')
  if (expiry === undefined) throw invalidToken('it has no exp claim')
  const now = Date.now()
  if (now >= expiry + clockTolerance) throw new errors.FST_WS_AUTH_TOKEN_EXPIRED()
  const leeway = Math.max(clockTolerance, NOT_BEFORE_LEEWAY)
  if (start !== undefined && now < start - leeway) throw new errors.FST_WS_AUTH_TOKEN_EARLY()

  // A DPoP or mTLS token is worth nothing without its proof (RFC 9449 §7.2), and no proof is checked here.
  if (payload.cnf !== undefined && !matchers.has('cnf')) {
    throw invalidToken('it is bound to a key (cnf), so it is not a bearer token')
  }
  for (const [claim, matcher] of matchers) {
    const value = Object.hasOwn(payload, claim) ? payload[claim] : undefined
    if (matches(matcher, value, payload)) continue
    throw withMismatch(invalidToken(`its ${claim} claim is not accepted`), claim, matcher.expected, value)
  }

  const issuer = aliases.get(payload.iss as string)
  // A token that the offset would put in the future was not dated back.
  const isDatedBack = issuedAtOffset > 0 && issued !== undefined && issued + issuedAtOffset <= now + NOT_BEFORE_LEEWAY
  return {
    payload,
    scheme: 'jwt',
    expiresAt: expiry + clockTolerance,
    listed: true,
    user: payload,
    ...(issuer !== undefined && { issuer }),
    ...(isDatedBack && { issuedAt: issued + issuedAtOffset })
  }
}
