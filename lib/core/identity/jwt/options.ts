import type { FastifyJWTOptions } from '@fastify/jwt'
import { expectOption } from '../../../support/expect.js'
import { nameMeantBy } from './misnamed.js'

/** fast-jwt skips each of these checks when the token lacks the claim. */
export const CLAIM_OF_CHECK = { allowedIss: 'iss', allowedAud: 'aud', allowedSub: 'sub', allowedJti: 'jti', allowedNonce: 'nonce', maxAge: 'iat' }

/** The names that other libraries give to these checks. @fastify/jwt ignores them, and would check nothing. */
const MISNAMED_CHECKS: Readonly<Record<string, string>> = {
  alg: 'algorithms',
  algs: 'algorithms',
  typ: 'checkTyp',
  issuer: 'allowedIss',
  issuers: 'allowedIss',
  iss: 'allowedIss',
  audience: 'allowedAud',
  audiences: 'allowedAud',
  aud: 'allowedAud',
  subject: 'allowedSub',
  sub: 'allowedSub',
  jwtid: 'allowedJti',
  jti: 'allowedJti',
  nonce: 'allowedNonce',
  maxTokenAge: 'maxAge'
}

const OPTIONS = ['secret', 'decode', 'sign', 'verify', 'cookie', 'messages', 'trusted', 'formatUser', 'jwtDecode', 'jwtSign', 'jwtVerify', 'namespace', 'decoratorName']

/** The options of `verify` that refuse some tokens. One that is ignored lets those in. */
const CHECKS = [...Object.keys(CLAIM_OF_CHECK), 'algorithms', 'requiredClaims', 'checkTyp', 'onlyCookie']

const VERIFY_OPTIONS = [...CHECKS, 'allowedCritHeaders', 'clockTolerance', 'clockTimestamp', 'ignoreExpiration', 'ignoreNotBefore', 'extractToken']

/** Names that resemble none are let be: a later version of @fastify/jwt may know them. */
function verifyOptionMeantBy (given: string, options: readonly string[]): string | undefined {
  const meant = nameMeantBy(given, [...options, ...Object.keys(MISNAMED_CHECKS)])
  return meant && (MISNAMED_CHECKS[meant] ?? meant)
}

export function checkJwtOptions (jwt: FastifyJWTOptions): void {
  expectOption(jwt.secret, 'jwt.secret', 'be set: a string, a Buffer, { public, private } or a function')
  for (const name of Object.keys(jwt).filter((name) => !OPTIONS.includes(name))) {
    const check = verifyOptionMeantBy(name, CHECKS)
    expectOption(check === undefined, `jwt.${name}`, `be written as jwt.verify.${check}`)
    const option = nameMeantBy(name.replace(/_?(?:options|opts)$/i, ''), OPTIONS)
    expectOption(option === undefined, `jwt.${name}`, `be written as jwt.${option}`)
  }
}

/** fast-jwt skips a check that is misspelt or empty, as one read from an unset environment variable is. */
export function checkVerifyOptions (verify: { algorithms?: unknown }): void {
  for (const name of Object.keys(verify).filter((name) => !VERIFY_OPTIONS.includes(name))) {
    const option = verifyOptionMeantBy(name, VERIFY_OPTIONS)
    expectOption(option === undefined, `jwt.verify.${name}`, `be written as jwt.verify.${option}`)
  }
  expectOption(Array.isArray(verify.algorithms ?? []), 'jwt.verify.algorithms', 'be a list, such as [\'RS256\']')
  const checks = [...Object.keys(CLAIM_OF_CHECK), 'allowedCritHeaders'].filter((check) => check.startsWith('allowed'))
  for (const [name, value] of Object.entries(verify)) {
    if (!name.startsWith('allowed')) continue
    expectOption(checks.includes(name), `jwt.verify.${name}`, `be one of: ${checks.join(', ')}`)
    expectOption(value, `jwt.verify.${name}`, 'not be empty; give it a value, or leave it out to skip the check')
  }
}

/** Whether `app.jwt.verify` does all that these options ask, and gives the payload. The app's own options cannot be seen. */
export function needsNoRequest (jwt: FastifyJWTOptions | undefined): boolean {
  if (jwt === undefined) return false
  const { secret, trusted, formatUser, decode, verify } = jwt
  const key = typeof secret === 'object' && 'public' in secret ? secret.public : secret
  return typeof key !== 'function' && !trusted && !formatUser && !decode && !verify?.complete && !verify?.key
}
