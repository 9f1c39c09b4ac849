import { randomBytes } from 'node:crypto'
import type { FastifyJWTOptions, JWT } from '@fastify/jwt'
import { parse as parseDuration } from '@lukeed/ms'
import type { FastifyRequest } from 'fastify'
import type { Claims } from '../../../types/identity.js'
import { errors } from '../../support/errors.js'
import { type Eventually, isPending } from '../../support/async.js'
import { statusOf, toReadable } from '../../support/failure.js'
import { withMismatch } from '../../support/mismatch.js'
import { type Credential, grantOf } from './credential.js'
import { decodeHeader, decodeToken, NOT_BEFORE_LEEWAY, tryDecodeHeader, tryDecodeToken } from './decode-token.js'
import { watchKey } from './jwt/key-watch.js'
import { isHmac, isKeyFunction, type KeyCheck, type KeyFunction, mapKeys } from './jwt/keys.js'
import { CLAIM_OF_CHECK } from './jwt/options.js'
import { toStandIn, unpadded } from './jwt/padded.js'

type VerifyOptions = NonNullable<FastifyJWTOptions['verify']>
type VerifyMethod = (options: object | undefined, callback: (error: unknown, user: unknown) => void) => void

export interface KeySource {
  /** A key or a function; `undefined` if it cannot be seen. */
  readonly key: unknown
  readonly check: KeyCheck
  /** Set where the key may be a public one that is taken for a secret, and the app has not said that it is a secret. */
  readonly refusesHmac: boolean
  /** Set for a function of the app's own instance, whose keys nothing has checked yet. */
  readonly isUnchecked: boolean
}

function toTokenError (caught: unknown, token: string): Error {
  const thrown = toReadable(caught)
  const wrapper = Object(thrown) as { code?: unknown, originalError?: unknown }
  const error = wrapper.code === 'FAST_JWT_KEY_FETCHING_ERROR' ? toReadable(wrapper.originalError) ?? thrown : thrown
  const { code, message } = Object(error) as { code?: unknown, message?: unknown }
  if (code === 'FST_JWT_AUTHORIZATION_TOKEN_EXPIRED' || code === 'FAST_JWT_EXPIRED') return new errors.FST_WS_AUTH_TOKEN_EXPIRED()
  if (code === 'FAST_JWT_INACTIVE') return new errors.FST_WS_AUTH_TOKEN_EARLY()
  // Only the message goes on: the libraries' errors carry the payload, and the app's may quote the token.
  const reason = token.split('.').reduce((text, part) => part.length < 8 ? text : text.replaceAll(part, '…'), String(message))
  if (typeof code === 'string' && /^(FST|FAST)_JWT_/.test(code)) {
    return new errors.FST_WS_AUTH_TOKEN_INVALID(reason.replace('Authorization token is invalid: ', ''))
  }
  const cause = new Error(reason)
  if (statusOf(error) === 503) return new errors.FST_WS_AUTH_KEYS_UNAVAILABLE({ cause })
  return new errors.FST_WS_AUTH_TOKEN_INVALID('it could not be verified', { cause })
}

function isAboutToStart ({ nbf }: Claims): boolean {
  const wait = typeof nbf === 'number' ? nbf * 1000 - Date.now() : 0
  return wait > 0 && wait <= NOT_BEFORE_LEEWAY
}

/** Verifies through @fastify/jwt. Only its request method runs `trusted`, `formatUser` and a secret function. */
export class LocalJwt {
  readonly cookie: JWT['cookie']
  readonly verifyOptions: VerifyOptions
  readonly userProperty: string
  readonly #method: string
  /** Set where the request method would only decode the token a second time. */
  readonly #direct: JWT | undefined
  readonly #checkedClaims: readonly string[]
  readonly #maxAge: number
  readonly #keys: KeySource
  /** Whether the last public key from an unchecked function was in plain PEM. */
  #givesPem = false

  constructor (jwt: JWT, method: string, isDirect: boolean, keys: KeySource) {
    const options = jwt.options as JWT['options'] & { decoratorName: string }
    const { maxAge } = options.verify
    this.cookie = jwt.cookie
    this.verifyOptions = options.verify
    this.userProperty = options.decoratorName
    this.#method = method
    this.#keys = keys
    this.#direct = isDirect ? jwt : undefined
    this.#checkedClaims = Object.entries(CLAIM_OF_CHECK).filter(([check]) => Reflect.get(options.verify, check)).map(([, claim]) => claim)
    this.#maxAge = typeof maxAge === 'string' ? parseDuration(maxAge)! : (maxAge ?? Infinity) * 1000
  }

