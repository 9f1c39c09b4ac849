import type { FastifyRequest } from 'fastify'
import type { ByName, GroupName, RegisteredClaims } from './register.js'

/** A token's payload. Type your own claims in `Register`, or by augmenting this interface. */
export interface Claims extends RegisteredClaims {
  [claim: string]: unknown
}

/** Compared as a whole, case-sensitive string: `42` equals `'42'`. */
export type Scalar = string | number | boolean

/**
 * Where a group key's values are: a claim's name (exact, then as a dotted path), a path, or a function.
 *
 * A value is a string, a number, a boolean or an array of them. Objects, empty strings and numbers past 2^53 are
 * ignored. If a function throws, the caller gets 401.
 */
export type ClaimSource = string | readonly string[] | ((payload: Claims) => unknown)

/** Group key → where its values are in the token. */
export type ClaimSources = ByName<GroupName, ClaimSource>

/** Who is calling. Frozen: a refresh replaces it whole. */
export interface Identity {
  readonly user: string | undefined
  readonly roles: readonly string[]
  readonly scopes: readonly string[]
  /** Each group key's values. */
  readonly groups: Readonly<Record<GroupName, readonly string[]>>
  /** The payload, after `transformClaims`. */
  readonly claims: Claims
  readonly issuer: string | undefined
  /** `'jwt'` for any token, `'anonymous'`, or a key of the `schemes` option. */
  readonly scheme: string
  /** When it ends, in milliseconds since the epoch, clock tolerance included. */
  readonly expiresAt: number | undefined
}

/**
 * Gives a payload, or `undefined` when its credential was not presented.
 * `null`, `false` and a throw with a 4xx `statusCode` refuse.
 *
 * Any other throw gives 503. If the payload has `exp`, the connection closes then. An `iat` must be in seconds: after
 * `revoke({ user })`, a payload whose `iat` is over a day ahead is refused like one with none.
 */
export type Scheme =
  (request: FastifyRequest) => Claims | undefined | null | false | Promise<Claims | undefined | null | false>

export type TransformClaims = (payload: Claims, request: FastifyRequest) => Claims | Promise<Claims>

/** Whose tokens to revoke. With `user`: those issued up to this second, and those with no `iat`. */
export type RevocationTarget =
  | { user: string | number, issuer?: string }
  | { jti: string | number }
  | { sid: string | number }
