import type { Claims } from '../../types/identity.js'
import { errors } from '../support/errors.js'
import { withMismatch } from '../support/mismatch.js'
import { isSignedBy } from '../support/jwt.js'
import type { VerificationKey } from './import-keys.js'
import { maySignFor } from './key-issuer.js'
import type { KeySource } from './key-source.js'
import { FETCH_INTERVAL, type Settings } from './settings.js'
import type { Header } from './token.js'

type Verdict = 'verified' | 'bad signature' | 'foreign key' | 'unknown key'

/** A provider's keys, fetched when a token needs them. It has no timer: ages are read off a monotonic clock. */
export class KeySet {
  readonly #source: KeySource
  readonly #maxAge: number
  readonly #maxStale: number
  #keys: readonly VerificationKey[] = []
  #fetchedAt = -Infinity
  #attemptedAt = -Infinity
  #fetching: Promise<void> | undefined
  /** Set while the latest fetch is a failed one. */
  #failure: { cause: unknown, at: number } | undefined

  constructor (source: KeySource, { keysMaxAge, keysMaxStale }: Settings) {
    this.#source = source
    this.#maxAge = keysMaxAge
    this.#maxStale = keysMaxStale
  }

  /** Resolves if one of the provider's keys made the signature, and may sign for the payload's issuer. */
  async verify (token: string, header: Header, payload: Claims): Promise<void> {
    const age = performance.now() - this.#fetchedAt
    // Early and in the background, so that a busy server never waits for keys.
    const renewal = age > this.#maxAge / 2 ? this.#refresh() : undefined
    const waited = renewal !== undefined && age > this.#maxAge && !this.#isDown()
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
    return this.#failure !== undefined && performance.now() - this.#failure.at < this.#maxAge
  }

  #judge (token: string, header: Header, payload: Claims): Verdict {
    if (performance.now() - this.#fetchedAt > this.#maxAge + this.#maxStale) return 'unknown key'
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
    if (verdict === 'bad signature') return new errors.FST_WS_AUTH_TOKEN_INVALID('its signature does not match')
    if (verdict === 'foreign key') return new errors.FST_WS_AUTH_TOKEN_INVALID('the key that signed it belongs to another issuer')
    // The key may be one that we could not fetch, so the token is not to blame.
    if (this.#failure !== undefined) return new errors.FST_WS_AUTH_KEYS_UNAVAILABLE({ cause: this.#failure.cause })
    if (this.#keys.length === 0) return new errors.FST_WS_AUTH_KEYS_UNAVAILABLE()
    const refusal = new errors.FST_WS_AUTH_TOKEN_INVALID('its issuer publishes no such key')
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
      this.#keys = await this.#source()
      this.#fetchedAt = performance.now()
      this.#failure = undefined
    } catch (cause) {
      this.#failure = { cause, at: performance.now() }
    }
  }
}
