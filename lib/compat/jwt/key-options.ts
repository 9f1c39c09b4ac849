// Runs at boot: puts pasted keys in the form that fast-jwt reads rightly, and refuses a public key that it would use
// as a shared secret. @fastify/jwt checks neither.
import { createHmac, createPrivateKey } from 'node:crypto'
import { types } from 'node:util'
import type { FastifyJWTOptions, JWT } from '@fastify/jwt'
import type { FastifyBaseLogger } from 'fastify'
import { expectOption, isRecord } from '../../support/expect.js'
import { isHmac, isHmacOnly, isKeyFunction, keyBehind, KeyCheck, type VerifyKey } from './keys.js'
import { findPublicKey, toBytes, unescapeText } from './public-key.js'

/** The bytes in a bare Ed25519 or Ed448 key, compressed curve point or RSA modulus. Only their size gives them away. */
const BARE_KEY_SIZES = [32, 33, 57, 256, 257, 384, 512]

/** The `jwt` option, with each key checked. */
export function withCheckedKeys (jwt: FastifyJWTOptions, log: FastifyBaseLogger): FastifyJWTOptions {
  const { verify } = jwt
  const secret: unknown = jwt.secret
  const checkOf = (option: string): KeyCheck => new KeyCheck(option, verify?.algorithms, log)
  const options: Record<string, unknown> = { ...jwt }
  if (isRecord(secret) && 'public' in secret) {
    const isPublic = findPublicKey(secret.public) !== undefined
    if (!isPublic) refuseBareKey('jwt.secret.public', secret.public, secret.private, verify?.algorithms)
    const isPair = isPublic || (isKeyFunction(secret.public) && toBytes(secret.private)?.includes('PRIVATE KEY'))
    const checked = checkOf('jwt.secret.public').check(secret.public)
    options.secret = { public: checked, private: isPair ? tidyPrivateKey(secret.private) : secret.private }
  } else {
    expectOption(findPublicKey(secret) === undefined, 'jwt.secret',
      'not be a public key, since anyone could sign with it; write secret: { public: key }')
    const check = checkOf('jwt.secret')
    options.secret = isKeyFunction(secret) ? check.check(secret) : check.asSecret(secret)
  }
  if (verify?.key) options.verify = { ...verify, key: checkOf('jwt.verify.key').check(verify.key) }
  return options as unknown as FastifyJWTOptions
}

export const verifyingSecretOf = ({ secret }: FastifyJWTOptions): unknown =>
  typeof secret === 'object' && 'public' in secret ? secret.public : secret

/** `own` is what `withCheckedKeys` gave, unless the app registered the instance itself. */
export function readKey (jwt: JWT, own: FastifyJWTOptions | undefined, log: FastifyBaseLogger): VerifyKey {
  const { key: verifyKey, algorithms } = jwt.options.verify
  const option = `${own === undefined ? '@fastify/jwt: ' : 'jwt.'}${verifyKey ? 'verify.key' : 'secret'}`
  const check = new KeyCheck(option, algorithms, log)
  if (own !== undefined) {
    return { source: verifyKey || verifyingSecretOf(own), check, refusesHmac: false, isUnchecked: false }
  }

  const source = verifyKey || keyBehind(jwt, 'verify')
  const refusesHmac = source === undefined && !algorithms?.length
  if (refusesHmac) {
    log.warn('fastify-ws-auth: cannot see whether the key of the app\'s @fastify/jwt is a public one, so HS tokens ' +
      'are refused; pass its options as "jwt", or set "verify.algorithms"')
  } else if (source !== undefined && !isKeyFunction(source)) {
    // The app's instance cannot be given a better key, and its HTTP routes are just as open. So the boot stops.
    const isPublic = findPublicKey(source) !== undefined
    if (!isPublic && !verifyKey) refuseBareKey(option, source, keyBehind(jwt, 'sign'), algorithms)
    expectOption(!isPublic || !mayTakeAsSecret(jwt, source), option,
      'not be a public key that is used as a shared secret, since anyone could sign with it; give it in PEM, with ' +
      'its BEGIN and END lines, as secret: { public: key }, and list no HS algorithm')
    check.check(source)
  }
  return { source, check, refusesHmac, isUnchecked: isKeyFunction(source) }
}

/** A private key as PEM, however it was pasted. What is no private key stays as it is. */
function tidyPrivateKey (key: unknown): unknown {
  if (key === undefined) return key
  if (types.isKeyObject(key) && key.type === 'private') return key.export({ type: 'pkcs8', format: 'pem' })
  const text = unescapeText(toBytes(key)?.toString('latin1') ?? '')
  const [, label = 'PRIVATE KEY', body = text] = /-----BEGIN ([A-Z ]*PRIVATE KEY)-----([^-]*)/.exec(text) ?? []
  const lines = body.replace(/[^\w+/=]/g, '').replace(/.{1,64}/g, '$&\n')
  const pem = `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`
  try {
    createPrivateKey(pem)
    return pem
  } catch {
    return key
  }
}

/** What is named `public` and is in no known form may still be a bare key. */
function refuseBareKey (option: string, key: unknown, privateKey: unknown, algorithms: unknown): void {
  const bytes = toBytes(key)
  if (bytes === undefined || toBytes(privateKey)?.equals(bytes)) return
  const mayBeKey = BARE_KEY_SIZES.includes(decodedSize(bytes)) || toBytes(privateKey)?.includes('PRIVATE KEY')
  expectOption(!mayBeKey || isHmacOnly(algorithms), option,
    'be a public key in PEM; if it is a shared secret, say so with verify: { algorithms: [\'HS256\'] }')
}

/** The size of what hex, base64 or raw bytes hold, and 0 for other text. */
function decodedSize (bytes: Buffer): number {
  const text = bytes.toString('latin1').trim()
  if (/^[\w+/=-]+$/.test(text)) return Buffer.from(text, /^[\da-f]+$/i.test(text) ? 'hex' : 'base64').length
  return /^[ -~]*$/.test(text) ? 0 : bytes.length
}

/** Whether a token that is signed with `key` as a shared secret may get past the instance's check of signatures. */
function mayTakeAsSecret (jwt: JWT, key: unknown): boolean {
  const bytes = toBytes(key)
  if (bytes === undefined) return true
  const alg = [jwt.options.verify.algorithms].flat().find(isHmac) ?? 'HS256'
  const input = [{ alg }, {}].map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')
  try {
    jwt.verify(`${input}.${createHmac(`sha${alg.slice(2)}`, bytes).update(input).digest('base64url')}`)
    return true
  } catch (error) {
    return !['FAST_JWT_INVALID_ALGORITHM', 'FAST_JWT_INVALID_SIGNATURE'].includes((error as { code: string }).code)
  }
}
