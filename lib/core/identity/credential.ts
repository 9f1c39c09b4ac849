// Token → credential, through @fastify/jwt or one of the app's schemes.
import { unescape } from 'node:querystring'
import type { JWT } from '@fastify/jwt'
import { parse as parseDuration } from '@lukeed/ms'
import type { FastifyRequest } from 'fastify'
import type { Claims, Identity, Scheme } from '../../../types/identity.js'
import { toTokenError, withFailedChecks } from '../../compat/jwt/refusals.js'
import type { RequestVerifier, VerifyOptions } from '../../compat/jwt/request-verifier.js'
import { unwrapToken } from '../../protocol/messages.js'
import { errors } from '../../support/errors.js'
import type { Eventually } from '../../support/async.js'
import { isName, isRecord } from '../../support/expect.js'
import { toFailure } from '../../support/failure.js'
import { decodeToken, invalidToken, NOT_BEFORE_LEEWAY } from '../../support/jwt.js'

/** What was verified, before the app had its say. Plain JSON, so that it can cross nodes where a token must not. */
export interface Credential {
  readonly payload: Claims
  readonly scheme: string
  readonly expiresAt: number | undefined
  /** Verified by the `TokenVerifier`, so the claim options that it lists for the payload's `iss` apply. */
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

/** For one that the broker has carried. */
export const isCredential = (value: unknown): value is Credential =>
  isRecord(value) && isRecord(value.payload) && isName(value.scheme)

export const isAnonymous = ({ scheme }: { readonly scheme: string }): boolean => scheme === ANONYMOUS.scheme

export function issuedAtOf ({ issuedAt, payload: { iat } }: Credential): number | undefined {
  return issuedAt ?? (typeof iat === 'number' ? iat * 1000 : undefined)
}

const kGrant = Symbol('fastify-ws-auth.grant')

/** What the plugin admitted this request on. Unlike `request.identity`, no other code can set it. */
export const grantOf = (request: FastifyRequest): Grant | undefined => (request as { [kGrant]?: Grant })[kGrant]

export function setGrant (request: FastifyRequest, grant: Grant): void {
  (request as { [kGrant]?: Grant })[kGrant] = grant
}

/**
 * A token as its issuer wrote it, from one that was pasted with quotes, white space or `Bearer`. Percent escapes are
 * undone too: that is how `=` and `/` travel in a subprotocol, and no bearer token holds a `%` (RFC 6750 §2.1).
 */
export const cleanToken = (pasted: string): string => unwrapToken(pasted.includes('%') ? unescape(pasted) : pasted)

/** fast-jwt skips each of these checks when the token lacks the claim, so the claim is demanded here. */
export const CLAIM_OF_CHECK = {
  allowedIss: 'iss', allowedAud: 'aud', allowedSub: 'sub', allowedJti: 'jti', allowedNonce: 'nonce', maxAge: 'iat'
}

function isAboutToStart ({ nbf }: Claims): boolean {
  const wait = typeof nbf === 'number' ? nbf * 1000 - Date.now() : 0
  return wait > 0 && wait <= NOT_BEFORE_LEEWAY
}

/** Verifies tokens with an instance of @fastify/jwt. */
export class LocalJwt {
  readonly cookie: JWT['cookie']
  readonly verifyOptions: VerifyOptions
  readonly userProperty: string
  readonly #viaRequest: RequestVerifier
  /** Set where `jwt.verify` does all that the options ask. The request's method would only decode a second time. */
  readonly #direct: JWT | undefined
  readonly #checks: Array<[check: string, claim: string]>
  readonly #maxAge: number

  constructor (jwt: JWT, viaRequest: RequestVerifier, isDirect: boolean) {
    const { maxAge } = jwt.options.verify
    this.cookie = jwt.cookie
    this.verifyOptions = jwt.options.verify
    this.userProperty = viaRequest.userProperty
    this.#viaRequest = viaRequest
    this.#direct = isDirect ? jwt : undefined
    this.#checks = Object.entries(CLAIM_OF_CHECK).filter(([check]) => Reflect.get(this.verifyOptions, check))
    this.#maxAge = typeof maxAge === 'string' ? parseDuration(maxAge)! : (maxAge ?? Infinity) * 1000
  }

  verify (token: string, request: FastifyRequest): Eventually<Credential> {
    try {
      const verified = this.#direct === undefined ? undefined : verifyDirectly(this.#direct, token)
      if (verified !== undefined) return this.#toCredential(verified, verified)
      const payload = decodeToken(token)
      return this.#viaRequest.verify(token, request, isAboutToStart(payload) ? { ignoreNotBefore: true } : undefined)
        .then((user) => this.#toCredential(payload, user))
        .catch((error) => { throw withFailedChecks(error, token, this.verifyOptions, this.#checks) })
    } catch (error) {
      throw withFailedChecks(error, token, this.verifyOptions, this.#checks)
    }
  }

  #toCredential (payload: Claims, user: unknown): Credential {
    for (const [, claim] of this.#checks) {
      if (payload[claim] === undefined) throw new errors.FST_WS_AUTH_CLAIM_MISSING(JSON.stringify(claim))
    }
    const { exp, iat } = payload
    const { ignoreExpiration, clockTolerance = 0 } = this.verifyOptions
    const byExp = typeof exp === 'number' && ignoreExpiration !== true ? exp * 1000 + clockTolerance : Infinity
    const end = typeof iat === 'number' && this.#maxAge < Infinity ? Math.min(byExp, iat * 1000 + this.#maxAge) : byExp
    return { payload, scheme: 'jwt', expiresAt: end === Infinity ? undefined : end, listed: false, user }
  }
}

/** Gives `undefined` for a token that `jwt.verify` cannot judge: one that is padded, or about to start. */
function verifyDirectly (jwt: JWT, token: string): Claims | undefined {
  try {
    return jwt.verify<Claims>(token)
  } catch (error) {
    // Decoding comes first, so that what is no JWT at all is refused in the same words on every path.
    if (isAboutToStart(decodeToken(token)) || token.includes('=')) return undefined
    throw toTokenError(error, token)
  }
}

export const BUILT_IN_SCHEMES: readonly string[] = ['jwt', 'anonymous']

export type Schemes = ReadonlyArray<readonly [name: string, scheme: Scheme]>

/** The credential of the first scheme that finds its own in the request. */
export async function trySchemes (schemes: Schemes, request: FastifyRequest): Promise<Credential | undefined> {
  for (const [name, scheme] of schemes) {
    let payload: unknown
    try {
      payload = await scheme(request)
      // Fastify lets handlers return their errors, and an error would pass for a payload.
      if (payload instanceof Error) throw payload
    } catch (error) {
      throw toFailure(error, `the scheme "${name}"`)
    }
    if (payload === undefined) continue
    // A lookup's null or false means a key that is not known, which must not fall through to the next carrier.
    if (!isRecord(payload)) throw new errors.FST_WS_AUTH_REFUSED(`The scheme "${name}" did not accept the credential`)
    const { exp } = payload
    if (exp !== undefined && (typeof exp !== 'number' || Number.isNaN(exp))) {
      throw invalidToken(`the scheme "${name}" gave an exp that is not a number of seconds`)
    }
    const expiresAt = exp === undefined ? undefined : exp * 1000
    return { payload, scheme: name, expiresAt, listed: false, user: payload }
  }
  return undefined
}
