import { createHash } from 'node:crypto'
import type { Claims } from '../../../types/identity.js'
import { errors } from '../../support/errors.js'
import type { Eventually } from '../../support/async.js'
import { withMismatch } from '../../support/mismatch.js'
import { networkOf } from '../../support/network.js'
import type { Credential } from '../../core/identity/credential.js'
import { invalidToken, isPlaceholder, notAJwt } from '../../support/jwt.js'
import type { Settings } from '../settings.js'
import { toCredential } from '../token.js'
import { AnswerCache } from './answer-cache.js'
import { CallLimiter } from './call-limiter.js'
import { type Ask, createEndpoint } from './endpoint.js'
import type { IntrospectionSettings } from './settings.js'

const OPAQUE_TOKEN = /^[!-~]{1,4096}$/

/** "eyJ" alone proves nothing: one random part in some thousands has those letters. */
function holdsJson (part: string): boolean {
  const start = part.indexOf('eyJ')
  return start >= 0 && /^\{"[ -~]{1,64}?"\s*:/.test(Buffer.from(part.slice(start), 'base64url').toString('latin1'))
}

/** A JWT that was cut short or mangled is still some other issuer's secret. Five parts are an encrypted token, which is opaque. */
function isBrokenJwt (token: string): boolean {
  const parts = token.split('.')
  return parts.length !== 5 && parts.slice(0, -1).some(holdsJson)
}

/** RFC 7662 makes `exp` optional. Such a token has to be shown again after this long, so that its withdrawal is noticed. */
const LIFE_WITHOUT_EXP = 300_000

/** A shorter token may turn up in an answer by chance. */
const MIN_ECHO_LENGTH = 16

const inactive = (): Error => invalidToken('its issuer says that it is not active')

/** Where providers say what kind of token an answer is about. `token_usage` is OpenIddict's. */
const KIND_CLAIMS = ['token_type', 'token_use', 'token_usage', 'typ']
const ACCESS_KIND = /^(?:bearer|access(?:_token)?)$/i
const OTHER_KIND = /^(?:refresh|offline|id)(?:[ _-]?token)?$/i

/** A provider may call a refresh token or an ID token active too. */
function checkKind (answer: Claims, { audiences, matchers }: Settings): void {
  for (const claim of KIND_CLAIMS) {
    const kind = answer[claim]
    const isOneOf = (kinds: RegExp): boolean => typeof kind === 'string' && kinds.test(kind)
    // An app's `match` may admit a kind that is unknown here, but never a refresh token.
    const mustSayAccess = (claim === 'token_type' || claim === 'token_use') && kind !== undefined && !matchers.has(claim)
    if (isOneOf(OTHER_KIND) || (mustSayAccess && !isOneOf(ACCESS_KIND))) {
      throw withMismatch(invalidToken(`its ${claim} is not that of a bearer access token`), claim, ['Bearer', 'access_token'], kind)
    }
  }
  if (answer.token_type !== undefined || answer.token_use !== undefined) return
  // authentik describes a refresh token by an ID token's claims. Only the hash of its access token gives it away.
  if (answer.at_hash !== undefined && !matchers.has('at_hash')) {
    throw invalidToken('it has an at_hash and no token_type, so it is a refresh token or an ID token')
  }
  const hasCheckedAudience = answer.aud !== undefined && (audiences !== false || matchers.has('aud'))
  if (!hasCheckedAudience && !matchers.has('token_type')) {
    const refusal = invalidToken('it has neither token_type nor an aud that is checked, so it may be a refresh token')
    throw audiences === false ? refusal : withMismatch(refusal, 'aud', audiences, answer.aud)
  }
}

/** Opaque token → credential, by asking its issuer. No token is kept, only its hash. */
export class Introspector {
  readonly #issuer: string
  readonly #maxAge: number
  readonly #settings: Settings
  readonly #ask: Ask
  readonly #limiter: CallLimiter
  // Two caches, so that random strings cannot push a good answer out.
  readonly #admitted = new AnswerCache(8 * 1024 * 1024)
  readonly #refused = new AnswerCache(256 * 1024)
  readonly #underWay = new Map<string, Promise<string>>()

  constructor (introspection: IntrospectionSettings, settings: Settings, closed: AbortSignal) {
    this.#issuer = introspection.issuer
    this.#maxAge = introspection.cacheMaxAge
    this.#settings = settings
    this.#ask = createEndpoint(introspection, settings, closed)
    this.#limiter = new CallLimiter(settings.fetchTimeout)
  }

  verify (token: string, caller: { readonly ip: string }): Eventually<Credential> {
    if (!OPAQUE_TOKEN.test(token) || isPlaceholder(token) || isBrokenJwt(token)) throw notAJwt(token)
    const key = createHash('sha256').update(token).digest('base64url')
    const admitted = this.#admitted.get(key)
    const cached = admitted ?? this.#refused.get(key)
    if (cached !== undefined && performance.now() - cached.askedAt < this.#maxAge) return this.#judge(cached.text)

    let answer = this.#underWay.get(key)
    if (answer === undefined) {
      answer = this.#limiter.run(admitted === undefined ? networkOf(String(caller.ip)) : undefined, () => this.#introspect(token, key))
        .finally(() => this.#underWay.delete(key))
      this.#underWay.set(key, answer)
    }
    return answer.then((text) => this.#judge(text))
  }

  /** Gives the answer as JSON, if it admits the token. */
  async #introspect (token: string, key: string): Promise<string> {
    const askedAt = performance.now()
    const text = withoutEcho(await this.#ask(token), token, key)
    try {
      this.#judge(text)
    } catch (refusal) {
      this.#admitted.delete(key)
      this.#refused.set(key, { text, askedAt })
      throw refusal
    }
    this.#refused.delete(key)
    this.#admitted.set(key, { text, askedAt })
    return text
  }

  /** Runs at each use, so no answer outlasts its `exp`, and each caller gets a payload of its own. */
  #judge (text: string): Credential {
    const { active, ...payload } = JSON.parse(text) as Claims
    if (active !== true) throw inactive()
    payload.iss ??= this.#issuer
    if (payload.iss !== this.#issuer && !this.#settings.aliases.has(payload.iss as string)) {
      throw withMismatch(invalidToken('its iss is not the issuer that was asked'), 'iss', [this.#issuer], payload.iss)
    }
    checkKind(payload, this.#settings)
    return toCredential(payload, this.#settings, Date.now() + LIFE_WITHOUT_EXP)
  }
}

/** Some providers repeat the token, as its `jti` for one. A payload goes to Redis and to the app's logs, so the hash stands in. */
function withoutEcho (answer: Claims, token: string, hash: string): string {
  if (answer.active !== true) return '{}'
  try {
    const text = JSON.stringify(answer)
    return token.length < MIN_ECHO_LENGTH ? text : text.replaceAll(JSON.stringify(token).slice(1, -1), hash)
  } catch {
    throw new errors.FST_WS_AUTH_PROVIDER_UNAVAILABLE('its answer is nested too deeply')
  }
}
