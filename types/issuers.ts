import type { Claims, ClaimSources, Scalar } from './identity.js'

/** What a claim must be: this value, one of these, or whatever makes the function return exactly `true`. */
export type ClaimMatch = Scalar | readonly Scalar[] | ((value: unknown, payload: Claims) => boolean)

/** How to ask a provider about opaque tokens (RFC 7662). */
export interface IntrospectionOptions {
  /** This server's client at the provider. It authenticates with HTTP Basic. */
  clientId: string
  clientSecret: string
  /** Default: the discovery document's `introspection_endpoint`. */
  url?: string
  /**
   * Milliseconds for which an answer is used again. Default: 10,000.
   *
   * The cache holds about 8 MB of answers, and 256 kB more for refused tokens. It holds a hash of each token, never the
   * token.
   */
  cacheMaxAge?: number
}

/**
 * Options of `addBackChannelLogout`. One of the issuer's keys must have signed the logout token. Encrypted tokens, and
 * those signed with the client's secret, are not supported.
 */
export interface BackChannelLogoutOptions {
  /** The client IDs that logout tokens are sent to. Default: each issuer's `audience` and `introspection.clientId`. */
  audience?: string | readonly string[]
  /** Accepts a logout token with no `exp` for this many milliseconds after its `iat`. Default: it is refused. */
  maxAgeWithoutExp?: number
}

/** What the plugin passes to `fetch`. */
export interface ProviderRequest {
  method: string
  headers: Record<string, string>
  body?: string
  redirect: 'manual'
  signal: AbortSignal
}

/** What the plugin reads of a response. Loose, so that the types of any `fetch` fit. */
export interface ProviderResponse {
  readonly status: number
  readonly headers: { get (name: string): string | null }
  /** A stream of bytes. */
  readonly body: object | null
}

/** An identity provider whose tokens are accepted. */
export interface IssuerOptions {
  /** The exact `iss`, or several that share these settings. */
  issuer: string | readonly string[]
  /** Other `iss` values, each with the `issuer` that it stands for, such as a replica's. Default: none. */
  issuerAliases?: Readonly<Record<string, string>>
  /** The accepted `aud`. `false` is the only way to skip the check. */
  audience: string | readonly string[] | false
  /** The key set, or a function that names it, at boot, for each `issuer`. Default: found by OpenID discovery. */
  jwksUri?: string | ((issuer: string) => string)
  /** One document for every `issuer` of this entry. Default: each one's `<issuer>/.well-known/openid-configuration`. */
  discoveryUrl?: string
  /** Default: every RS, PS, ES and EdDSA algorithm. */
  algorithms?: readonly string[]
  /** The `typ` header that tokens must have, such as `'at+jwt'`. Default: `JWT`, `at+jwt` or none. */
  tokenType?: string | readonly string[]
  /**
   * Top-level claims to check once the signature holds; a mismatch is a 401. Default: `cnf` must be absent.
   *
   * Values compare with `===`. If a proxy checks DPoP or mTLS proofs, admit such tokens with `{ cnf: () => true }`.
   */
  match?: Readonly<Record<string, ClaimMatch>>
  /** Extends and overrides the plugin's `claims` for this issuer. */
  claims?: ClaimSources
  /** Adds to the plugin's `requiredClaims` for this issuer. */
  requiredClaims?: readonly string[]
  /** Milliseconds of slack on `exp` and `nbf`. Default: 0. */
  clockTolerance?: number
  /** Milliseconds by which the provider dates every `iat` back. Default: 0. */
  issuedAtOffset?: number
  /** Milliseconds for which a key that the provider has withdrawn may still verify. Default: 600,000 (10 minutes). */
  keysMaxAge?: number
  /**
   * Milliseconds past `keysMaxAge` for which keys are used while they cannot be fetched. Default: 21,600,000 (6 hours).
   */
  keysMaxStale?: number
  /** Milliseconds for each request to the provider, body included. Default: 4,000. */
  fetchTimeout?: number
  /** Makes every request to the provider, as through a proxy or with a private CA. Default: the global `fetch`. */
  fetch?: (url: string, request: ProviderRequest) => PromiseLike<ProviderResponse>
  /** Admits opaque tokens by asking the provider. One entry at most may have it. Default: none. */
  introspection?: IntrospectionOptions
  /** Lets the provider be asked over plain http on hosts other than loopback. Default: `false`. */
  allowInsecureHttp?: boolean
}
