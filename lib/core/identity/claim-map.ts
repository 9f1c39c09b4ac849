import { types } from 'node:util'
import type { Claims, ClaimSource, ClaimSources, Identity } from '../../../types/identity.js'
import { BUILT_IN_KEYS } from '../groups/targeting.js'
import { errors } from '../../support/errors.js'
import { isPending } from '../../support/async.js'
import { expectOption, isListOf, isName, isRecord } from '../../support/expect.js'
import { handled, toReadable } from '../../support/failure.js'
import { NO_VALUES, toTexts } from '../../support/values.js'
import { isPresent, readClaim, readPath } from './claim-values.js'
import { type Credential, isAnonymous } from './credential.js'
import { isReservedName } from './revocations.js'

const MAX_SHARED_LISTS = 1_000
const MAX_SHARED_LENGTH = 64

type Reader = (payload: Claims) => unknown

interface ClaimOptions {
  readonly claims?: ClaimSources
  readonly requiredClaims?: readonly string[]
}

function anyOfClaims (...names: string[]): Reader {
  return (payload) => {
    let found: unknown
    for (const name of names) {
      const value = Object.hasOwn(payload, name) ? payload[name] : undefined
      if (value !== undefined) found = found === undefined ? value : [found, value].flat()
    }
    return found
  }
}

const DEFAULT_SOURCES: ClaimSources = {
  user: 'sub',
  role: anyOfClaims('roles', 'role', 'http://schemas.microsoft.com/ws/2008/06/identity/claims/role'),
  scope: anyOfClaims('scope', 'scp')
}

function toReader (source: ClaimSource): Reader {
  if (typeof source === 'function') return source
  return typeof source === 'string' ? (payload) => readClaim(payload, source) : (payload) => readPath(payload, source)
}

/** `prefix` locates the options in a message, as in `issuers[0].`. */
export function checkClaimOptions ({ claims = {}, requiredClaims = [] }: ClaimOptions, prefix: string): void {
  expectOption(isRecord(claims), `${prefix}claims`, 'be an object, such as { tenant: \'org_id\' }')
  for (const [key, source] of Object.entries(claims)) {
    const option = `${prefix}claims.${key}`
    expectOption(!BUILT_IN_KEYS.includes(key) && !(key in Object.prototype), option, 'have another name: this one is built in')
    const isPath = isListOf(source, isName) && source.length > 0
    expectOption(isName(source) || isPath || typeof source === 'function', option, 'be a claim\'s name, a path as an array, or a function of the payload')
    expectOption(!types.isAsyncFunction(source), option, 'not be async; look things up in "transformClaims"')
  }
  expectOption(isListOf(requiredClaims, isName), `${prefix}requiredClaims`, 'be an array of group keys or claim names')
}

export function groupKeysOf (layers: readonly ClaimOptions[]): string[] {
  return [...new Set([DEFAULT_SOURCES, ...layers.map(({ claims }) => claims ?? {})].flatMap(Object.keys))]
}

/** Reads the groups out of one issuer's payloads. */
export class ClaimMap {
  readonly userIsSubject: boolean
  readonly #readers: ReadonlyMap<string, Reader>
  readonly #required: readonly string[]
  readonly #shared = new Map<string, readonly string[]>()

  /** Later `layers` win. A key that only another issuer maps stays empty, and never falls back to a raw claim. */
  constructor (groupKeys: readonly string[], layers: readonly ClaimOptions[]) {
    const sources: ClaimSources = Object.assign({}, DEFAULT_SOURCES, ...layers.map(({ claims }) => claims))
    this.userIsSubject = sources.user === 'sub'
    this.#readers = new Map(groupKeys.map((key) => [key, toReader(sources[key] ?? (() => undefined))]))
    this.#required = layers.flatMap(({ requiredClaims }) => requiredClaims ?? [])
  }

  assertRequired (payload: Claims): void {
    for (const name of this.#required) {
      const reader = this.#readers.get(name)
      const value = reader === undefined ? readClaim(payload, name) : this.#read(name, reader, payload)
      if (!isPresent(value)) throw new errors.FST_WS_AUTH_CLAIM_MISSING(JSON.stringify(name))
    }
  }

  /** A `transformClaims` that drops these would put a connection beyond its tenant's rules and its user's revocation. */
  assertKept (payload: Claims, { groups }: Identity): void {
    const hadUser = groups.user!.length === 0 && this.#read('user', this.#readers.get('user')!, payload).length > 0
    const lost = hadUser ? 'user' : this.#required.find((key) => this.#readers.has(key) && groups[key]!.length === 0)
    if (lost !== undefined) throw new errors.FST_WS_AUTH_CLAIM_MISSING(`${JSON.stringify(lost)} after transformClaims`)
  }

  toIdentity (credential: Credential, claims: Claims): Identity {
    const groups: Record<string, readonly string[]> = {}
    for (const [key, reader] of this.#readers) {
      groups[key] = isAnonymous(credential) ? NO_VALUES : this.#frozen(key, this.#read(key, reader, claims))
    }
    if (groups.user!.length > 1) throw new errors.FST_WS_AUTH_TOKEN_INVALID('it names more than one user')
    if (groups.user!.some(isReservedName)) throw new errors.FST_WS_AUTH_TOKEN_INVALID('its user has a name that is reserved for logouts')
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

  #read (key: string, reader: Reader, payload: Claims): readonly string[] {
    let values: readonly string[]
    try {
      const value = reader(payload)
      if (isPending(value)) {
        handled(Promise.resolve(value))
        throw new TypeError('A claim mapping must be synchronous; look things up in transformClaims')
      }
      values = toTexts(value)
    } catch (cause) {
      throw new errors.FST_WS_AUTH_TOKEN_INVALID(`the mapping for "${key}" cannot read it`, { cause: toReadable(cause) })
    }
    return key === 'scope' && values.length > 0 ? toTexts(values.flatMap((value) => value.split(' '))) : values
  }
}
