import type { Revocation } from '../../../types/broker.js'
import { expectOption } from '../../support/expect.js'
import { cleanToken } from './clean-token.js'
import { decodeToken } from './decode-token.js'
import { type Identifier, unlistedIssuer } from './identifier.js'
import type { Issuer } from '../../issuers/index.js'
import type { Logout, LogoutRules } from '../../issuers/logout-token.js'
import { LogoutClaims } from './logout-claims.js'
import { isReservedName, subjectName } from './revocations.js'

type Sources = Pick<Identifier, 'issuers' | 'revocationLife' | 'userIsSubject' | 'logoutClaims'>

/** Logout token → the revocations that it asks for, and its claims if no access token seems to have them. */
export type ReadLogout = (token: string) => Promise<{ revocations: Revocation[], unmatched: string[] | undefined }>

/** The names under which an entry already knows this app. */
function ownNames ({ settings, options }: Issuer): string[] {
  return [...settings.audiences || [], ...options.introspection ? [options.introspection.clientId] : []]
}

function toRevocations ({ sub, sid, at }: Logout, issuer: string, sources: Sources): Revocation[] {
  const { revocationLife } = sources
  // Dated by the token, so that sending it again cannot end a later sign-in.
  const terms = { issuer, at, ...(revocationLife !== undefined && { until: at + revocationLife }) }
  if (sid === undefined) return [{ kind: 'user', value: sources.userIsSubject(issuer) && !isReservedName(sub!) ? sub! : subjectName('every', sub!), ...terms }]
  // This covers later tokens too: a refresh token that outlives the sign-in must not bring it back.
  const signIn: Revocation = { kind: 'sid', value: sid, ...terms }
  // Many providers put no sid in access tokens. Any such token of this user may be from the sign-in that has ended.
  return sub === undefined ? [signIn] : [signIn, { kind: 'user', value: subjectName('sidless', sub), ...terms }]
}

export function createLogoutReader (sources: Sources, { audiences, maxAgeWithoutExp }: Partial<LogoutRules>): ReadLogout {
  const { byName } = sources.issuers
  expectOption(byName.size > 0, 'issuers', 'list the provider whose logout tokens addBackChannelLogout() is to take')
  expectOption(audiences ?? [...byName.values()].every((issuer) => ownNames(issuer).length > 0),
    'addBackChannelLogout.audience', 'name the client ID that logout tokens are sent to, since an issuer has "audience: false"')
  const logoutClaims = sources.logoutClaims ??= new LogoutClaims()

  return async (presented) => {
    const token = cleanToken(presented)
    const payload = decodeToken(token)
    const iss = payload.iss as string
    const entry = byName.get(iss)
    if (entry === undefined) throw unlistedIssuer(iss, sources.issuers)
    const logout = await entry.verifyLogout(token, payload, { audiences: audiences ?? ownNames(entry), maxAgeWithoutExp })
    const issuer = entry.settings.aliases.get(iss) ?? iss
    return { revocations: toRevocations(logout, issuer, sources), unmatched: logoutClaims.unmatched(issuer, logout) }
  }
}
