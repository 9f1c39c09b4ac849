// Opaque token → credential, by asking its issuer (RFC 7662). No token is kept, only its hash.
import type { Claims } from '../../types/identity.js'
import type { Credential } from '../core/identity/credential.js'
import type { Eventually } from '../support/async.js'
import { digestOf } from '../support/digest.js'
import { errors } from '../support/errors.js'
import { isRecord } from '../support/expect.js'
import { invalidToken, isPlaceholder, notAJwt } from '../support/jwt.js'
import { withMismatch } from '../support/mismatch.js'
import { networkOf } from '../support/network.js'
import { Discovery, DocumentError, fetchJson } from './http.js'
import { AnswerCache, CallLimiter } from './introspection-limits.js'
import type { IntrospectionSettings, Settings } from './settings.js'
import { toCredential } from './token.js'

const OPAQUE_TOKEN = /^[!-~]{1,4096}$/
const MAX_ANSWER_BYTES = 64 * 1024

/** RFC 7662 makes `exp` optional. Such a token must be shown again after this long, so its withdrawal is noticed. */
const LIFE_WITHOUT_EXP = 300_000

/** A shorter token may turn up in an answer by chance. */
const MIN_ECHO_LENGTH = 16

/** RFC 7662 has status 200 for a dead token, but some providers refuse the request instead. */
const REFUSED_REQUEST = /status 40[0134]$/
const REFUSAL_CAUSES = '; either "clientId", "clientSecret" or the URL is wrong, ' +
  'or this provider gives that status for an expired, revoked or unknown token'

export class Introspector {
  readonly #endpoint: IntrospectionSettings
  readonly #settings: Settings
  readonly #discovery: Discovery | undefined
  readonly #limiter: CallLimiter
  // Two caches, so that random strings cannot push a good answer out.
  readonly #admitted = new AnswerCache(8 * 1024 * 1024)
  readonly #refused = new AnswerCache(256 * 1024)
  readonly #underWay = new Map<string, Promise<string>>()

  constructor (endpoint: IntrospectionSettings, settings: Settings) {
    const { url, issuer, isDiscovery } = endpoint
    this.#endpoint = endpoint
    this.#settings = settings
    this.#discovery = isDiscovery ? new Discovery('introspection_endpoint', url, [issuer], settings) : undefined
    this.#limiter = new CallLimiter(settings.fetchTimeout)
  }

  verify (token: string, caller: { readonly ip: string }): Eventually<Credential> {
    if (!OPAQUE_TOKEN.test(token) || isPlaceholder(token) || isBrokenJwt(token)) throw notAJwt(token)
    const key = digestOf(token)
    const admitted = this.#admitted.get(key)
    const cached = admitted ?? this.#refused.get(key)
    const isFresh = cached !== undefined && performance.now() - cached.askedAt < this.#endpoint.cacheMaxAge
    if (isFresh) return this.#judge(cached.text)

    let answer = this.#underWay.get(key)
    if (answer === undefined) {
      const address = admitted === undefined ? networkOf(String(caller.ip)) : undefined
      answer = this.#limiter.run(address, () => this.#introspect(token, key)).finally(() => this.#underWay.delete(key))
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
    if (active !== true) throw invalidToken('its issuer says that it is not active')
    const { issuer } = this.#endpoint
    payload.iss ??= issuer
    if (payload.iss !== issuer && !this.#settings.aliases.has(payload.iss as string)) {
      throw withMismatch(invalidToken('its iss is not the issuer that was asked'), 'iss', [issuer], payload.iss)
    }
    checkKind(payload, this.#settings)
    return toCredential(payload, this.#settings, Date.now() + LIFE_WITHOUT_EXP)
  }

  /** Rejects with a 503 unless the answer says whether the token is active. */
  async #ask (token: string): Promise<Claims> {
    const { url, isDiscovery, credentials } = this.#endpoint
    const body = new URLSearchParams({ token, token_type_hint: 'access_token' }).toString()
    const headers = {
      accept: 'application/json',
      authorization: `Basic ${credentials}`,
      'content-type': 'application/x-www-form-urlencoded'
    }
    try {
      const target = await this.#discovery?.endpoint() ?? url
      const answer = await fetchJson(target, this.#settings, { method: 'POST', headers, body }, MAX_ANSWER_BYTES)
      if (isRecord(answer) && typeof answer.active === 'boolean') return answer
      throw new DocumentError(target, 'gave an answer whose "active" is neither true nor false')
    } catch (error) {
      // A redirect's target, or an error from the app's fetch, may quote the request.
      const { message, url: failedUrl } = error as DocumentError
      const secrets = [body, token, encodeURIComponent(token), credentials]
      const reason = secrets.reduce((text, secret) => text.replaceAll(secret, '…'), message)
      const hint = REFUSED_REQUEST.test(message) && !(isDiscovery && failedUrl === url) ? REFUSAL_CAUSES : ''
      throw new errors.FST_WS_AUTH_PROVIDER_UNAVAILABLE('it gave no usable answer', { cause: new Error(reason + hint) })
    }
  }
}

/** "eyJ" alone proves nothing: one random part in some thousands has those letters. */
function holdsJson (part: string): boolean {
  const start = part.indexOf('eyJ')
  if (start < 0) return false
  return /^\{"[ -~]{1,64}?"\s*:/.test(Buffer.from(part.slice(start), 'base64url').toString('latin1'))
}

/** A mangled JWT is still some other issuer's secret. Five parts are an encrypted token, which is opaque. */
function isBrokenJwt (token: string): boolean {
  const parts = token.split('.')
  return parts.length !== 5 && parts.slice(0, -1).some(holdsJson)
}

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
    const mustSayAccess = ['token_type', 'token_use'].includes(claim) && kind !== undefined && !matchers.has(claim)
    if (isOneOf(OTHER_KIND) || (mustSayAccess && !isOneOf(ACCESS_KIND))) {
      const refusal = invalidToken(`its ${claim} is not that of a bearer access token`)
      throw withMismatch(refusal, claim, ['Bearer', 'access_token'], kind)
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

/** Some providers repeat the token, say as its `jti`. A payload goes to Redis and to logs, so the hash stands in. */
function withoutEcho (answer: Claims, token: string, hash: string): string {
  if (answer.active !== true) return '{}'
  try {
    const text = JSON.stringify(answer)
    return token.length < MIN_ECHO_LENGTH ? text : text.replaceAll(JSON.stringify(token).slice(1, -1), hash)
  } catch {
    throw new errors.FST_WS_AUTH_PROVIDER_UNAVAILABLE('its answer is nested too deeply')
  }
}
