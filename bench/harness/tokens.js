import { generateKeyPair } from 'node:crypto'
import { promisify } from 'node:util'
import { SignJWT } from 'jose'
import { AUDIENCE, ISSUER, person } from './workload.js'

const HEADER = { alg: 'RS256', typ: 'JWT', kid: 'bench' }
// Node 20 can deadlock when it exports a key of generateKeyPairSync as a JWK, which jose does to sign.
const keys = await promisify(generateKeyPair)('rsa', { modulusLength: 2048 })
const signed = []

export const publicKey = keys.publicKey.export({ type: 'spki', format: 'pem' })
export const keySet = {
  keys: [{ ...keys.publicKey.export({ format: 'jwk' }), alg: HEADER.alg, kid: HEADER.kid, use: 'sig' }]
}

/** What the load needs to connect as a user. `expiry` is in seconds since the epoch, or a span. */
export async function login (index, expiry = '12h') {
  const { user, tenant, role } = person(index)
  const token = await new SignJWT({ org_id: tenant, roles: [role] }).setProtectedHeader(HEADER)
    .setSubject(user).setIssuer(ISSUER).setAudience(AUDIENCE).setIssuedAt().setExpirationTime(expiry).sign(
      keys.privateKey
    )
  return { index, token }
}

/** Signing is slow, so scenarios share their users. */
export function logins (count, first = 0) {
  return Promise.all(Array.from({ length: count }, (_, nth) => (signed[first + nth] ??= login(first + nth))))
}
