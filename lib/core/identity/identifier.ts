// Who a caller is. credential.ts turns a token into a credential, this file turns that into an identity, and
// revocations.ts says whether the pair has been revoked. tickets.ts stores a credential for one later handshake.
// options.ts and load-jwt.ts run only at boot.
import type { FastifyRequest } from 'fastify'
import type { Claims, ClaimSource, ClaimSources, Identity, TransformClaims } from '../../../types/identity.js'
import type { WsAuthOptions } from '../../../types/options.js'
import { errors } from '../../support/errors.js'
import { type Eventually, isPending } from '../../support/async.js'
import { isName, isRecord } from '../../support/expect.js'
import { handled, toFailure, toReadable } from '../../support/failure.js'
import { decodeToken, invalidToken, unlistedIssuer } from '../../support/jwt.js'
import { NO_VALUES, toTexts } from '../../support/values.js'
import { cleanToken, type Credential, isAnonymous, issuedAtOf, type LocalJwt } from './credential.js'
import { checkClaimOptions, checkMaxLifetime, type ClaimOptions } from './options.js'
import { isReservedName } from './revocations.js'

/** The plug point for tokens that @fastify/jwt does not verify. */
export interface TokenVerifier {
  /** Verifies a token that is its own, and gives a `listed` credential. It hands any other token to `fallback`. */
  verify (token: string, request: FastifyRequest, fallback: LocalJwt | undefined): Eventually<Credential>
  /** Hears of each listed credential that has its required claims, also of one that came in a ticket. */
  onIdentify (credential: Credential): void
  close (): void
  /** For each `iss` whose tokens it verifies: the options that apply on top of the plugin's. */
  readonly claimOptions: ReadonlyMap<string, ClaimOptions>
  /** The longest that it accepts a token past its `exp`. */
  readonly clockTolerance: number
  /** The most that it adds to a token's `iat`. */
  readonly issuedAtOffset: number
}

/** How far the clocks of issuers and nodes may disagree without a revocation lapsing too soon. */
const CLOCK_DRIFT = 60_000

/** Token → credential → identity. */
export class Identifier {
  readonly groupKeys: readonly string[]
  /** Where `request.user` lives. */
  readonly userProperty: string
  /** How long a revocation has to be kept, if not for good. After that, every token that it covers has ended. */
  readonly revocationLife: number | undefined
  readonly verifier: TokenVerifier | undefined
  readonly #local: LocalJwt | undefined
  readonly #transform: TransformClaims | undefined
  readonly #maxLifetime: number
  /** The most that any token may have left. */
  readonly #maxLeft: number
  readonly #defaultMap: ClaimMap
  readonly #listedMaps = new Map<unknown, ClaimMap>()
  #hasWarnedOfNoUser = false

