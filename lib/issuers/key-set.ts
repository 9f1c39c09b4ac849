// A provider's signing keys: when they are fetched, which of them are usable, and whether one signed a token.
// jose's remote key set would not do: it serves no stale keys in an outage, and never refetches for a bad signature.
import { KeyObject, type webcrypto } from 'node:crypto'
import type { FastifyBaseLogger } from 'fastify'
import { createLocalJWKSet, errors as joseErrors } from 'jose'
import type { Claims } from '../../types/identity.js'
import { errors } from '../support/errors.js'
import { isRecord } from '../support/expect.js'
import { type Algorithm, ALGORITHMS, invalidToken, isSignedBy } from '../support/jwt.js'
import { withMismatch } from '../support/mismatch.js'
import { Discovery, DocumentError, FETCH_INTERVAL, fetchJson } from './http.js'
import type { KeyLocation, Settings } from './settings.js'
import type { Header } from './token.js'

/** Bounds the work of an import, and of a token that names no key. */
const MAX_KEYS = 100
const MIN_RSA_BITS = 2048

/** One key for one algorithm: a JWK with no `alg` gives several. */
interface VerificationKey {
  readonly id: unknown
  /** The only issuer that it signs for, if it names one. */
  readonly issuer: string | undefined
  readonly algorithm: Algorithm
  readonly key: KeyObject
}

type Verdict = 'verified' | 'bad signature' | 'foreign key' | 'unknown key'

/** Keys are fetched when a token needs them. There is no timer: ages are read off a monotonic clock. */
export class KeySet {
  readonly #url: string
  readonly #discovery: Discovery | undefined
  readonly #settings: Settings
  readonly #log: FastifyBaseLogger
  #keys: readonly VerificationKey[] = []
  #fetchedAt = -Infinity
  #attemptedAt = -Infinity
  #fetching: Promise<void> | undefined
  /** Set while the latest fetch is a failed one. */
  #failure: { cause: unknown, at: number } | undefined

  constructor ({ url, isDiscovery, issuers }: KeyLocation, settings: Settings, log: FastifyBaseLogger) {
    this.#url = url
    this.#discovery = isDiscovery ? new Discovery('jwks_uri', url, issuers, settings) : undefined
    this.#settings = settings
    this.#log = log
  }

  /** Resolves if one of the provider's keys made the signature, and may sign for the payload's issuer. */
  async verify (token: string, header: Header, payload: Claims): Promise<void> {
    const age = performance.now() - this.#fetchedAt
    // Early and in the background, so that a busy server never waits for keys.
    const renewal = age > this.#settings.keysMaxAge / 2 ? this.#refresh() : undefined
    const waited = renewal !== undefined && age > this.#settings.keysMaxAge && !this.#isDown()
    if (waited) await renewal

    let verdict = this.#judge(token, header, payload)
    if (verdict === 'verified') return

    // A bad signature counts as well: some providers rotate with no key id, or with the same one.
    const rotation = waited ? undefined : this.#refresh()
    if (rotation !== undefined && (verdict === 'unknown key' || !this.#isDown())) {
      await rotation
      verdict = this.#judge(token, header, payload)
      if (verdict === 'verified') return
    }
    throw this.#refusal(verdict, header)
  }

  /** Whether a fetch has failed so lately that waiting for the next would only delay every handshake. */
  #isDown (): boolean {
    return this.#failure !== undefined && performance.now() - this.#failure.at < this.#settings.keysMaxAge
  }

  #judge (token: string, header: Header, payload: Claims): Verdict {
    const { keysMaxAge, keysMaxStale } = this.#settings
    if (performance.now() - this.#fetchedAt > keysMaxAge + keysMaxStale) return 'unknown key'
    let verdict: Verdict = 'unknown key'
    for (const { id, issuer, algorithm, key } of this.#keys) {
      if (algorithm !== header.algorithm || (header.keyId !== undefined && id !== header.keyId)) continue
      if (!isSignedBy(token, algorithm, key)) verdict = verdict === 'foreign key' ? verdict : 'bad signature'
      else if (maySignFor(issuer, payload)) return 'verified'
      else verdict = 'foreign key'
    }
    return verdict
  }

