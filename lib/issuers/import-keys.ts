import { KeyObject, type webcrypto } from 'node:crypto'
import { createLocalJWKSet, errors as joseErrors } from 'jose'
import { isRecord } from '../support/expect.js'
import { ALGORITHMS, type Algorithm } from '../support/jwt.js'
import { DocumentError } from './fetch-json.js'

/** Bounds the work of an import, and of a token that names no key. */
const MAX_KEYS = 100
const MIN_RSA_BITS = 2048

/** One key for one algorithm: a JWK with no `alg` gives several. */
export interface VerificationKey {
  readonly id: unknown
  /** The only issuer that it signs for, if it names one. */
  readonly issuer: string | undefined
  readonly algorithm: Algorithm
  readonly key: KeyObject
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

/** The signing keys of a key set. A broken key is reported to `onSkipped` and spoils no other. */
export async function importKeys (document: unknown, url: string, onSkipped: (problem: string) => void): Promise<VerificationKey[]> {
  if (!isRecord(document) || !Array.isArray(document.keys)) throw new DocumentError(url, 'is not a key set: it has no "keys" array')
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
  if (problems.length > 0) onSkipped(problems.join('; '))
  return keys
}
