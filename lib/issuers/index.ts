// The `issuers` option, which the plugin loads only if it has entries. `Issuers` is the core's `TokenVerifier`.
// A JWT is checked by token.ts, against the keys in key-set.ts. An opaque token goes to introspection.ts.
// settings.ts checks the entries, http.ts makes the requests, and logout.ts reads back-channel logouts.
// providers.ts is the entry point of the presets, which only write entries.
import { setMaxListeners } from 'node:events'
import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import type { Claims } from '../../types/identity.js'
import type { IssuerOptions } from '../../types/issuers.js'
import type { Credential, LocalJwt } from '../core/identity/credential.js'
import type { TokenVerifier } from '../core/identity/identifier.js'
import { checkClaimOptions } from '../core/identity/options.js'
import { errors } from '../support/errors.js'
import { andThen, type Eventually } from '../support/async.js'
import { expectOption, isName } from '../support/expect.js'
import { notAJwt, tryDecode, unlistedIssuer, whyUnlisted } from '../support/jwt.js'
import { withMismatch } from '../support/mismatch.js'
import { Introspector } from './introspection.js'
import { KeySet } from './key-set.js'
import { readIntrospection, readSettings, type Settings } from './settings.js'
import { readHeader, toCredential } from './token.js'

/** Few access tokens last longer than a day, and most refresh tokens do. */
const LONG_LIFE = 24 * 60 * 60 * 1000

export class Issuer {
  constructor (readonly options: IssuerOptions, readonly settings: Settings, readonly keys: KeySet) {}

  /** Checks a token whose unverified payload is `payload`. */
  async verify (token: string, payload: Claims): Promise<Credential> {
    await this.keys.verify(token, readHeader(token, this.settings, this.settings.tokenTypes), payload)
    return toCredential(payload, this.settings)
  }
}

export class Issuers implements TokenVerifier {
  /** By exact `iss`. */
  readonly byName = new Map<string, Issuer>()
  readonly claimOptions = new Map<string, IssuerOptions>()
  readonly clockTolerance: number = 0
  readonly issuedAtOffset: number = 0
  /** Each logout route adds one. */
  readonly identifyListeners = new Set<(credential: Credential) => void>()
  /** For opaque tokens, if an entry has `introspection`. */
  readonly #introspector: Introspector | undefined
  readonly #closing = new AbortController()
  #warnsOfLongLife: boolean

  /** Checks the entries and fetches nothing: a provider is first asked when a token names it. */
  constructor (entries: readonly IssuerOptions[], log: FastifyBaseLogger, maxTokenLifetime?: number) {
    this.#warnsOfLongLife = maxTokenLifetime === undefined
    // Every key set may have a fetch listening.
    setMaxListeners(0, this.#closing.signal)

    for (const [index, entry] of entries.entries()) {
      const option = `issuers[${index}]`
      const settings = readSettings(entry, option, this.#closing.signal)
      this.clockTolerance = Math.max(this.clockTolerance, settings.clockTolerance)
      this.issuedAtOffset = Math.max(this.issuedAtOffset, settings.issuedAtOffset)
      for (const location of settings.locations) {
        const issuer = new Issuer(entry, settings, new KeySet(location, settings, log))
        for (const name of location.issuers) {
          expectOption(!this.byName.has(name), `${option}.issuer`,
            `not repeat "${name}"; give one entry an array of audiences instead`)
          this.byName.set(name, issuer)
          this.claimOptions.set(name, entry)
        }
      }
      if (entry.introspection !== undefined) {
        expectOption(this.#introspector === undefined, `${option}.introspection`,
          'be on one entry only, so that no token goes to a provider that did not issue it')
        this.#introspector = new Introspector(readIntrospection(entry.introspection, settings, option), settings)
      }
      checkClaimOptions(entry, `${option}.`)
    }
  }

  /** A token that names a listed issuer stands or falls by that issuer's keys alone. */
  verify (token: string, request: FastifyRequest, fallback: LocalJwt | undefined): Eventually<Credential> {
    const payload = tryDecode(token, 'payload')
    if (payload === undefined) return this.#verifyOpaque(token, request)
    const issuer = this.byName.get(payload.iss as string)
    return issuer?.verify(token, payload) ?? this.#verifyUnlisted(token, payload.iss, request, fallback)
  }

  onIdentify (credential: Credential): void {
    for (const listener of this.identifyListeners) listener(credential)
  }

  close (): void {
    this.#closing.abort()
  }

  #verifyOpaque (token: string, request: FastifyRequest): Eventually<Credential> {
    if (this.#introspector === undefined) throw notAJwt(token)
    return andThen(this.#introspector.verify(token, request), (credential) => {
      // Some answers about refresh tokens, such as Okta's, differ from those about access tokens only in their life.
      if (this.#warnsOfLongLife && credential.expiresAt! > Date.now() + LONG_LIFE) {
        this.#warnsOfLongLife = false
        request.log.warn('an opaque token lasts more than a day, so it may be a refresh token; ' +
          'set maxTokenLifetime to the life of your access tokens')
      }
      return credential
    })
  }

  async #verifyUnlisted (token: string, iss: unknown, request: FastifyRequest, local?: LocalJwt): Promise<Credential> {
    if (local === undefined) throw unlistedIssuer(iss, this.byName.keys())
    try {
      return await local.verify(token, request)
    } catch (error) {
      if (!(error instanceof errors.FST_WS_AUTH_TOKEN_INVALID) || !isName(iss)) throw error
      error.message += ` (@fastify/jwt judged it, because ${whyUnlisted(iss)})`
      throw withMismatch(error, 'iss', [...this.byName.keys()], iss)
    }
  }
}
