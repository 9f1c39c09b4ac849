// Every preset maps `user`, `role` and `scope` itself, so that the plugin's defaults for them never
// pick up a claim that means something else at this provider. Paths are arrays: a dotted string
// would first match a top-level claim of that very name.
import type { Claims } from '../../types/identity.js'
import type { IssuerOptions } from '../../types/issuers.js'
import type {
  Auth0Options, ClerkOptions, CognitoOptions, EntraOptions, FirebaseOptions,
  IdentityServerOptions, KeycloakOptions, OktaOptions, PresetOverrides, SupabaseOptions
} from '../../types/providers.js'
import { expectKeys, expectOption, isListOf, isName, isPlainObject, isRecord } from '../support/expect.js'
import { parseHttpUrl } from './http.js'
import { oneOf, readNames, TUNING_FIELDS } from './settings.js'

export type * from '../../types/providers.js'

const GUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i
const DOTNET_ROLE = 'http://schemas.microsoft.com/ws/2008/06/identity/claims/role'

const nothing = (): string[] => []
const isAbsent = (value: unknown): boolean => value === undefined

/** The value at a path of own properties. */
function at (value: unknown, ...path: string[]): unknown {
  return path.reduce((parent, key) => isRecord(parent) && Object.hasOwn(parent, key) ? parent[key] : undefined, value)
}

/** A claim source that joins what is at several paths. */
function union (...paths: string[][]): (payload: Claims) => unknown[] {
  return (payload) => paths.flatMap((path) => at(payload, ...path) ?? [])
}

/** What a template literal makes of an unset variable. */
const UNSET = /(^|[/.])(undefined|null)([/.:]|$)/

/** A preset's argument. Each reader stops the boot unless the option has its shape. */
class PresetArgument<Options extends PresetOverrides> {
  readonly #preset: string
  readonly #options: Options

  constructor (preset: string, options: Options, own: ReadonlyArray<keyof Options & string>) {
    this.#preset = preset
    this.#options = options
    expectKeys(options, preset, [...own, ...TUNING_FIELDS])
    for (const [name, value] of Object.entries(options)) {
      // An unset environment variable must not switch off the check that it was meant for.
      this.expect(value != null, name, `not be ${String(value)}; give it a value or leave it out`)
    }
  }

  expect (holds: unknown, name: string, mend: string): void {
    expectOption(holds, `${this.#preset}.${name}`, mend)
  }

