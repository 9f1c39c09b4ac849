// AWS's load balancer pads a token's parts with "=", and signs them so. fast-jwt reads no such token. So its signature
// is checked here, and @fastify/jwt judges the rest on a stand-in with the same claims.
import { createHmac, createPublicKey, timingSafeEqual } from 'node:crypto'
import { errors } from '../../../support/errors.js'
import { decodeHeader, splitSignature } from '../decode-token.js'
import { isAlgorithm, isSignedBy } from '../../../issuers/algorithms.js'
import { findPublicKey, toBytes } from './public-key.js'

export const unpadded = (token: string): string => token.replaceAll('=', '')

function isSignedWith (token: string, algorithm: unknown, key: unknown): boolean {
  const { input, signature } = splitSignature(token)
  const bytes = toBytes(key)
  if (bytes === undefined || bytes.length === 0) return false
  if (findPublicKey(key) !== undefined) return isAlgorithm(algorithm) && isSignedBy({ algorithm, keyId: undefined, input, signature }, createPublicKey(bytes))
  if (algorithm !== 'HS256' && algorithm !== 'HS384' && algorithm !== 'HS512') return false
  const expected = createHmac(`sha${algorithm.slice(2)}`, bytes).update(input).digest()
  return expected.length === signature.length && timingSafeEqual(expected, signature)
}

/** Throws unless `key` made the signature. Gives the same header and claims, signed with `standInKey` by HS256. */
export function toStandIn (token: string, key: unknown, algorithms: readonly unknown[] | undefined, standInKey: string): string {
  const header = decodeHeader(token)
  if (algorithms?.length && !algorithms.includes(header.alg)) throw new errors.FST_WS_AUTH_TOKEN_INVALID('its algorithm is not allowed')
  if (!isSignedWith(token, header.alg, key)) throw new errors.FST_WS_AUTH_TOKEN_INVALID('it is padded with "=", and its signature does not match')
  const input = `${Buffer.from(JSON.stringify({ ...header, alg: 'HS256' })).toString('base64url')}.${unpadded(token).split('.')[1]}`
  return `${input}.${createHmac('sha256', standInKey).update(input).digest('base64url')}`
}
