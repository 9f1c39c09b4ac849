// Logout token → revocations. OpenID Connect Back-Channel Logout 1.0, §2.4 and §2.6.
import type { Revocation } from '../../types/broker.js'
import type { Claims } from '../../types/identity.js'
import { cleanToken } from '../core/identity/credential.js'
import type { Identifier } from '../core/identity/identifier.js'
import { isReservedName, subjectName } from '../core/identity/revocations.js'
import { errors } from '../support/errors.js'
import { expectOption, isName, isRecord } from '../support/expect.js'
import { decodeToken, invalidToken, unlistedIssuer } from '../support/jwt.js'
import { toText } from '../support/values.js'
import type { Issuer, Issuers } from './index.js'
import { checkAudience, LOGOUT_EVENT, readHeader, readTime } from './token.js'

/** The explicit type is only recommended. An access token's type, `at+jwt`, is not among these. */
const LOGOUT_TYPES = ['logout+jwt', 'jwt', undefined]

/** How far an issuer's clock may be from ours. To refuse a logout leaves a user signed in, so this is generous. */
const CLOCK_DRIFT = 60_000

/** Who has signed out where, and when by the issuer's clock. */
interface Logout {
  readonly sub: string | undefined
  readonly sid: string | undefined
  readonly at: number
}

/** What a logout route asks of its tokens. */
interface LogoutRules {
  readonly audiences: readonly string[] | undefined
  readonly maxAgeWithoutExp: number | undefined
}

/** Gives the revocations that a token asks for, and the claims that it goes by if no access token has had them. */
type ReadLogout = (token: string) => Promise<{ revocations: Revocation[], unmatched: string[] | undefined }>

export function createLogoutReader (identifier: Identifier, rules: LogoutRules): ReadLogout {
  // No import of the class: apps that use only the other integrations would load jose.
  const issuers = identifier.verifier as Issuers | undefined
  expectOption(issuers, 'issuers', 'list the provider whose logout tokens addBackChannelLogout() is to take')
  const hasAudience = rules.audiences ?? [...issuers.byName.values()].every((issuer) => ownNames(issuer).length > 0)
  expectOption(hasAudience, 'addBackChannelLogout.audience',
    'name the client ID that logout tokens are sent to, since an issuer has "audience: false"')

  /** Which of the claims that a logout goes by this node has seen in each issuer's access tokens. */
  const seenByIssuer = new Map<string, { sub: boolean, sid: boolean }>()
  issuers.identifyListeners.add(({ payload, issuer = payload.iss as string }) => {
    const seen = seenByIssuer.get(issuer) ?? { sub: false, sid: false }
    seen.sub ||= toText(payload.sub) !== undefined
    seen.sid ||= toText(payload.sid) !== undefined
    seenByIssuer.set(issuer, seen)
  })

  return async (presented) => {
    const token = cleanToken(presented)
    const payload = decodeToken(token)
    const iss = payload.iss as string
    const entry = issuers.byName.get(iss)
    if (entry === undefined) throw unlistedIssuer(iss, issuers.byName.keys())
    await entry.keys.verify(token, readHeader(token, entry.settings, LOGOUT_TYPES), payload)
    const logout = readLogout(payload, rules, entry)

    const issuer = entry.settings.aliases.get(iss) ?? iss
    const seen = seenByIssuer.get(issuer)
    const claims = (['sub', 'sid'] as const).filter((claim) => logout[claim] !== undefined)
    // Before the first access token, nothing is known.
    const unmatched = seen === undefined || claims.some((claim) => seen[claim]) ? undefined : claims
    return { revocations: toRevocations(logout, issuer, identifier), unmatched }
  }
}

/** The names under which an entry already knows this app. */
function ownNames ({ settings, options }: Issuer): string[] {
  return [...settings.audiences || [], ...options.introspection ? [options.introspection.clientId] : []]
}

function readName (payload: Claims, claim: string): string | undefined {
  const value = payload[claim]
  if (value === undefined || isName(value)) return value
  throw invalidToken(`its ${claim} claim is not text`)
}

/** Checks a payload whose signature holds. */
function readLogout (payload: Claims, { audiences, maxAgeWithoutExp }: LogoutRules, issuer: Issuer): Logout {
  const { clockTolerance, issuedAtOffset } = issuer.settings
  const { events } = payload
  if (!isRecord(events) || !isRecord(events[LOGOUT_EVENT])) throw invalidToken('it has no back-channel logout event')
  if (payload.nonce !== undefined) throw invalidToken('it has a nonce, as only an ID token does')
  checkAudience(payload, audiences ?? ownNames(issuer))

  const issued = readTime(payload, 'iat')
  if (issued === undefined || readName(payload, 'jti') === undefined) throw invalidToken('it lacks iat or jti')
  const expiry = readTime(payload, 'exp') ?? (maxAgeWithoutExp === undefined ? undefined : issued + maxAgeWithoutExp)
  if (expiry === undefined) throw invalidToken('it has no exp; if this provider sends none, set "maxAgeWithoutExp"')
  const now = Date.now()
  if (now >= expiry + clockTolerance) throw new errors.FST_WS_AUTH_TOKEN_EXPIRED()
  const start = Math.max(issued, readTime(payload, 'nbf') ?? 0)
  if (start > now + clockTolerance + CLOCK_DRIFT) throw new errors.FST_WS_AUTH_TOKEN_EARLY()

  const [sub, sid] = [readName(payload, 'sub'), readName(payload, 'sid')]
  if (sub === undefined && sid === undefined) throw invalidToken('it has neither sub nor sid')
  // The issuer may or may not date this token back as it does the others.
  return { sub, sid, at: Math.floor(Math.max(issued, Math.min(issued + issuedAtOffset, now))) }
}

function toRevocations ({ sub, sid, at }: Logout, issuer: string, identifier: Identifier): Revocation[] {
  const { revocationLife } = identifier
  // Dated by the token, so that sending it again cannot end a later sign-in.
  const terms = { issuer, at, ...(revocationLife !== undefined && { until: at + revocationLife }) }
  if (sid === undefined) {
    const isUser = identifier.userIsSubject(issuer) && !isReservedName(sub!)
    return [{ kind: 'user', value: isUser ? sub! : subjectName('every', sub!), ...terms }]
  }
  // This covers later tokens too: a refresh token that outlives the sign-in must not bring it back.
  const signIn: Revocation = { kind: 'sid', value: sid, ...terms }
  // Many providers put no sid in access tokens. Any such token of this user may be from the sign-in that has ended.
  return sub === undefined ? [signIn] : [signIn, { kind: 'user', value: subjectName('sidless', sub), ...terms }]
}