  constructor (options: WsAuthOptions, local: LocalJwt | undefined, verifier: TokenVerifier | undefined) {
    checkClaimOptions(options, '')
    checkMaxLifetime(options.maxTokenLifetime)
    this.userProperty = local?.userProperty ?? 'user'
    this.verifier = verifier
    this.#local = local
    this.#transform = options.transformClaims

    const listed = verifier?.claimOptions ?? new Map<string, ClaimOptions>()
    this.groupKeys = groupKeysOf([options, ...listed.values()])
    this.#defaultMap = new ClaimMap(this.groupKeys, [options])
    for (const [iss, own] of listed) this.#listedMaps.set(iss, new ClaimMap(this.groupKeys, [options, own]))

    const tolerance = Math.max(local?.verifyOptions.clockTolerance ?? 0, verifier?.clockTolerance ?? -Infinity)
    this.#maxLifetime = options.maxTokenLifetime ?? Infinity
    this.#maxLeft = this.#maxLifetime + tolerance + CLOCK_DRIFT
    // A scheme's credential, such as an API key, may last for ever.
    const allEnd = this.#maxLifetime < Infinity && Object.keys(options.schemes ?? {}).length === 0
    // A token that was not dated back passes, once the offset has gone by, for one that was issued that much later.
    this.revocationLife = allEnd ? Math.ceil(this.#maxLeft + (verifier?.issuedAtOffset ?? 0)) : undefined
  }

  verify (presented: unknown, request: FastifyRequest): Eventually<Credential> {
    if (typeof presented !== 'string') throw invalidToken('it is not a string')
    const token = cleanToken(presented)
    if (this.verifier !== undefined) return this.verifier.verify(token, request, this.#local)
    if (this.#local !== undefined) return this.#local.verify(token, request)
    throw unlistedIssuer(decodeToken(token).iss, [])
  }

  identify (credential: Credential, request: FastifyRequest): Eventually<Identity> {
    const { payload } = credential
    const map = credential.listed ? this.#listedMaps.get(payload.iss) : this.#defaultMap
    // A ticket may come from a node with other settings.
    if (map === undefined) throw invalidToken('its issuer is not in the list')
    if (isAnonymous(credential)) return map.toIdentity(credential, payload)
    if (credential.scheme === 'jwt' && this.#maxLifetime < Infinity) this.#assertLifetime(credential)
    map.assertRequired(payload)
    if (credential.listed) this.verifier!.onIdentify(credential)
    if (this.#transform === undefined) return this.#warnIfNoUser(map.toIdentity(credential, payload), request)
    return transform(this.#transform, payload, request).then((claims) => {
      const identity = map.toIdentity(credential, claims)
      map.assertKept(payload, identity)
      return this.#warnIfNoUser(identity, request)
    })
  }

  /** Whether the user of a listed `iss`'s tokens is always their `sub`. */
  userIsSubject (iss: string): boolean {
    return this.#transform === undefined && this.#listedMaps.get(iss)?.userIsSubject === true
  }

  #assertLifetime (credential: Credential): void {
    const { expiresAt = Infinity, payload: { exp } } = credential
    const issuedAt = issuedAtOf(credential)
    // The time that is left proves nothing: an old token would pass near its end, after its revocation had lapsed.
    if (issuedAt === undefined) throw invalidToken('it has no iat claim, which maxTokenLifetime needs')
    const statedEnd = typeof exp === 'number' ? Math.min(exp * 1000, expiresAt) : expiresAt
    if (statedEnd - issuedAt > this.#maxLifetime || expiresAt - Math.min(issuedAt, Date.now()) > this.#maxLeft) {
      throw invalidToken('it lasts longer than maxTokenLifetime')
    }
  }

  #warnIfNoUser (identity: Identity, request: FastifyRequest): Identity {
    if (identity.user !== undefined || this.#hasWarnedOfNoUser) return identity
    this.#hasWarnedOfNoUser = true
    request.log.warn('a credential names no user, so it cannot be refreshed, revoked by user or counted per user; ' +
      'map one, as in claims: { user: \'id\' }')
    return identity
  }
}

async function transform (transformClaims: TransformClaims, payload: Claims, request: FastifyRequest): Promise<Claims> {
  try {
    // A copy, so that reauthorize starts from the token again and a role that was added once does not stick.
    const claims: unknown = await transformClaims(structuredClone(payload), request)
    if (claims instanceof Error) throw claims
    if (!isRecord(claims)) throw new TypeError('transformClaims must return the payload')
    return claims
  } catch (error) {
    throw toFailure(error, 'transformClaims')
  }
}

const MAX_SHARED_LISTS = 1_000
const MAX_SHARED_LENGTH = 64

const DEFAULT_SOURCES: ClaimSources = {
  user: 'sub',
  role: anyOfClaims('roles', 'role', 'http://schemas.microsoft.com/ws/2008/06/identity/claims/role'),
  scope: anyOfClaims('scope', 'scp')
}

function anyOfClaims (...names: string[]): ClaimSource {
  return (payload: Claims) => {
    let found: unknown
    for (let nth = 0; nth < names.length; nth++) {
      const value = Object.hasOwn(payload, names[nth]!) ? payload[names[nth]!] : undefined
      if (value !== undefined) found = found === undefined ? value : [found, value].flat()
    }
    return found
  }
}

function readPath (payload: Claims, path: readonly string[]): unknown {
  let value: unknown = payload
  for (const step of path) {
    if (typeof value !== 'object' || value === null || !Object.hasOwn(value, step)) return undefined
    value = (value as Claims)[step]
  }
  return value
}

/** By exact name first, since a claim's name may be a URL, and then as a dotted path. */
export function readClaim (payload: Claims, name: string): unknown {
  if (Object.hasOwn(payload, name)) return payload[name]
  return name.includes('.') ? readPath(payload, name.split('.')) : undefined
}

export function isPresent (value: unknown): boolean {
  return value !== undefined && value !== null && value !== '' && !(Array.isArray(value) && value.length === 0)
}

export function groupKeysOf (layers: readonly ClaimOptions[]): string[] {
  return [...new Set([DEFAULT_SOURCES, ...layers.map(({ claims }) => claims ?? {})].flatMap(Object.keys))]
}

/** Reads the groups out of one issuer's payloads. */
class ClaimMap {
  readonly userIsSubject: boolean
  readonly #keys: readonly string[]
  readonly #sources: ClaimSources
  readonly #required: readonly string[]
  readonly #shared = new Map<string, readonly string[]>()

  /** Later `layers` win. A key that only another issuer maps stays empty, and never falls back to a raw claim. */
  constructor (groupKeys: readonly string[], layers: readonly ClaimOptions[]) {
    this.#keys = groupKeys
    this.#sources = Object.assign({}, DEFAULT_SOURCES, ...layers.map(({ claims }) => claims))
    this.#required = layers.flatMap(({ requiredClaims }) => requiredClaims ?? [])
    this.userIsSubject = this.#sources.user === 'sub'
  }

  assertRequired (payload: Claims): void {
    for (const name of this.#required) {
      const value = this.#keys.includes(name) ? this.#read(name, payload) : readClaim(payload, name)
      if (!isPresent(value)) throw new errors.FST_WS_AUTH_CLAIM_MISSING(JSON.stringify(name))
    }
  }

  /** If `transformClaims` dropped these, a connection would be beyond its tenant's rules and its user's revocation. */
  assertKept (payload: Claims, { groups }: Identity): void {
    const hadUser = groups.user!.length === 0 && this.#read('user', payload).length > 0
    const lost = hadUser ? 'user' : this.#required.find((key) => this.#keys.includes(key) && groups[key]!.length === 0)
    if (lost !== undefined) throw new errors.FST_WS_AUTH_CLAIM_MISSING(`${JSON.stringify(lost)} after transformClaims`)
  }

  toIdentity (credential: Credential, claims: Claims): Identity {
    const groups: Record<string, readonly string[]> = {}
    const hasNoGroups = isAnonymous(credential)
    for (let nth = 0; nth < this.#keys.length; nth++) {
      const key = this.#keys[nth]!
      groups[key] = hasNoGroups ? NO_VALUES : this.#frozen(key, this.#read(key, claims))
    }
    if (groups.user!.length > 1) throw invalidToken('it names more than one user')
    if (groups.user!.some(isReservedName)) throw invalidToken('its user has a name that is reserved for logouts')
    const iss = credential.issuer ?? credential.payload.iss
    return Object.freeze({
      user: groups.user![0],
      roles: groups.role!,
      scopes: groups.scope!,
      groups: Object.freeze(groups),
      claims,
      issuer: isName(iss) ? iss : undefined,
      scheme: credential.scheme,
      expiresAt: credential.expiresAt
    })
  }

  /** Many identities have the same one role or tenant, and can share its list. */
  #frozen (key: string, values: readonly string[]): readonly string[] {
    if (values.length !== 1 || key === 'user') return Object.freeze(values)
    const value = values[0]!
    const known = this.#shared.get(value)
    if (known !== undefined) return known
    if (this.#shared.size < MAX_SHARED_LISTS && value.length <= MAX_SHARED_LENGTH) this.#shared.set(value, values)
    return Object.freeze(values)
  }

  #read (key: string, payload: Claims): readonly string[] {
    const source = this.#sources[key]
    let values: readonly string[]
    try {
      let value: unknown
      if (typeof source === 'function') value = source(payload)
      else if (typeof source === 'string') value = readClaim(payload, source)
      else if (source !== undefined) value = readPath(payload, source)
      if (isPending(value)) {
        handled(Promise.resolve(value))
        throw new TypeError('A claim mapping must be synchronous; look things up in transformClaims')
      }
      values = toTexts(value)
    } catch (thrown) {
      const cause = toReadable(thrown)
      throw new errors.FST_WS_AUTH_TOKEN_INVALID(`the mapping for "${key}" cannot read it`, { cause })
    }
    return key === 'scope' && values.length > 0 ? toTexts(values.flatMap((value) => value.split(' '))) : values
  }
}
