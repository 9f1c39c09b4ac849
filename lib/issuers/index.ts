import { setMaxListeners } from 'node:events'
import type { FastifyBaseLogger } from 'fastify'
import type { Claims } from '../../types/identity.js'
import type { IssuerOptions } from '../../types/issuers.js'
import { expectOption } from '../support/expect.js'
import type { Credential } from '../core/identity/credential.js'
import { Introspector } from './introspection/introspector.js'
import { readIntrospection } from './introspection/settings.js'
import { KeySet } from './key-set.js'
import { createKeySource } from './key-source.js'
import { type Logout, LOGOUT_TYPES, type LogoutRules, readLogout } from './logout-token.js'
import { readSettings, type Settings } from './settings.js'
import { readSigned, toCredential } from './token.js'

export interface Issuer {
  readonly options: IssuerOptions
  readonly settings: Settings
  /** Checks a token whose unverified payload is `payload`. */
  verify (token: string, payload: Claims): Promise<Credential>
  /** The same for a logout token. */
  verifyLogout (token: string, payload: Claims, rules: LogoutRules): Promise<Logout>
}

export interface Issuers {
  /** By exact `iss`. */
  readonly byName: ReadonlyMap<string, Issuer>
  /** For opaque tokens, if an entry has `introspection`. */
  readonly introspector: Introspector | undefined
  close (): void
}

function createIssuer (options: IssuerOptions, settings: Settings, keys: KeySet): Issuer {
  return {
    options,
    settings,
    async verify (token, payload) {
      await keys.verify(readSigned(token, settings.algorithms, settings.tokenTypes), payload)
      return toCredential(payload, settings)
    },
    async verifyLogout (token, payload, rules) {
      await keys.verify(readSigned(token, settings.algorithms, LOGOUT_TYPES), payload)
      return readLogout(payload, rules, settings)
    }
  }
}

/** Checks the entries and fetches nothing: a provider is first asked when a token names it. */
export function createIssuers (entries: readonly IssuerOptions[], log: FastifyBaseLogger): Issuers {
  expectOption(Array.isArray(entries), 'issuers', 'be an array of { issuer, audience } entries')
  const byName = new Map<string, Issuer>()
  let introspector: Introspector | undefined
  const closing = new AbortController()
  // Every key set may have a fetch listening.
  setMaxListeners(0, closing.signal)

  for (const [index, options] of entries.entries()) {
    const option = `issuers[${index}]`
    const settings = readSettings(options, option)
    for (const location of settings.locations) {
      const issuer = createIssuer(options, settings, new KeySet(createKeySource(location, settings, log, closing.signal), settings))
      for (const name of location.issuers) {
        expectOption(!byName.has(name), `${option}.issuer`, `not repeat "${name}"; give one entry an array of audiences instead`)
        byName.set(name, issuer)
      }
    }
    if (options.introspection === undefined) continue
    expectOption(introspector === undefined, `${option}.introspection`, 'be on one entry only, so that no token goes to a provider that did not issue it')
    introspector = new Introspector(readIntrospection(options.introspection, settings, option), settings, closing.signal)
  }
  return { byName, introspector, close: () => closing.abort() }
}
