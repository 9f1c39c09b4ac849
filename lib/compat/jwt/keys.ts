// fast-jwt takes any key that it does not recognise for a shared secret, and anyone can sign with a public key that is
// used so. This file gets between it and its keys.
import type { JWT } from '@fastify/jwt'
import type { FastifyBaseLogger } from 'fastify'
import { isPending } from '../../support/async.js'
import { expectOption } from '../../support/expect.js'
import { handled } from '../../support/failure.js'
import { findPublicKey, type PublicMaterial, toBytes } from './public-key.js'

export type KeyFunction = (...args: unknown[]) => unknown

/** What an instance of @fastify/jwt verifies with. */
export interface VerifyKey {
  /** A key or a function; `undefined` if it cannot be seen. */
  readonly source: unknown
  readonly check: KeyCheck
  /** Set where the key may be a public one that is taken for a secret, and the app has not said that it is a secret. */
  readonly refusesHmac: boolean
  /** Set for a function of the app's own instance, whose keys nothing has checked yet. */
  readonly isUnchecked: boolean
}

const MAX_REMEMBERED = 100

export const isHmac = (algorithm: unknown): boolean => typeof algorithm === 'string' && algorithm.startsWith('HS')

export const isHmacOnly = (list: unknown): boolean => Array.isArray(list) && list.length > 0 && list.every(isHmac)

export const isKeyFunction = (key: unknown): key is KeyFunction => typeof key === 'function'

/** Passes a key function's keys through `map`, which may throw. The function may call its last argument, or resolve. */
export function mapKeys (findKey: KeyFunction, map: (key: unknown) => unknown): KeyFunction {
  return (...args) => {
    const done = args.pop() as (error: unknown, key?: unknown) => void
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

  /** Gives a public key as PEM, a secret as it is, and a function as one whose keys are checked, or throws. */
  check (key: unknown): unknown {
    if (isKeyFunction(key)) return mapKeys(key, (found) => this.check(found))
    const text = textOf(key)
    const known = this.#pems.get(text)
    if (known !== undefined) return known
    const found = findPublicKey(key)
    if (found === undefined) return this.asSecret(key)
    const pem = this.#toPem(found)
    if (this.#pems.size === MAX_REMEMBERED) this.#pems.clear()
    if (text !== undefined) this.#pems.set(text, pem)
    return pem
  }

  /** For a key in which `findPublicKey` has found nothing. */
  asSecret (key: unknown): unknown {
    const flaw = this.#hasWarned ? undefined : pastingFlawOf(textOf(key) ?? '')
    if (flaw !== undefined) {
      this.#hasWarned = true
      const effect = 'It is used as it is, so tokens that were signed without that are refused'
      this.#log.warn('fastify-ws-auth: the shared secret in "%s" %s. %s', this.#option, flaw, effect)
    }
    return typeof key === 'string' ? key : toBytes(key) ?? key
  }

  #toPem (found: PublicMaterial): string {
    expectOption(!this.#isHmacOnly, this.#option,
      'not be a public key while "verify.algorithms" lists only HS algorithms, since anyone could sign with it')
    expectOption(typeof found !== 'string', this.#option, found as string)
    return found.export({ type: 'spki', format: 'pem' }) as string
  }
}

const textOf = (key: unknown): string | undefined => typeof key === 'string' ? key : toBytes(key)?.toString('latin1')

function pastingFlawOf (secret: string): string | undefined {
  // Random bytes may well end in a line feed.
  if (!/^(?:\uFEFF|\xEF\xBB\xBF)?[\s!-~]*$/.test(secret) || secret.includes('PRIVATE KEY')) return undefined
  if (/(?:\n|\r|\\n)$/.test(secret)) return 'ends in a newline'
  if (/^(?:\s|\xEF\xBB\xBF)|\s$/.test(secret)) return 'starts or ends with white space or a byte order mark'
  return /^(["']).*\1$/s.test(secret) ? 'is in quotes' : undefined
}

/**
 * Options that hand the key to `onKey` when it is merged into a copy of them. The copy gets what `onKey` gives.
 * @fastify/jwt keeps its keys in a closure, and an app may have registered it long before this module was imported.
 * But it merges the key into a copy of each call's options, by assignment, and a setter can notice that.
 */
export function watchKey (options: object, onKey: (key: unknown) => unknown): object {
  const own = (target: object, name: string, value: unknown): object =>
    Object.defineProperty(target, name, { value, enumerable: true, writable: true, configurable: true })
  // Assigning `__proto__` makes the watcher a copy's prototype. Assigning `watched` prepares that copy for the next.
  const prepare = (target: object): object => own(own(target, '__proto__', watcher), 'watched', true)
  const watcher = {
    get key (): unknown { return undefined },
    set key (key) { own(this, 'key', onKey(key)) },
    get watched (): boolean { return true },
    set watched (_) {
      if (Object.hasOwn(this, 'key')) this.key = onKey(this.key)
      prepare(this)
    }
  }
  return prepare({ ...options })
}

/** The key or key function that `method` would use, if it has one that can be seen. Nothing is signed or verified. */
export function keyBehind (jwt: JWT, method: 'sign' | 'verify'): unknown {
  let seen: unknown
  try {
    const result: unknown = Reflect.apply(jwt[method], jwt, ['none', watchKey({}, (key) => {
      seen = key
      throw new Error('seen')
    })])
    // A key function that went unseen makes the call reject later.
    handled(Promise.resolve(result))
  } catch {}
  return seen
}
