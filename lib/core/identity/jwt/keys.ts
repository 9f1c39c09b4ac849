import { createHmac, createPrivateKey } from 'node:crypto'
import { types } from 'node:util'
import type { FastifyJWTOptions, JWT } from '@fastify/jwt'
import type { FastifyBaseLogger } from 'fastify'
import { isPending } from '../../../support/async.js'
import { expectOption, isRecord } from '../../../support/expect.js'
import { findPublicKey, toBytes, unescapeText } from './public-key.js'

export type KeyFunction = (...args: unknown[]) => unknown
type Done = (error: unknown, key?: unknown) => void

const MAX_REMEMBERED = 100

/** The bytes in a bare Ed25519 key, Ed448 key, compressed curve point or RSA modulus. Nothing else tells those from a secret. */
const BARE_KEY_SIZES = [32, 33, 57, 256, 257, 384, 512]

export const isHmac = (algorithm: unknown): boolean => typeof algorithm === 'string' && algorithm.startsWith('HS')

const isHmacOnly = (algorithms: unknown): boolean => Array.isArray(algorithms) && algorithms.length > 0 && algorithms.every(isHmac)

export const isKeyFunction = (key: unknown): key is KeyFunction => typeof key === 'function'

/** A key function whose keys pass through `map`, which may throw. Both libraries pass a callback last, and also take a promise. */
export function mapKeys (findKey: KeyFunction, map: (key: unknown) => unknown): KeyFunction {
  return (...args) => {
    const done = args.pop() as Done
    const result = findKey(...args, (error: unknown, key: unknown) => {
      try {
        if (!error) key = map(key)
      } catch (refusal) {
        return done(refusal)
      }
      done(error, key)
    })
    return isPending(result) ? result.then(map) : result
  }
}

/** Stands between one source of verification keys and fast-jwt, so that a public key is only ever used as one. */
export class KeyCheck {
  readonly #option: string
  readonly #log: FastifyBaseLogger
  /** fast-jwt then takes even a PEM for a secret. */
  readonly #isHmacOnly: boolean
  readonly #pems = new Map<unknown, string>()
  #hasWarned = false

  constructor (option: string, algorithms: unknown, log: FastifyBaseLogger) {
    this.#option = option
    this.#log = log
    this.#isHmacOnly = isHmacOnly(algorithms)
  }