  names (name: keyof Options & string): string[] {
    return readNames(this.#options[name], `${this.#preset}.${name}`)
  }

  optionalNames (name: keyof Options & string): string[] | undefined {
    return this.#options[name] === undefined ? undefined : this.names(name)
  }

  text (name: keyof Options & string, shape: RegExp, description: string): string {
    const value = this.#options[name]
    this.expect(typeof value === 'string' && shape.test(value) && !UNSET.test(value), name, `be ${description}`)
    return value as string
  }

  flag (name: keyof Options & string): boolean {
    const value: unknown = this.#options[name] ?? false
    this.expect(typeof value === 'boolean', name, 'be true or false')
    return value === true
  }

  /** With no trailing slash. */
  url (name: keyof Options & string): string {
    const value = this.text(name, /^https?:\/\/[^\s?#]+$/, 'an absolute URL with no query')
    this.expect(parseHttpUrl(value), name, 'be an absolute URL with no user name or password')
    return value.replace(/\/$/, '')
  }

  /** The https origin of a host, which dashboards show with and without the scheme. */
  origin (name: keyof Options & string): string {
    const value = this.text(name, /^(https:\/\/)?[a-z\d-]+(\.[a-z\d-]+)+\/?$/i, 'a host name such as login.example.com')
    return `https://${value.toLowerCase().replace(/^https:\/\/|\/$/g, '')}`
  }

  /** The preset's entry, with the caller's overrides on top. */
  entry (preset: IssuerOptions): IssuerOptions {
    const { claims = {}, match = {}, requiredClaims = [], discoveryUrl } = this.#options
    this.expect(isRecord(claims), 'claims', 'be an object')
    this.expect(isPlainObject(match), 'match', 'be a plain object')
    this.expect(isListOf(requiredClaims, isName), 'requiredClaims', 'be an array of names')

    const { jwksUri, ...withoutKeys } = preset
    const given = TUNING_FIELDS.filter((field) => this.#options[field] !== undefined)
    return {
      ...(discoveryUrl === undefined ? preset : withoutKeys),
      ...Object.fromEntries(given.map((field) => [field, this.#options[field]])),
      claims: { ...preset.claims, ...claims },
      match: { ...preset.match, ...match },
      requiredClaims: [...preset.requiredClaims ?? [], ...requiredClaims]
    }
  }
}

/** Access tokens of one Keycloak realm. Roles are the realm's, and this API's client roles. */
export function keycloak (options: KeycloakOptions): IssuerOptions {
  const read = new PresetArgument('keycloak', options, ['url', 'realm', 'internalUrl', 'audience', 'clientId'])
  const url = read.url('url')
  const realmPath = `/realms/${encodeURIComponent(read.text('realm', /^(?!\.+$)[^/]+$/, 'the name of a realm'))}`
  const callers = read.optionalNames('clientId')
  const audience = callers === undefined ? read.names('audience') : read.optionalNames('audience')
  const internalUrl = options.internalUrl === undefined ? url : read.url('internalUrl')
  const clientRoles = (audience ?? callers ?? []).map((client) => ['resource_access', client, 'roles'])
  return read.entry({
    issuer: url + realmPath,
    audience: audience ?? false,
    jwksUri: `${internalUrl}${realmPath}/protocol/openid-connect/certs`,
    // ID tokens have the same issuer, keys and azp.
    match: { typ: 'Bearer', ...(callers && { azp: callers }) },
    claims: { user: 'sub', role: union(['realm_access', 'roles'], ...clientRoles), scope: 'scope' }
  })
}

/** Auth0 access tokens for one API. Adds the keys `permission` and `tenant` (the organization). */
export function auth0 (options: Auth0Options): IssuerOptions {
  const read = new PresetArgument('auth0', options, ['domain', 'audience', 'rolesClaim'])
  const role = options.rolesClaim === undefined ? nothing : [read.text('rolesClaim', /^\S+$/, 'the name of a claim')]
  return read.entry({
    issuer: `${read.origin('domain')}/`,
    audience: read.names('audience'),
    // Access tokens name their client, in either of Auth0's profiles; ID tokens do not.
    match: { azp: (azp, payload) => isName(azp ?? payload.client_id) },
    claims: { user: 'sub', role, scope: 'scope', permission: 'permissions', tenant: 'org_id' }
  })
}

/** For a user in too many groups, Entra ID leaves the list out and says so in one of these claims. */
function listsAllGroups (payload: Claims): boolean {
  return isAbsent(at(payload, '_claim_names', 'groups')) && isAbsent(payload.hasgroups)
}

/** Microsoft Entra ID access tokens, v1 and v2, from the listed tenants. Adds the key `tenant`. */
export function entra (options: EntraOptions): IssuerOptions {
  const read = new PresetArgument('entra', options, ['tenantId', 'clientId', 'appIdUri', 'groups'])
  const tenants = [...new Set(read.names('tenantId').map((tenant) => tenant.toLowerCase()))]
  read.expect(tenants.every((tenant) => GUID.test(tenant)), 'tenantId',
    'be a tenant\'s GUID or an array of them; "common" and "organizations" would admit anyone who creates a tenant')
  const clientId = read.text('clientId', GUID, 'the GUID of the API\'s app registration').toLowerCase()
  const groups = read.flag('groups')
  const tenantOf = (issuer: string): string | undefined => new URL(issuer).pathname.split('/')[1]
  return read.entry({
    issuer: tenants.flatMap((id) => [`https://login.microsoftonline.com/${id}/v2.0`, `https://sts.windows.net/${id}/`]),
    audience: [clientId, ...read.optionalNames('appIdUri') ?? [`api://${clientId}`]],
    jwksUri: (issuer) => `https://login.microsoftonline.com/${tenantOf(issuer)}/discovery/v2.0/keys`,
    algorithms: ['RS256'],
    match: {
      tid: (tid, payload) => tid === tenantOf(String(payload.iss)),
      // ID tokens have the same aud, and roles too, but name no calling client.
      azp: (azp, payload) => isName(azp ?? payload.appid),
      // Any app in a tenant can get a token for any API there; one that was granted nothing has neither claim.
      scp: (scp, { roles }) => isName(scp) || (isListOf(roles, isName) && roles.length > 0),
      ...(groups && { groups: (_, payload) => listsAllGroups(payload) })
    },
    claims: { user: 'oid', role: 'roles', scope: 'scp', tenant: 'tid', ...(groups && { group: 'groups' }) },
    requiredClaims: ['oid']
  })
}

/** Access tokens of one Amazon Cognito user pool. Roles are its groups. */
export function cognito (options: CognitoOptions): IssuerOptions {
  const read = new PresetArgument('cognito', options, ['userPoolId', 'clientId', 'replicaRegions'])
  const pool = read.text('userPoolId', /^[a-z]+(-[a-z]+)+-\d+_[A-Za-z\d]+$/,
    'a user pool ID such as eu-west-1_AbCdEf123')
  const region = pool.slice(0, pool.indexOf('_'))
  const replicas = read.optionalNames('replicaRegions')?.filter((replica) => replica !== region) ?? []
  read.expect(replicas.every((replica) => /^[a-z]+(-[a-z]+)+-\d+$/.test(replica)), 'replicaRegions',
    'be regions such as eu-central-1')
  const issuerAt = (host: string, place = region): string => `https://${host}.${place}.amazonaws.com/${pool}`
  return read.entry({
    issuer: [issuerAt('cognito-idp'), issuerAt('issuer-cognito-idp')],
    // Only the first form names the region that signed the token.
    issuerAliases: Object.fromEntries(replicas.map((name) => [issuerAt('cognito-idp', name), issuerAt('cognito-idp')])),
    audience: false,
    jwksUri: (issuer) => `${issuer}/.well-known/jwks.json`,
    match: { token_use: 'access', client_id: read.names('clientId') },
    claims: { user: 'sub', role: 'cognito:groups', scope: 'scope' }
  })
}

/** Access tokens of an Okta custom authorization server. Roles are its `groups` claim. */
export function okta (options: OktaOptions): IssuerOptions {
  const read = new PresetArgument('okta', options, ['issuer', 'audience'])
  const issuer = read.url('issuer')
  read.expect(/\/oauth2\/[^/]+$/.test(issuer), 'issuer',
    'be a custom authorization server such as https://example.okta.com/oauth2/default')
  return read.entry({
    issuer,
    audience: read.names('audience'),
    jwksUri: `${issuer}/v1/keys`,
    // ID tokens have no cid.
    match: { cid: isName },
    // Not sub: that is the login name, which can change hands.
    claims: { user: 'uid', role: 'groups', scope: 'scp' }
  })
}

/** Firebase ID tokens of one project. Roles are the custom claims `roles` and `role`. Adds the key `tenant`. */
export function firebase (options: FirebaseOptions): IssuerOptions {
  const read = new PresetArgument('firebase', options, ['projectId', 'anonymousSignIns'])
  const projectId = read.text('projectId', /^[a-z][a-z\d.:-]*$/, 'a project ID such as my-app-1a2b3')
  return read.entry({
    issuer: `https://securetoken.google.com/${projectId}`,
    audience: projectId,
    jwksUri: 'https://www.googleapis.com/service_accounts/v1/jwk/securetoken@system.gserviceaccount.com',
    algorithms: ['RS256'],
    match: read.flag('anonymousSignIns') ? {} : { firebase: (info) => at(info, 'sign_in_provider') !== 'anonymous' },
    claims: { user: 'sub', role: union(['roles'], ['role']), scope: nothing, tenant: ['firebase', 'tenant'] },
    requiredClaims: ['sub']
  })
}

/** Sessions of a Supabase project that signs with asymmetric keys. Roles come from `app_metadata` only. */
export function supabase (options: SupabaseOptions): IssuerOptions {
  const read = new PresetArgument('supabase', options, ['url', 'projectRef', 'anonymousSignIns'])
  const url = `${read.url('url').replace(/\/auth\/v1$/, '')}/auth/v1`
  const readRef = (): string =>
    read.text('projectRef', /^[a-z\d]+$/, 'the first part of the project\'s supabase.co host')
  const issuer = options.projectRef === undefined ? url : `https://${readRef()}.supabase.co/auth/v1`
  return read.entry({
    issuer,
    issuerAliases: url === issuer ? {} : { [url]: issuer },
    audience: 'authenticated',
    jwksUri: `${url}/.well-known/jwks.json`,
    match: {
      // A Postgres role, not one of the app's.
      role: 'authenticated',
      // Every token has the same aud, so only this tells apart one that was issued to an OAuth client.
      client_id: isAbsent,
      ...(!read.flag('anonymousSignIns') && { is_anonymous: (value) => isAbsent(value) || value === false })
    },
    claims: { user: 'sub', role: union(['app_metadata', 'roles'], ['app_metadata', 'role']), scope: nothing },
    requiredClaims: ['sub']
  })
}

/** Clerk session tokens, v1 and v2. `tenant` is the active organization, and the role (`org:admin`) is that in it. */
export function clerk (options: ClerkOptions): IssuerOptions {
  const read = new PresetArgument('clerk', options, ['domain', 'authorizedParties', 'tokensWithoutOrigin'])
  const issuer = read.origin('domain')
  const parties: unknown[] = read.names('authorizedParties')
  if (read.flag('tokensWithoutOrigin')) parties.push(undefined, null, '')
  return read.entry({
    issuer,
    audience: false,
    jwksUri: `${issuer}/.well-known/jwks.json`,
    tokenType: 'JWT',
    clockTolerance: 5_000,
    match: { azp: oneOf(parties), sid: isName, sts: (status) => isAbsent(status) || status === 'active' },
    claims: {
      user: 'sub',
      role: (payload) => {
        if (payload.v !== 2) return payload.org_role
        const role = at(payload, 'o', 'rol')
        return isName(role) ? `org:${role}` : undefined
      },
      scope: nothing,
      tenant: (payload) => payload.v === 2 ? at(payload, 'o', 'id') : payload.org_id
    },
    requiredClaims: ['sub']
  })
}

/** Access tokens of Duende IdentityServer or IdentityServer4. */
export function identityServer (options: IdentityServerOptions): IssuerOptions {
  const read = new PresetArgument('identityServer', options, ['issuer', 'audience', 'scope'])
  // Checked, but not trimmed: an IssuerUri may end in a slash.
  read.url('issuer')
  const scopes = read.optionalNames('scope')
  const hasScope = (granted: unknown): boolean => {
    const list: unknown = typeof granted === 'string' ? granted.split(' ') : granted
    return Array.isArray(list) && list.some((scope) => scopes?.includes(scope))
  }
  return read.entry({
    issuer: options.issuer,
    audience: scopes === undefined ? read.names('audience') : read.optionalNames('audience') ?? false,
    // ID tokens are typed JWT.
    tokenType: 'at+jwt',
    match: scopes === undefined ? {} : { scope: Object.assign(hasScope, { expected: scopes }) },
    claims: { user: 'sub', role: union(['role'], [DOTNET_ROLE]), scope: 'scope' }
  })
}