  #refusal (verdict: Verdict, { keyId, algorithm }: Header): Error {
    if (verdict === 'bad signature') return invalidToken('its signature does not match')
    if (verdict === 'foreign key') return invalidToken('the key that signed it belongs to another issuer')
    // The key may be one that we could not fetch, so the token is not to blame.
    if (this.#failure !== undefined) return new errors.FST_WS_AUTH_KEYS_UNAVAILABLE({ cause: this.#failure.cause })
    if (this.#keys.length === 0) return new errors.FST_WS_AUTH_KEYS_UNAVAILABLE()
    const refusal = invalidToken('its issuer publishes no such key')
    withMismatch(refusal, 'kid', [...new Set(this.#keys.map((key) => key.id))], keyId)
    return withMismatch(refusal, 'alg', [...new Set(this.#keys.map((key) => key.algorithm))], algorithm)
  }

  /** The fetch under way, a new one, or nothing if it is too soon. Never rejects. */
  #refresh (): Promise<void> | undefined {
    if (this.#fetching === undefined && performance.now() - this.#attemptedAt >= FETCH_INTERVAL) {
      this.#attemptedAt = performance.now()
      this.#fetching = this.#fetch().finally(() => { this.#fetching = undefined })
    }
    return this.#fetching
  }

  async #fetch (): Promise<void> {
    try {
      // If discovery fails, the key set may well be where it was, and a withdrawn key should not wait for a repair.
      const url = await this.#discovery?.endpoint((error) => this.#onFailure(error)) ?? this.#url
      this.#keys = await importKeys(await fetchJson(url, this.#settings), url, this.#log)
      this.#fetchedAt = performance.now()
      this.#failure = undefined
    } catch (cause) {
      this.#failure = { cause, at: performance.now() }
      this.#onFailure(cause)
    }
  }

  #onFailure (error: unknown): void {
    // The key set may have moved.
    this.#discovery?.expire()
    if (this.#settings.closed.aborted) return
    const { url, message } = error as DocumentError
    this.#log.error({ url }, 'fastify-ws-auth: cannot load issuer keys: %s', message)
  }
}

/** The signing keys of a key set. A broken key is logged, and spoils no other. */
async function importKeys (document: unknown, url: string, log: FastifyBaseLogger): Promise<VerificationKey[]> {
  if (!isRecord(document) || !Array.isArray(document.keys)) {
    throw new DocumentError(url, 'is not a key set: it has no "keys" array')
  }
  if (document.keys.length > MAX_KEYS) throw new DocumentError(url, `has more than ${MAX_KEYS} keys`)

  const keys: VerificationKey[] = []
  const problems: string[] = []
  for (const [index, jwk] of document.keys.entries()) {
    try {
      keys.push(...await importKey(jwk))
    } catch (error) {
      problems.push(`keys[${index}]: ${(error as Error).message}`)
    }
  }

  if (keys.length === 0 && document.keys.length > 0) {
    throw new DocumentError(url, ['has no usable signing key', ...problems].join('; '))
  }
  if (problems.length > 0) log.warn({ url }, 'fastify-ws-auth: skipped a key of %s: %s', url, problems.join('; '))
  if (keys.length === 0) {
    log.error({ url }, 'fastify-ws-auth: %s lists no keys, so no token of this issuer is accepted', url)
  }
  return keys
}

/** Gives nothing for a key with another purpose, such as encryption, and throws for a broken one. */
async function importKey (jwk: unknown): Promise<VerificationKey[]> {
  if (!isRecord(jwk)) throw new Error('it is not an object')
  // RFC 7517 §4.3 allows other operations beside "verify", which WebCrypto refuses for a public key.
  const { key_ops: operations, ...rest } = jwk
  if (operations != null && !(Array.isArray(operations) && operations.includes('verify'))) return []
  const issuer = typeof jwk.issuer === 'string' && /^https?:/.test(jwk.issuer) ? jwk.issuer : undefined
  // jose judges which algorithms the key's kty, crv, alg and use allow, and refuses a private key.
  const select = createLocalJWKSet({ keys: [rest] })
  const imported: VerificationKey[] = []
  for (const algorithm of ALGORITHMS) {
    let key: KeyObject
    try {
      key = KeyObject.from(await select({ alg: algorithm }) as webcrypto.CryptoKey)
    } catch (error) {
      if (error instanceof joseErrors.JWKSNoMatchingKey) continue
      throw error
    }
    const { modulusLength = MIN_RSA_BITS, publicExponent = 3n } = key.asymmetricKeyDetails ?? {}
    if (modulusLength < MIN_RSA_BITS) throw new Error(`it is shorter than ${MIN_RSA_BITS} bits`)
    if (publicExponent < 3n) throw new Error('its exponent lets anyone sign')
    imported.push({ id: jwk.kid, issuer, algorithm, key })
  }
  return imported
}

/** Entra ID's v1 and External ID issuers. Their keys name the tenant's v2 issuer. */
const OTHER_ENTRA_ISSUER = /^https:\/\/(?:sts\.windows\.net|sts\.chinacloudapi\.cn|[\w-]+\.ciamlogin\.com)\//
const V2_ENTRA_ISSUER = /^https:\/\/login\.(?:microsoftonline\.(?:com|us)|partner\.microsoftonline\.cn|chinacloudapi\.cn)\/([^/]+)\/v2\.0$/

const withoutSlash = (url: string): string => url.replace(/\/$/, '')

/** Entra ID publishes several tenants' keys in one set. Each key's own `issuer` says whose tokens it may sign. */
function maySignFor (keyIssuer: string | undefined, { iss, tid }: Claims): boolean {
  if (keyIssuer === undefined) return true
  const issuer = String(iss)
  const tenant = issuer.split('/')[3] ?? ''
  const allowed = keyIssuer.replace(/\{tenantid\}/gi, () => typeof tid === 'string' ? tid : tenant)
  if (withoutSlash(allowed) === withoutSlash(issuer)) return true
  return OTHER_ENTRA_ISSUER.test(issuer) && V2_ENTRA_ISSUER.exec(allowed)?.[1] === tenant
}
