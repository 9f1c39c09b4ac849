/* eslint-disable no-control-regex */
// A JWT library takes any key that it does not recognise for a shared secret. Anyone can sign with a public key
// that is used so, which is why this file looks through every wrapping that it knows.
import { createPublicKey, ECDH, type JsonWebKey, KeyObject, X509Certificate } from 'node:crypto'
import { unescape } from 'node:querystring'
import { types } from 'node:util'
import { isRecord } from '../../support/expect.js'

/** A public key, or what to do about public material that gives no single key. That completes "option X must …". */
export type PublicMaterial = KeyObject | string

const DAMAGED = 'be a whole public key in PEM; this one is cut short, damaged or in a form that cannot be read'
const OPENSSH = 'be in PEM, not in OpenSSH\'s form; convert it with "ssh-keygen -e -m PKCS8"'
const SEVERAL = 'be one key, not a set of several; give the set\'s URL as "jwksUri" in "issuers"'

/** How often a key may have been encoded again, as in the base64 of a PEM file. */
const MAX_WRAPPINGS = 3

/**
 * How a SubjectPublicKeyInfo, an RSAPublicKey and a certificate start. A dot stands for a high byte, which may have
 * been read as UTF-8.
 */
const DER_START = /^0.{1,3}(?:0.\x06(?:[\x07\x09]\*.H|\x03\+e)|\x02.[\x01\x02][\x01\x81\uFFFD]\0|0.{2,3}.\x03\x02\x01\x02\x02)/s
const OPENSSH_KEY = /AAAA(?:B3NzaC1|C3NzaC1|E2VjZHNh|[GI].NrLW?)|^\0\0\0.(?:ssh|ecdsa|sk)-/s
const PEM_BLOCK = /BEGIN[\s+]*[A-Z\d\s+]*?(?:PUBLIC[\s+]*KEY|CERTIFICATE)[A-Z ]*?[-\u2010-\u2015]+(.*?)(?:[-\u2010-\u2015]|$)/s
const JWK_FIELD = /\b(?:kty\W+(?:RSA|EC|OKP)|e\W+AQAB|crv\W+(?:P-\d+|Ed\d+|secp256k1))\b/
const CURVE_OF_POINT: Record<number, string> = { 65: 'prime256v1', 97: 'secp384r1', 133: 'secp521r1' }

function attempt<T> (read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

/** Text as it was before an env file, a shell, JSON or a Windows editor had it. */
export function unescapeText (text: string): string {
  const unmarked = text.replace(/^(?:\xFF\xFE|\xFE\xFF|\xEF\xBB\xBF)|[\0\uFEFF]/g, '')
  return unescape(unmarked).replace(/\\+[nrt]/g, '\n').replaceAll('\\', '')
}

function fromDer (key: Buffer): KeyObject | undefined {
  // A failed parse is slow, so the start has to look like a sequence of a key's fields.
  if (key[0] !== 0x30 || !(key[1]! > 0x80 || key[2] === 0x30 || key[2] === 0x02)) return undefined
  // Node would also derive a public key from a private one, which is secret. Its first field is a version number.
  if (/^0.{1,3}\x02\x01[\0\x01]/s.test(key.toString('latin1', 0, 8))) return undefined
  return attempt(() => createPublicKey({ key, format: 'der', type: 'spki' })) ??
    attempt(() => createPublicKey({ key, format: 'der', type: 'pkcs1' })) ??
    attempt(() => new X509Certificate(key).publicKey)
}

function fromJwk (json: unknown): PublicMaterial {
  const keys = [isRecord(json) ? json.keys ?? json : json].flat()
  if (keys.length > 1) return SEVERAL
  return attempt(() => createPublicKey({ key: keys[0] as JsonWebKey, format: 'jwk' })) ?? DAMAGED
}

function fromText (given: string, wrappings: number): PublicMaterial | undefined {
  if (DER_START.test(given)) return fromDer(Buffer.from(given, 'latin1')) ?? DAMAGED
  const text = unescapeText(given)
  if (text.includes('PRIVATE KEY')) return undefined
  if (OPENSSH_KEY.test(given) || OPENSSH_KEY.test(text)) return OPENSSH
  if (JWK_FIELD.test(text)) return fromJwk(attempt(() => JSON.parse(/[[{].*[\]}]/s.exec(text)![0])))
  const body = PEM_BLOCK.exec(text)?.[1]
  if (body !== undefined) return fromDer(Buffer.from(body, 'base64')) ?? DAMAGED
  if (text.includes('<Modulus>')) return DAMAGED
  if (wrappings === MAX_WRAPPINGS) return undefined

  for (const bytes of decodingsOf(text)) {
    const found = fromBytes(bytes, wrappings + 1)
    if (found !== undefined) return found
  }
  return undefined
}

/** The bytes that each long run of decimal, hex or base64 in the text stands for. */
function * decodingsOf (text: string): Iterable<Buffer> {
  const joined = text.replace(/\s/g, '')
  // A Buffer that has been through JSON, as in a cache.
  for (const run of joined.match(/(?:\d{1,3},){31,}\d{1,3}/g) ?? []) yield Buffer.from(run.split(',').map(Number))
  for (const run of joined.replace(/0x|[:,]/g, '').match(/(?:[\da-f]{2}){24,}/gi) ?? []) yield Buffer.from(run, 'hex')
  // Lines are joined for a key that was wrapped, and kept apart for one that follows a comment.
  for (const form of new Set([joined, text])) {
    for (const run of form.match(/[\w+/][\w+/\s-]{31,}/g) ?? []) yield Buffer.from(run, 'base64')
  }
  const words = text.split(/\s+/)
  for (let at = 1; at < words.length; at++) {
    if (/^M[A-Za-z]/.test(words[at]!)) yield Buffer.from(words.slice(at).join(''), 'base64')
  }
}

function fromBytes (bytes: Buffer, wrappings: number): PublicMaterial | undefined {
  const curve = CURVE_OF_POINT[bytes.length]
  if (curve !== undefined && bytes[0] === 4 && attempt(() => ECDH.convertKey(bytes, curve))) return DAMAGED
  return fromDer(bytes) ?? fromText(bytes.toString('latin1'), wrappings)
}

export function toBytes (value: unknown): Buffer | undefined {
  if (typeof value === 'string') return Buffer.from(value)
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength)
  if (types.isAnyArrayBuffer(value)) return Buffer.from(value)
  return types.isKeyObject(value) && value.type === 'secret' ? value.export() : undefined
}

/** Gives `undefined` for a value that holds no public key, such as a shared secret or a private key. */
export function findPublicKey (value: unknown): PublicMaterial | undefined {
  if (typeof value === 'string') return fromText(value, 0)
  if (types.isCryptoKey(value)) return findPublicKey(KeyObject.from(value))
  if (types.isKeyObject(value) && value.type === 'public') return value
  if (value instanceof X509Certificate) return value.publicKey
  const bytes = toBytes(value)
  if (bytes !== undefined) return fromBytes(bytes, 0)
  const isJwk = Array.isArray(value) || (isRecord(value) && ('kty' in value || Array.isArray(value.keys)))
  return isJwk ? fromJwk(value) : undefined
}
