// OpenID Connect Back-Channel Logout 1.0, §2.4 and §2.6.
import type { Claims } from '../../types/identity.js'
import { errors } from '../support/errors.js'
import { isName, isRecord } from '../support/expect.js'
import type { Settings } from './settings.js'
import { checkAudience, invalid, LOGOUT_EVENT, readTime } from './token.js'

/** The explicit type is only recommended. An access token's type, `at+jwt`, is not among these. */
export const LOGOUT_TYPES = ['logout+jwt', 'jwt', undefined]

/** How far an issuer's clock may be from ours. To refuse a logout leaves a user signed in, so this is generous. */
const CLOCK_DRIFT = 60_000

/** Who has signed out where, and when by the issuer's clock. */
export interface Logout {
  readonly sub: string | undefined
  readonly sid: string | undefined
  readonly at: number
}

/** What a logout route asks of its tokens. */
export interface LogoutRules {
  readonly audiences: readonly string[]
  readonly maxAgeWithoutExp: number | undefined
}

function readName (payload: Claims, claim: string): string | undefined {
  const value = payload[claim]
  if (value === undefined || isName(value)) return value
  throw invalid(`its ${claim} claim is not text`)
}

/** Checks a payload whose signature holds. */
export function readLogout (payload: Claims, rules: LogoutRules, { clockTolerance, issuedAtOffset }: Settings): Logout {
  const { audiences, maxAgeWithoutExp } = rules
  if (!isRecord(payload.events) || !isRecord(payload.events[LOGOUT_EVENT])) throw invalid('it has no back-channel logout event')
  if (payload.nonce !== undefined) throw invalid('it has a nonce, as only an ID token does')
  checkAudience(payload, audiences)

  const issued = readTime(payload, 'iat')
  if (issued === undefined || readName(payload, 'jti') === undefined) throw invalid('it lacks iat or jti')
  const expiry = readTime(payload, 'exp') ?? (maxAgeWithoutExp === undefined ? undefined : issued + maxAgeWithoutExp)
  if (expiry === undefined) throw invalid('it has no exp; if this provider sends none, set "maxAgeWithoutExp"')
  const now = Date.now()
  if (now >= expiry + clockTolerance) throw new errors.FST_WS_AUTH_TOKEN_EXPIRED()
  if (Math.max(issued, readTime(payload, 'nbf') ?? 0) > now + clockTolerance + CLOCK_DRIFT) throw new errors.FST_WS_AUTH_TOKEN_EARLY()

  const [sub, sid] = [readName(payload, 'sub'), readName(payload, 'sid')]
  if (sub === undefined && sid === undefined) throw invalid('it has neither sub nor sid')
  // The issuer may or may not date this token back as it does the others.
  return { sub, sid, at: Math.floor(Math.max(issued, Math.min(issued + issuedAtOffset, now))) }
}
