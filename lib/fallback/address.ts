import { createCipheriv, createDecipheriv, createHash, randomBytes } from 'node:crypto'

const CIPHER = 'aes-256-gcm'
const IV_BYTES = 12
const TAG_BYTES = 16

/** Where a request belongs. The broker sees the name, and never the key. */
export interface Address {
  readonly name: string
  readonly key: string
}

/** Every request of a tunnel has to bring the same `proofs`. With one of them changed, it names no tunnel at all. */
export function addressOf (...proofs: unknown[]): Address {
  const digest = createHash('sha512').update(JSON.stringify(proofs)).digest()
  return { name: digest.toString('base64url', 0, 16), key: digest.toString('base64url', 32) }
}

/** A client's frames may hold a token, and a broker stores what it carries. */
export function seal (key: string, bytes: Buffer): string {
  const iv = randomBytes(IV_BYTES)
  const cipher = createCipheriv(CIPHER, Buffer.from(key, 'base64url'), iv)
  return Buffer.concat([iv, cipher.update(bytes), cipher.final(), cipher.getAuthTag()]).toString('base64')
}

/** Throws unless `sealed` was made with this key. */
export function unseal (key: string, sealed: string): Buffer {
  const bytes = Buffer.from(sealed, 'base64')
  const iv = bytes.subarray(0, IV_BYTES)
  const decipher = createDecipheriv(CIPHER, Buffer.from(key, 'base64url'), iv, { authTagLength: TAG_BYTES })
  const opened = decipher.setAuthTag(bytes.subarray(-TAG_BYTES)).update(bytes.subarray(IV_BYTES, -TAG_BYTES))
  decipher.final()
  return opened
}