  verify (token: string, request: FastifyRequest): Eventually<Credential> {
    try {
      const verified = this.#verify(token, request)
      return isPending(verified) ? verified.catch((error) => { throw this.#explained(error, token) }) : verified
    } catch (error) {
      throw this.#explained(error, token)
    }
  }

  /** Notes every check for the log. Only the message tells which one failed, and an app can replace that. */
  #explained (error: unknown, token: string): unknown {
    if (!(error instanceof errors.FST_WS_AUTH_TOKEN_INVALID || error instanceof errors.FST_WS_AUTH_CLAIM_MISSING)) return error
    const [header, payload] = [tryDecodeHeader(token), tryDecodeToken(token)]
    if (header === undefined || payload === undefined) return error
    const { algorithms, checkTyp } = this.verifyOptions
    for (const [check, claim] of Object.entries(CLAIM_OF_CHECK)) {
      const allowed: unknown = Reflect.get(this.verifyOptions, check)
      if (allowed && check !== 'maxAge') withMismatch(error, claim, [allowed].flat(), payload[claim])
    }
    if (checkTyp) withMismatch(error, 'typ', [checkTyp], header.typ)
    return withMismatch(error, 'alg', algorithms, header.alg)
  }

  #verify (token: string, request: FastifyRequest): Eventually<Credential> {
    if (this.#direct !== undefined) {
      let payload: Claims | undefined
      try {
        payload = this.#direct.verify<Claims>(token)
      } catch (error) {
        // What is no JWT at all is told so in the same words on every path.
        if (!isAboutToStart(decodeToken(token)) && !token.includes('=')) throw toTokenError(error, token)
      }
      if (payload !== undefined) return this.#toCredential(payload, payload)
    }
    const payload = decodeToken(token)
    if (this.#keys.refusesHmac && isHmac(decodeHeader(token).alg)) {
      throw new errors.FST_WS_AUTH_TOKEN_INVALID('HS tokens are refused until "verify.algorithms" lists their algorithm')
    }
    const overrides = isAboutToStart(payload) ? { ignoreNotBefore: true } : undefined
    const verified = token.includes('=') ? this.#runPadded(token, request, overrides) : this.#runChecked(token, request, overrides)
    return verified.then((user) => this.#toCredential(payload, user))
  }

  #runChecked (token: string, request: FastifyRequest, overrides: object | undefined): Promise<unknown> {
    const { key, check, isUnchecked } = this.#keys
    if (!isUnchecked) return this.#run(token, request, overrides)
    if (this.verifyOptions.key) return this.#run(token, request, { ...overrides, key: check.check(key) })
    // Only an HS token can misuse a key. The others may use @fastify/jwt's cache of parsed keys, if it can read them.
    if (this.#givesPem && !isHmac(decodeHeader(token).alg)) return this.#run(token, request, overrides)
    let wasChecked = false
    return this.#run(token, request, overrides, (found) => {
      const checked = check.check(found)
      wasChecked = true
      if (typeof checked === 'string' && checked.startsWith('-----BEGIN')) this.#givesPem = checked.trim() === String(found).trim()
      return checked
    }).then((user) => {
      if (!wasChecked) throw new errors.FST_WS_AUTH_TOKEN_INVALID('its key could not be checked')
      return user
    })
  }

  async #runPadded (token: string, request: FastifyRequest, overrides: object | undefined): Promise<unknown> {
    const { key: source, check } = this.#keys
    const key = isKeyFunction(source) ? await this.#keyFor(unpadded(token), request) : source
    if (key === undefined) throw new errors.FST_WS_AUTH_TOKEN_INVALID('it is padded with "=", and no key was found for it')
    const standInKey = randomBytes(32).toString('hex')
    const standIn = toStandIn(token, isKeyFunction(source) ? key : check.check(key), this.verifyOptions.algorithms, standInKey)
    return await this.#run(standIn, request, { ...overrides, key: standInKey, algorithms: ['HS256'] })
  }

  /** Has the key function called as it always is, and stops the verification there. */
  async #keyFor (token: string, request: FastifyRequest): Promise<unknown> {
    const { key: source, check } = this.#keys
    let found: unknown
    const stop = (key: unknown): never => {
      found = check.check(key)
      throw new Error('found')
    }
    const run = this.verifyOptions.key ? this.#run(token, request, { key: mapKeys(source as KeyFunction, stop) }) : this.#run(token, request, undefined, stop)
    await run.catch((error: unknown) => { if (found === undefined) throw error })
    return found
  }

  #toCredential (payload: Claims, user: unknown): Credential {
    const missing = this.#checkedClaims.find((claim) => payload[claim] === undefined)
    if (missing !== undefined) throw new errors.FST_WS_AUTH_CLAIM_MISSING(JSON.stringify(missing))
    return { payload, scheme: 'jwt', expiresAt: this.#endOf(payload), listed: false, user }
  }

  #endOf ({ exp, iat }: Claims): number | undefined {
    const { ignoreExpiration, clockTolerance = 0 } = this.verifyOptions
    const byExp = typeof exp === 'number' && ignoreExpiration !== true ? exp * 1000 + clockTolerance : Infinity
    const end = typeof iat === 'number' && this.#maxAge < Infinity ? Math.min(byExp, iat * 1000 + this.#maxAge) : byExp
    return end === Infinity ? undefined : end
  }

  // With options of its own, each call would parse the key again. So the token goes where the method looks
  // by default, for the instant in which it looks.
  #run (token: string, request: FastifyRequest, overrides: object | undefined, onKey?: (key: unknown) => unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const { headers } = request.raw
      const { extractToken, onlyCookie } = this.verifyOptions
      const original = headers.authorization
      const bearer = `Bearer ${token}`
      const userBefore: unknown = Reflect.get(request, this.userProperty)
      headers.authorization = bearer
      try {
        const readsHeader = !extractToken && !onlyCookie && request.headers.authorization === bearer
        const own = { ...overrides, extractToken: () => token }
        const options = readsHeader && !overrides && !onKey ? undefined : { verify: onKey ? watchKey(own, onKey) : own }
        const verify = Reflect.get(request, this.#method) as VerifyMethod
        verify.call(request, options, (error, user) => {
          if (error) return reject(toTokenError(error, token))
          // If `trusted` rejects with no error, @fastify/jwt reports a success with no user.
          if (user === undefined) return reject(new errors.FST_WS_AUTH_TOKEN_INVALID('@fastify/jwt gave no user for it'))
          // The method has just set request.user, but nobody has admitted this token yet.
          Reflect.set(request, this.userProperty, grantOf(request)?.credential.user ?? userBefore)
          resolve(user)
        })
      } catch (error) {
        reject(toTokenError(error, token))
      } finally {
        if (original === undefined) delete headers.authorization
        else headers.authorization = original
      }
    })
  }
}
