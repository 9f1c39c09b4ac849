import { constants, verify, type KeyObject, type SigningOptions } from 'node:crypto'

const pkcs1: SigningOptions = { padding: constants.RSA_PKCS1_PADDING }
const pss: SigningOptions = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST }
const ecdsa: SigningOptions = { dsaEncoding: 'ieee-p1363' }

const PARAMETERS = {
  RS256: ['sha256', pkcs1],
  RS384: ['sha384', pkcs1],
  RS512: ['sha512', pkcs1],
  PS256: ['sha256', pss],
  PS384: ['sha384', pss],
  PS512: ['sha512', pss],
  ES256: ['sha256', ecdsa],
  ES384: ['sha384', ecdsa],
  ES512: ['sha512', ecdsa],
  EdDSA: [null, {}],
  Ed25519: [null, {}]
} as const

export type Algorithm = keyof typeof PARAMETERS

export const ALGORITHMS = Object.keys(PARAMETERS) as readonly Algorithm[]

export function isAlgorithm (value: unknown): value is Algorithm {
  return ALGORITHMS.includes(value as Algorithm)
}

/** A token as far as its signature goes. */
export interface Signed {
  readonly algorithm: Algorithm
  readonly keyId: string | undefined
  readonly input: Buffer
  readonly signature: Buffer
}

/** Synchronous, because WebCrypto's trip through the thread pool about doubles the CPU of a check. */
export function isSignedBy ({ algorithm, input, signature }: Signed, key: KeyObject): boolean {
  const [digest, options] = PARAMETERS[algorithm]
  try {
    return verify(digest, input, { key, ...options }, signature)
  } catch {
    // Node throws for an ECDSA signature of the wrong length.
    return false
  }
}
