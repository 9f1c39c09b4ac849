import type { FastifyRequest } from 'fastify'
import type { Claims, Identity } from '../../../types/identity.js'

/** What was verified, before the app had its say. Plain JSON, so that it can cross nodes where a token must not. */
export interface Credential {
  readonly payload: Claims
  readonly scheme: string
  readonly expiresAt: number | undefined
  /** Verified through `issuers`, so its issuer's own claim mapping applies. */
  readonly listed: boolean
  /** The issuer that the payload's `iss` is an alias of. */
  readonly issuer?: string
  /** When it was issued, if its issuer dates `iat` back. */
  readonly issuedAt?: number
  /** For `request.user`. */
  readonly user: unknown
}

/** A credential, and the identity that it was found to stand for. */
export interface Grant {
  readonly credential: Credential
  readonly identity: Identity
}

export const ANONYMOUS: Credential = Object.freeze({
  payload: Object.freeze({}),
  scheme: 'anonymous',
  expiresAt: undefined,
  listed: false,
  user: null
})

/** No token, and sent by another site's page: nothing about the request vouches for the caller. */
export const FOREIGN_ANONYMOUS: Credential = Object.freeze({ ...ANONYMOUS })

export function isAnonymous ({ scheme }: { readonly scheme: string }): boolean {
  return scheme === ANONYMOUS.scheme
}

export function issuedAtOf ({ issuedAt, payload: { iat } }: Credential): number | undefined {
  return issuedAt ?? (typeof iat === 'number' ? iat * 1000 : undefined)
}

const kGrant = Symbol('fastify-ws-auth.grant')

/** What the plugin admitted this request on. Unlike `request.identity`, no other code can set it. */
export function grantOf (request: FastifyRequest): Grant | undefined {
  return (request as { [kGrant]?: Grant })[kGrant]
}

export function setGrant (request: FastifyRequest, grant: Grant): void {
  (request as { [kGrant]?: Grant })[kGrant] = grant
}
