import type { Claims, Scalar } from '../../types/identity.js'
import type { IssuerOptions } from '../../types/issuers.js'
import { expectKeys, expectOption, isDuration, isListOf, isName, isPlainObject } from '../support/expect.js'
import { ALGORITHMS, isAlgorithm, type Algorithm } from '../support/jwt.js'
import { isLoopback, parseHttpUrl } from './fetch-json.js'

/** The least time between two fetches of one key set, whatever tokens arrive. */
export const FETCH_INTERVAL = 5_000

/** The fields that say how to treat a provider, as against which provider it is. */
export const TUNING_FIELDS = [
  'jwksUri', 'discoveryUrl', 'algorithms', 'tokenType', 'match', 'claims', 'requiredClaims',
  'clockTolerance', 'keysMaxAge', 'keysMaxStale', 'fetchTimeout', 'allowInsecureHttp', 'fetch', 'introspection', 'issuedAtOffset'
] as const satisfies ReadonlyArray<keyof IssuerOptions>

/** A key set or a discovery document, and the issuers whose keys it gives. */
export interface KeyLocation {
  readonly url: string
  readonly isDiscovery: boolean
  readonly issuers: string[]
}

export interface Matcher {
  (value: unknown, payload: Claims): unknown
  /** For the log: the values that it looks for, if they can be listed. */
  readonly expected?: readonly unknown[]
}

export function oneOf (expected: readonly unknown[]): (value: unknown) => boolean {
  const accepted = new Set(expected)
  return Object.assign((value: unknown) => accepted.has(value), { expected })
}

/** An `issuers` entry, checked and with its defaults. */
export interface Settings {
  readonly locations: readonly KeyLocation[]
  /** Another `iss` → the issuer that it stands for. */
  readonly aliases: ReadonlyMap<string, string>
  readonly audiences: readonly string[] | false
  readonly algorithms: readonly Algorithm[]
  /** Normalised; `undefined` stands for a token with no `typ`. */
  readonly tokenTypes: ReadonlyArray<string | undefined>
  readonly matchers: ReadonlyMap<string, Matcher>
  readonly clockTolerance: number
  readonly issuedAtOffset: number
  readonly keysMaxAge: number
  readonly keysMaxStale: number
  readonly fetchTimeout: number
  readonly allowInsecureHttp: boolean
  readonly fetch: IssuerOptions['fetch']
}

