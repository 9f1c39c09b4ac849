// Checks an entry of `issuers` at boot, and fills in its defaults.
import type { Claims, Scalar } from '../../types/identity.js'
import type { IntrospectionOptions, IssuerOptions } from '../../types/issuers.js'
import {
  expectKeys, expectOption, isDuration, isDurationOrZero, isListOf, isName, isPlainObject
} from '../support/expect.js'
import { type Algorithm, ALGORITHMS, isAlgorithm } from '../support/jwt.js'
import { FETCH_INTERVAL, isLoopback, parseHttpUrl, type Transport } from './http.js'

/** The fields that say how to treat a provider, as against which provider it is. */
export const TUNING_FIELDS = [
  'jwksUri', 'discoveryUrl', 'algorithms', 'tokenType', 'match', 'claims', 'requiredClaims', 'clockTolerance',
  'keysMaxAge', 'keysMaxStale', 'fetchTimeout', 'allowInsecureHttp', 'fetch', 'introspection', 'issuedAtOffset'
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
export interface Settings extends Transport {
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
  readonly keysMaxStale: number
}

/** An entry's `introspection`, checked and with its defaults. */
export interface IntrospectionSettings {
  readonly issuer: string
  /** The endpoint, or the discovery document that names it. */
  readonly url: string
  readonly isDiscovery: boolean
  /** For HTTP Basic authentication. */
  readonly credentials: string
  readonly cacheMaxAge: number
}

/** RFC 7515 §4.1.9: `typ` is a media type, whose case and `application/` prefix mean nothing. */
export const normaliseType = (type: string): string => type.toLowerCase().replace(/^application\//, '')

const wellKnownUrl = (issuer: string): string => `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`

export function readSettings (entry: IssuerOptions, option: string, closed: AbortSignal): Settings {
  expectKeys(entry, option, ['issuer', 'issuerAliases', 'audience', ...TUNING_FIELDS])
  const {
    audience, tokenType, algorithms = ALGORITHMS, match = {}, allowInsecureHttp = false, issuerAliases = {}, fetch,
    clockTolerance = 0, issuedAtOffset = 0, keysMaxAge = 600_000, keysMaxStale = 21_600_000, fetchTimeout = 4_000
  } = entry
  const expect = (holds: boolean, field: string, mend: string): void => expectOption(holds, `${option}.${field}`, mend)

  expectOption(isListOf(algorithms, isAlgorithm) && algorithms.length > 0, `${option}.algorithms`,
    `be a non-empty array of: ${ALGORITHMS.join(', ')}; for a shared secret, use the "jwt" option`)
  expect(typeof allowInsecureHttp === 'boolean', 'allowInsecureHttp', 'be true or false')
  expect(isDurationOrZero(clockTolerance), 'clockTolerance', 'be 0 or more milliseconds')
  expect(isDuration(keysMaxAge) && keysMaxAge >= FETCH_INTERVAL, 'keysMaxAge',
    `be ${FETCH_INTERVAL} or more milliseconds`)
  expect(isDurationOrZero(keysMaxStale), 'keysMaxStale', 'be 0 or more milliseconds, up to 24 days')
  expect(isDuration(fetchTimeout), 'fetchTimeout', 'be a positive number of milliseconds')
  expect(isDurationOrZero(issuedAtOffset), 'issuedAtOffset', 'be 0 or more milliseconds')
  expect(fetch === undefined || typeof fetch === 'function', 'fetch',
    'be a function that works as the global fetch does')
  const names = readNames(entry.issuer, `${option}.issuer`)
  const isAlias = ([alias, name]: [string, string]): boolean =>
    isName(alias) && !names.includes(alias) && names.includes(name)
  expect(isPlainObject(issuerAliases) && Object.entries(issuerAliases).every(isAlias), 'issuerAliases',
    'map each other "iss" to an "issuer" of this entry')

  return {
    locations: readLocations(entry, [...names, ...Object.keys(issuerAliases)], option),
    aliases: new Map(Object.entries(issuerAliases)),
    audiences: audience !== false && readNames(audience, `${option}.audience`,
      'be the "aud" that tokens for this API carry, an array of them, or false to skip the check'),
    algorithms: [...algorithms],
    tokenTypes: tokenType === undefined
      ? ['jwt', 'at+jwt', undefined]
      : readNames(tokenType, `${option}.tokenType`).map(normaliseType),
    matchers: readMatchers(match, `${option}.match`),
    clockTolerance,
    issuedAtOffset,
    keysMaxAge,
    keysMaxStale,
    fetchTimeout,
    allowInsecureHttp,
    fetch,
    closed
  }
}

export function readNames (value: unknown, option: string, mend?: string): string[] {
  const names: unknown = typeof value === 'string' ? [value] : value
  const hasNames = isListOf(names, isName) && names.length > 0
  expectOption(hasNames, option, mend ?? 'be a non-empty string, or a non-empty array of them')
  return [...names]
}

function readProviderUrl (value: unknown, option: string, allowInsecureHttp: boolean | undefined): string {
  const url = parseHttpUrl(value)
  expectOption(url, option, 'be an absolute https URL with no user name or password')
  expectOption(url.protocol === 'https:' || isLoopback(url) || allowInsecureHttp, option,
    'use https; on a network that you trust, set "allowInsecureHttp: true"')
  return url.href
}

function readLocations (entry: IssuerOptions, names: readonly string[], option: string): KeyLocation[] {
  const { jwksUri, discoveryUrl, allowInsecureHttp } = entry
  expectOption(jwksUri === undefined || discoveryUrl === undefined, option,
    'have "jwksUri" or "discoveryUrl", not both')

  function locate (name: string): [field: string, url: unknown] {
    if (jwksUri !== undefined) return ['jwksUri', typeof jwksUri === 'function' ? jwksUri(name) : jwksUri]
    if (discoveryUrl !== undefined) return ['discoveryUrl', discoveryUrl]
    expectOption(parseHttpUrl(name) !== undefined && !/[?#\s]/.test(name), `${option}.issuer`,
      'be an https URL with no query or password, unless "jwksUri" or "discoveryUrl" is given')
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
  return new Map(Object.entries(match).map(([claim, expected]) => [claim, readMatcher(expected, `${option}.${claim}`)]))
}

function readMatcher (expected: unknown, option: string): Matcher {
  if (typeof expected === 'function') {
    const isAsync = expected.constructor.name === 'AsyncFunction'
    expectOption(!isAsync, option, 'not be async; use transformClaims or a policy for that')
    return expected as Matcher
  }
  const values: unknown = Array.isArray(expected) ? expected : [expected]
  const hasValues = isListOf(values, isMatchable) && values.length > 0
  expectOption(hasValues, option, 'be a value, a non-empty array of values, or a function')
  return oneOf(values)
}

export function readIntrospection (given: IntrospectionOptions, entry: Settings, path: string): IntrospectionSettings {
  const option = `${path}.introspection`
  expectKeys(given, option, ['clientId', 'clientSecret', 'url', 'cacheMaxAge'])
  const { clientId, clientSecret, cacheMaxAge = 10_000 } = given
  for (const [name, value] of Object.entries({ clientId, clientSecret })) {
    expectOption(isName(value), `${option}.${name}`, 'be a non-empty string')
    const isBare = value === value.trim() && !/^(["']).*\1$/s.test(value)
    expectOption(isBare, `${option}.${name}`, 'have no white space, newline or quotes around it')
  }
  expectOption(isDurationOrZero(cacheMaxAge), `${option}.cacheMaxAge`, 'be 0 or more milliseconds')
  const names = entry.locations.flatMap(({ issuers }) => issuers).filter((name) => !entry.aliases.has(name))
  expectOption(names.length === 1, option,
    'be on an entry with one issuer, since an opaque token does not say whose it is')

  const issuer = names[0]!
  const location = entry.locations[0]!
  const isDiscovery = given.url === undefined
  const discoveryUrl = location.isDiscovery ? location.url : wellKnownUrl(issuer)
  const url = readProviderUrl(isDiscovery ? discoveryUrl : given.url, `${option}.url`, entry.allowInsecureHttp)
  // RFC 6749 §2.3.1 has both parts form-encoded first.
  const credentials = btoa(`${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`)
  return { issuer, url, isDiscovery, credentials, cacheMaxAge }
}