  /** Gives a public key as PEM, a secret as it is, and a function as one whose keys are checked. Throws for the rest. */
  check (key: unknown): unknown {
    if (isKeyFunction(key)) return mapKeys(key, (found) => this.check(found))
    const text = typeof key === 'string' ? key : toBytes(key)?.toString('latin1')
    const known = this.#pems.get(text)
    if (known !== undefined) return known

    const found = findPublicKey(key)
    if (found === undefined) {
      if (text !== undefined) this.#warnIfPasted(text)
      return typeof key === 'string' ? key : toBytes(key) ?? key
    }
    expectOption(!this.#isHmacOnly, this.#option, 'not be a public key while "verify.algorithms" lists only HS algorithms, since anyone could sign with it')
    expectOption(typeof found !== 'string', this.#option, found as string)
    const pem = found.export({ type: 'spki', format: 'pem' }) as string
    if (this.#pems.size === MAX_REMEMBERED) this.#pems.clear()
    if (text !== undefined) this.#pems.set(text, pem)
    return pem
  }

  #warnIfPasted (secret: string): void {
    // Random bytes may well end in a line feed.
    if (this.#hasWarned || !/^(?:\uFEFF|\xEF\xBB\xBF)?[\s!-~]*$/.test(secret) || secret.includes('PRIVATE KEY')) return
    const slip = /(?:\n|\r|\\n)$/.test(secret)
      ? 'ends in a newline'
      : /^(?:\s|\xEF\xBB\xBF)|\s$/.test(secret) ? 'starts or ends with white space or a byte order mark' : /^(["']).*\1$/s.test(secret) && 'is in quotes'
    if (!slip) return
    this.#hasWarned = true
    this.#log.warn('fastify-ws-auth: the shared secret in "%s" %s. It is used as it is, so tokens that were signed without that are refused', this.#option, slip)
  }
}

/** A private key as PEM, however it was pasted. What is no private key stays as it is. */
function tidyPrivateKey (key: unknown): unknown {
  if (types.isKeyObject(key) && key.type === 'private') return key.export({ type: 'pkcs8', format: 'pem' })
  const text = unescapeText(toBytes(key)?.toString('latin1') ?? '')
  const [, label = 'PRIVATE KEY', body = text] = /-----BEGIN ([A-Z ]*PRIVATE KEY)-----([^-]*)/.exec(text) ?? []
  const pem = `-----BEGIN ${label}-----\n${body.replace(/[^\w+/=]/g, '').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`
  try {
    createPrivateKey(pem)
    return pem
  } catch {
    return key
  }
}

/** What is named `public` and is no known key may still be a bare one. */
function checkNamedPublic (option: string, key: unknown, privateKey: unknown, algorithms: unknown): void {
  const bytes = toBytes(key)
  if (bytes === undefined || findPublicKey(key) !== undefined || toBytes(privateKey)?.equals(bytes)) return
  const text = bytes.toString('latin1').trim()
  const sizes = /^[\w+/=-]+$/.test(text) ? [Buffer.from(text, /^[\da-f]+$/i.test(text) ? 'hex' : 'base64').length] : /^[ -~]*$/.test(text) ? [] : [bytes.length]
  const mayBeKey = sizes.some((size) => BARE_KEY_SIZES.includes(size)) || toBytes(privateKey)?.includes('PRIVATE KEY')
  expectOption(!mayBeKey || isHmacOnly(algorithms), option, 'be a public key in PEM; if it is a shared secret, say so with verify: { algorithms: [\'HS256\'] }')
}

/** The `jwt` option, with each key in the form that fast-jwt reads rightly. */
export function withCheckedKeys (jwt: FastifyJWTOptions, log: FastifyBaseLogger): FastifyJWTOptions {
  const { verify } = jwt
  const secret: unknown = jwt.secret
  const checked = (option: string, key: unknown): unknown => new KeyCheck(option, verify?.algorithms, log).check(key)
  const options: Record<string, unknown> = { ...jwt }
  if (isRecord(secret) && 'public' in secret) {
    checkNamedPublic('jwt.secret.public', secret.public, secret.private, verify?.algorithms)
    const isPair = findPublicKey(secret.public) !== undefined || (isKeyFunction(secret.public) && toBytes(secret.private)?.includes('PRIVATE KEY'))
    options.secret = { public: checked('jwt.secret.public', secret.public), private: isPair ? tidyPrivateKey(secret.private) : secret.private }
  } else {
    expectOption(findPublicKey(secret) === undefined, 'jwt.secret', 'not be a public key, since anyone could sign with it; write secret: { public: key }')
    options.secret = checked('jwt.secret', secret)
  }
  if (verify?.key) options.verify = { ...verify, key: checked('jwt.verify.key', verify.key) }
  return options as unknown as FastifyJWTOptions
}

/** Whether a token that is signed with `key` as a shared secret gets past the instance's check of signatures. */
function takesAsSecret (jwt: JWT, key: Buffer): boolean {
  const alg = [jwt.options.verify.algorithms].flat().find(isHmac) ?? 'HS256'
  const input = [{ alg }, {}].map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')
  try {
    jwt.verify(`${input}.${createHmac(`sha${alg.slice(2)}`, key).update(input).digest('base64url')}`)
    return true
  } catch (error) {
    return !['FAST_JWT_INVALID_ALGORITHM', 'FAST_JWT_INVALID_SIGNATURE'].includes((error as { code: string }).code)
  }
}

/** The app's own instance cannot be given a better key, and its HTTP routes are just as open. So the boot stops. */
export function checkAppsKey (jwt: JWT, key: unknown, privateKey: unknown, option: string): void {
  const { algorithms, key: verifyKey } = jwt.options.verify
  if (!verifyKey) checkNamedPublic(option, key, privateKey, algorithms)
  if (findPublicKey(key) === undefined) return
  const bytes = toBytes(key)
  expectOption(bytes !== undefined && !takesAsSecret(jwt, bytes), option,
    'not be a public key that is used as a shared secret, since anyone could sign with it; give it in PEM, with its BEGIN and END lines, as secret: { public: key }, and list no HS algorithm')
}