/** RFC 7515 §4.1.9: `typ` is a media type, whose case and `application/` prefix mean nothing. */
export function normaliseType (type: string): string {
  return type.toLowerCase().replace(/^application\//, '')
}

export function readNames (value: unknown, option: string, mend = 'be a non-empty string, or a non-empty array of them'): string[] {
  const names: unknown = typeof value === 'string' ? [value] : value
  expectOption(isListOf(names, isName) && names.length > 0, option, mend)
  return [...names]
}

export const wellKnownUrl = (issuer: string): string => `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`

export function readProviderUrl (value: unknown, option: string, allowInsecureHttp: boolean): string {
  const url = parseHttpUrl(value)
  expectOption(url, option, 'be an absolute https URL with no user name or password')
  expectOption(url.protocol === 'https:' || isLoopback(url) || allowInsecureHttp, option, 'use https; on a network that you trust, set "allowInsecureHttp: true"')
  return url.href
}

function readAliases (aliases: unknown, names: readonly string[], option: string): Map<string, string> {
  const isAlias = ([alias, name]: [string, unknown]): boolean => isName(alias) && !names.includes(alias) && names.includes(name as string)
  expectOption(isPlainObject(aliases) && Object.entries(aliases).every(isAlias), option, 'map each other "iss" to an "issuer" of this entry')
  return new Map(Object.entries(aliases as Record<string, string>))
}

function readLocations ({ jwksUri, discoveryUrl }: IssuerOptions, names: readonly string[], option: string, allowInsecureHttp: boolean): KeyLocation[] {
  expectOption(jwksUri === undefined || discoveryUrl === undefined, option, 'have "jwksUri" or "discoveryUrl", not both')

  function locate (name: string): [field: string, url: unknown] {
    if (jwksUri !== undefined) return ['jwksUri', typeof jwksUri === 'function' ? jwksUri(name) : jwksUri]
    if (discoveryUrl !== undefined) return ['discoveryUrl', discoveryUrl]
    const isBase = parseHttpUrl(name) !== undefined && !/[?#\s]/.test(name)
    expectOption(isBase, `${option}.issuer`, 'be an https URL with no query or password, unless "jwksUri" or "discoveryUrl" is given')
    return ['issuer', wellKnownUrl(name)]
  }

  const byUrl = new Map<string, KeyLocation>()
  for (const name of names) {
    const [field, value] = locate(name)
    const url = readProviderUrl(value, `${option}.${field}`, allowInsecureHttp)
    const location = byUrl.get(url) ?? { url, isDiscovery: jwksUri === undefined, issuers: [] }
    location.issuers.push(name)
    byUrl.set(url, location)
  }
  return [...byUrl.values()]
}

function isMatchable (value: unknown): value is Scalar {
  return isName(value) || Number.isFinite(value) || typeof value === 'boolean'
}

function readMatchers (match: unknown, option: string): Map<string, Matcher> {
  expectOption(isPlainObject(match), option, 'be a plain object of claim names and their accepted values')
  const matchers = new Map<string, Matcher>()
  for (const [claim, expected] of Object.entries(match)) {
    if (typeof expected === 'function') {
      const isAsync = expected.constructor.name === 'AsyncFunction'
      expectOption(!isAsync, `${option}.${claim}`, 'not be async; use transformClaims or a policy for that')
      matchers.set(claim, expected as Matcher)
      continue
    }
    const values: unknown = Array.isArray(expected) ? expected : [expected]
    expectOption(isListOf(values, isMatchable) && values.length > 0, `${option}.${claim}`, 'be a value, a non-empty array of values, or a function')
    matchers.set(claim, oneOf(values))
  }
  return matchers
}

/** Stops the boot on any mistake. `claims` and `requiredClaims` are checked where they are applied. */
export function readSettings (entry: IssuerOptions, option: string): Settings {
  expectKeys(entry, option, ['issuer', 'issuerAliases', 'audience', ...TUNING_FIELDS])
  const {
    audience, tokenType, algorithms = ALGORITHMS, match = {}, allowInsecureHttp = false, issuerAliases = {}, fetch,
    clockTolerance = 0, issuedAtOffset = 0, keysMaxAge = 600_000, keysMaxStale = 21_600_000, fetchTimeout = 4_000
  } = entry

  expectOption(isListOf(algorithms, isAlgorithm) && algorithms.length > 0, `${option}.algorithms`,
    `be a non-empty array of: ${ALGORITHMS.join(', ')}; for a shared secret, use the "jwt" option`)
  expectOption(typeof allowInsecureHttp === 'boolean', `${option}.allowInsecureHttp`, 'be true or false')
  expectOption(clockTolerance === 0 || isDuration(clockTolerance), `${option}.clockTolerance`, 'be 0 or more milliseconds')
  expectOption(isDuration(keysMaxAge) && keysMaxAge >= FETCH_INTERVAL, `${option}.keysMaxAge`, `be ${FETCH_INTERVAL} or more milliseconds`)
  expectOption(keysMaxStale === 0 || isDuration(keysMaxStale), `${option}.keysMaxStale`, 'be 0 or more milliseconds, up to 24 days')
  expectOption(isDuration(fetchTimeout), `${option}.fetchTimeout`, 'be a positive number of milliseconds')
  expectOption(issuedAtOffset === 0 || isDuration(issuedAtOffset), `${option}.issuedAtOffset`, 'be 0 or more milliseconds')
  expectOption(fetch === undefined || typeof fetch === 'function', `${option}.fetch`, 'be a function that works as the global fetch does')
  const names = readNames(entry.issuer, `${option}.issuer`)
  const aliases = readAliases(issuerAliases, names, `${option}.issuerAliases`)

  return {
    locations: readLocations(entry, [...names, ...aliases.keys()], option, allowInsecureHttp),
    aliases,
    audiences: audience !== false && readNames(audience, `${option}.audience`,
      'be the "aud" that tokens for this API carry, an array of them, or false to skip the check'),
    algorithms: [...algorithms],
    tokenTypes: tokenType === undefined ? ['jwt', 'at+jwt', undefined] : readNames(tokenType, `${option}.tokenType`).map(normaliseType),
    matchers: readMatchers(match, `${option}.match`),
    clockTolerance,
    issuedAtOffset,
    keysMaxAge,
    keysMaxStale,
    fetchTimeout,
    allowInsecureHttp,
    fetch
  }
}
