// Verifies a token through `request.jwtVerify`, which alone runs `trusted`, `formatUser` and a secret function. That
// method takes no token, so this file leans on how it finds one. keys.ts keeps a public key from serving as a secret,
// with the help of public-key.ts. key-options.ts does the same at boot, and refusals.ts words the errors.
import { createHmac, createPublicKey, randomBytes, timingSafeEqual } from 'node:crypto'
import type { FastifyJWTOptions, JWT } from '@fastify/jwt'
import type { FastifyRequest } from 'fastify'
import { decodeHeader, invalidToken, isAlgorithm, isSignedBy, splitSignature } from '../../support/jwt.js'
import { isHmac, isKeyFunction, type KeyFunction, mapKeys, type VerifyKey, watchKey } from './keys.js'
import { findPublicKey, toBytes } from './public-key.js'
import { toTokenError } from './refusals.js'

export type VerifyOptions = NonNullable<FastifyJWTOptions['verify']>
type VerifyMethod = (options: object | undefined, callback: (error: unknown, user: unknown) => void) => void
type UserOf = (request: FastifyRequest) => unknown

export class RequestVerifier {
  readonly userProperty: string
  readonly #options: VerifyOptions
  readonly #method: string
  readonly #key: VerifyKey
  readonly #admittedUser: UserOf
  /** Whether the last public key from an unchecked function was in plain PEM. */
  #givesPem = false

  constructor (jwt: JWT, method: string, key: VerifyKey, admittedUser: UserOf) {
    this.userProperty = Reflect.get(jwt.options, 'decoratorName')
    this.#options = jwt.options.verify
    this.#method = method
    this.#key = key
    this.#admittedUser = admittedUser
  }

  /** Gives what @fastify/jwt makes `request.user`. `overrides` go on top of its `verify` options. */
  verify (token: string, request: FastifyRequest, overrides: object | undefined): Promise<unknown> {
    const { source, check, refusesHmac, isUnchecked } = this.#key
    if (refusesHmac && isHmac(decodeHeader(token).alg)) {
      throw invalidToken('HS tokens are refused until "verify.algorithms" lists their algorithm')
    }
    if (token.includes('=')) return this.#verifyPadded(token, request, overrides)
    if (!isUnchecked) return this.#call(token, request, overrides)
    if (this.#options.key) return this.#call(token, request, { ...overrides, key: check.check(source) })
    // Only an HS token can misuse a key. The others may use @fastify/jwt's cache of parsed keys, if it can read them.
    if (this.#givesPem && !isHmac(decodeHeader(token).alg)) return this.#call(token, request, overrides)
    return this.#verifyWatchingKey(token, request, overrides)
  }

  async #verifyWatchingKey (token: string, request: FastifyRequest, overrides: object | undefined): Promise<unknown> {
    let wasChecked = false
    const user = await this.#call(token, request, overrides, (found) => {
      const key = this.#key.check.check(found)
      wasChecked = true
      if (typeof key === 'string' && key.startsWith('-----BEGIN')) this.#givesPem = key.trim() === String(found).trim()
      return key
    })
    if (!wasChecked) throw invalidToken('its key could not be checked')
    return user
  }

  /**
   * AWS's load balancer pads a token's parts with "=", and signs them so. fast-jwt reads no such token. So its
   * signature is checked here, and @fastify/jwt judges the rest on a stand-in with the same claims.
   */
  async #verifyPadded (token: string, request: FastifyRequest, overrides: object | undefined): Promise<unknown> {
    const { source, check } = this.#key
    const { algorithms } = this.#options
    const unpadded = token.replaceAll('=', '')
    const key = isKeyFunction(source) ? await this.#fetchKey(source, unpadded, request) : check.check(source)
    if (key === undefined) throw invalidToken('it is padded with "=", and no key was found for it')
    const header = decodeHeader(token)
    const isAllowed = !algorithms?.length || (algorithms as unknown[]).includes(header.alg)
    if (!isAllowed) throw invalidToken('its algorithm is not allowed')
    if (!isSignedWith(token, header.alg, key)) {
      throw invalidToken('it is padded with "=", and its signature does not match')
    }

    const secret = randomBytes(32).toString('hex')
    const newHeader = Buffer.from(JSON.stringify({ ...header, alg: 'HS256' })).toString('base64url')
    const input = `${newHeader}.${unpadded.split('.')[1]}`
    const standIn = `${input}.${createHmac('sha256', secret).update(input).digest('base64url')}`
    return await this.#call(standIn, request, { ...overrides, key: secret, algorithms: ['HS256'] })
  }

  /** Has the key function called as it always is, and stops the verification there. */
  async #fetchKey (source: KeyFunction, token: string, request: FastifyRequest): Promise<unknown> {
    let found: unknown
    const stop = (key: unknown): never => {
      found = this.#key.check.check(key)
      throw new Error('found')
    }
    try {
      if (this.#options.key) await this.#call(token, request, { key: mapKeys(source, stop) })
      else await this.#call(token, request, undefined, stop)
    } catch (error) {
      if (found === undefined) throw error
    }
    return found
  }

  /**
   * With options of its own, each call would parse the key again. So the token goes into the `Authorization` header,
   * where the method looks by default, until the method returns.
   */
  #call (token: string, request: FastifyRequest, overrides?: object, onKey?: (key: unknown) => unknown) {
    return new Promise<unknown>((resolve, reject) => {
      const { headers } = request.raw
      const { extractToken, onlyCookie } = this.#options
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
          if (user === undefined) return reject(invalidToken('@fastify/jwt gave no user for it'))
          // The method has just set request.user, but nobody has admitted this token yet.
          Reflect.set(request, this.userProperty, this.#admittedUser(request) ?? userBefore)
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

function isSignedWith (token: string, algorithm: unknown, key: unknown): boolean {
  const bytes = toBytes(key)
  if (bytes === undefined || bytes.length === 0) return false
  const isPublic = findPublicKey(key) !== undefined
  if (isPublic) return isAlgorithm(algorithm) && isSignedBy(token, algorithm, createPublicKey(bytes))
  if (algorithm !== 'HS256' && algorithm !== 'HS384' && algorithm !== 'HS512') return false
  const { input, signature } = splitSignature(token)
  const expected = createHmac(`sha${algorithm.slice(2)}`, bytes).update(input).digest()
  return expected.length === signature.length && timingSafeEqual(expected, signature)
}
