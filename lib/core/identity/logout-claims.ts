import { toText } from '../../support/values.js'
import type { Credential } from './credential.js'
import type { Logout } from '../../issuers/logout-token.js'

const CLAIMS = ['sub', 'sid'] as const

/** Which of the claims that a logout goes by this node has seen in each issuer's access tokens. */
export class LogoutClaims {
  readonly #seenByIssuer = new Map<unknown, Set<string>>()

  note ({ payload, issuer = payload.iss as string }: Credential): void {
    const seen = this.#seenByIssuer.get(issuer) ?? new Set()
    this.#seenByIssuer.set(issuer, seen)
    for (const claim of CLAIMS) if (toText(payload[claim]) !== undefined) seen.add(claim)
  }

  /** The logout's claims, if the issuer's tokens have had none of them. Before the first token, nothing is known. */
  unmatched (issuer: string, logout: Logout): string[] | undefined {
    const seen = this.#seenByIssuer.get(issuer)
    const claims = CLAIMS.filter((claim) => logout[claim] !== undefined)
    return seen === undefined || claims.some((claim) => seen.has(claim)) ? undefined : claims
  }
}
