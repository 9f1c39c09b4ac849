import type { IssuerOptions } from './issuers.js'

type Names = string | readonly string[]

/**
 * What every preset takes besides its own options.
 * `claims`, `match` and `requiredClaims` extend the preset's; the rest replace.
 */
export type PresetOverrides = Omit<IssuerOptions, 'issuer' | 'issuerAliases' | 'audience'>

export type KeycloakOptions = PresetOverrides & {
  /** The server's public URL, without `/realms/…`. */
  url: string
  realm: string
  /** Where this server reaches Keycloak, if not at `url`, as inside Docker. Default: `url`. */
  internalUrl?: string
  /** This API's client ID, as an audience mapper puts it in `aud`. Its client roles count as roles. */
  audience?: Names
  /** The clients that may call (`azp`). With no `audience`, their client roles count as roles. */
  clientId?: Names
} & ({ audience: Names } | { clientId: Names })

export interface Auth0Options extends PresetOverrides {
  /** Such as `example.eu.auth0.com`, or a custom domain. */
  domain: string
  /** The API's identifier. */
  audience: Names
  /** The custom claim that an Action fills, such as `https://example.com/roles`. Default: no roles. */
  rolesClaim?: string
}

export interface EntraOptions extends PresetOverrides {
  /** The directory's GUID, or the allow-list of a multi-tenant app. */
  tenantId: Names
  /** The API's application ID. */
  clientId: string
  /** The API's Application ID URI, which v1 tokens carry in `aud`. Default: `api://<clientId>`. */
  appIdUri?: Names
  /** Maps `groups` to the key `group`, and refuses a token whose groups were too many to list. Default: `false`. */
  groups?: boolean
}

export interface CognitoOptions extends PresetOverrides {
  /** Such as `eu-west-1_AbCdEf123`. */
  userPoolId: string
  /** The app clients that may call. */
  clientId: Names
  /** The other regions that the pool is replicated to, such as `eu-central-1`. Default: none. */
  replicaRegions?: Names
}

export interface OktaOptions extends PresetOverrides {
  /** A custom authorization server, such as `https://example.okta.com/oauth2/default`. */
  issuer: string
  /** That server's audience, such as `api://default`. */
  audience: Names
}

export interface FirebaseOptions extends PresetOverrides {
  projectId: string
  /** Accepts users who signed in anonymously, which anyone can. Default: `false`. */
  anonymousSignIns?: boolean
}

/**
 * Tokens for the project's OAuth clients are refused. To admit one such client, add
 * `match: { client_id: (id) => id === undefined || id === trusted }`.
 */
export interface SupabaseOptions extends PresetOverrides {
  /** The project's URL, such as `https://abcdefgh.supabase.co`, or its custom domain. */
  url: string
  /** With a custom domain: the `abcdefgh` of the project's own URL, which tokens still name. */
  projectRef?: string
  /** Accepts users who signed in anonymously, which anyone can. Default: `false`. */
  anonymousSignIns?: boolean
}

export interface ClerkOptions extends PresetOverrides {
  /** The Frontend API's host, such as `clerk.example.com`. */
  domain: string
  /** The origins of your pages (`azp`), such as `https://example.com`. */
  authorizedParties: Names
  /** Also accepts tokens with no `azp`, as native apps and page loads get them. Default: `false`. */
  tokensWithoutOrigin?: boolean
}

export type IdentityServerOptions = PresetOverrides & {
  /** The server's URL, exactly as tokens carry it in `iss`. */
  issuer: string
  /** The API resource's name. */
  audience?: Names
  /** Scopes of which a token needs one. Stands in for `audience` on a server with no API resources. */
  scope?: Names
} & ({ audience: Names } | { scope: Names })
