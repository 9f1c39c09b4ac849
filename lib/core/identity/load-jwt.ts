// Runs at boot: finds or registers @fastify/jwt, and refuses options that it would silently ignore.
import fastifyJwt, { type FastifyJWTOptions, type JWT } from '@fastify/jwt'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { WsAuthOptions } from '../../../types/options.js'
import { readKey, verifyingSecretOf, withCheckedKeys } from '../../compat/jwt/key-options.js'
import { isKeyFunction } from '../../compat/jwt/keys.js'
import { RequestVerifier } from '../../compat/jwt/request-verifier.js'
import { expectOption } from '../../support/expect.js'
import { CLAIM_OF_CHECK, grantOf, LocalJwt } from './credential.js'

export async function loadLocalJwt (app: FastifyInstance, options: WsAuthOptions): Promise<LocalJwt | undefined> {
  const { jwt } = options
  const namespace = options.jwtNamespace ?? jwt?.namespace
  const findInstance = (): JWT | undefined => {
    const found = namespace === undefined ? app.jwt : (app.jwt as unknown as Record<string, JWT>)?.[namespace]
    return typeof found?.verify === 'function' ? found : undefined
  }

  let own: FastifyJWTOptions | undefined
  if (jwt !== undefined) {
    checkJwtOptions(jwt)
    expectOption(findInstance() === undefined, 'jwt', 'be left out, since the app has registered @fastify/jwt itself')
    own = withCheckedKeys(jwt, app.log)
    await app.register(fastifyJwt, { ...own, namespace })
  }

  const instance = findInstance()
  if (instance === undefined) {
    const mend = 'name an @fastify/jwt instance that was registered before this plugin'
    expectOption(namespace === undefined, 'jwtNamespace', mend)
    return undefined
  }
  const method = namespace === undefined ? 'jwtVerify' : jwt?.jwtVerify ?? `${namespace}JwtVerify`
  expectOption(app.hasRequestDecorator(method), 'jwtNamespace',
    `name an instance that keeps the method name request.${method}; or pass its options as "jwt"`)
  checkVerifyOptions(instance.options.verify)
  const admittedUser = (request: FastifyRequest): unknown => grantOf(request)?.credential.user
  const viaRequest = new RequestVerifier(instance, method, readKey(instance, own, app.log), admittedUser)
  // The options of the app's own instance cannot be seen.
  return new LocalJwt(instance, viaRequest, jwt !== undefined && needsNoRequest(jwt))
}

/** Whether `app.jwt.verify` does all that these options ask, and gives the payload. */
function needsNoRequest (jwt: FastifyJWTOptions): boolean {
  const { trusted, formatUser, decode, verify } = jwt
  if (isKeyFunction(verifyingSecretOf(jwt))) return false
  return !trusted && !formatUser && !decode && !verify?.complete && !verify?.key
}

const OPTIONS = [
  'secret', 'decode', 'sign', 'verify', 'cookie', 'messages', 'trusted', 'formatUser', 'jwtDecode', 'jwtSign',
  'jwtVerify', 'namespace', 'decoratorName'
]

/** The options of `verify` that refuse some tokens. One that is ignored lets those in. */
const CHECKS = [...Object.keys(CLAIM_OF_CHECK), 'algorithms', 'requiredClaims', 'checkTyp', 'onlyCookie']

const VERIFY_OPTIONS = [
  ...CHECKS, 'allowedCritHeaders', 'clockTolerance', 'clockTimestamp', 'ignoreExpiration', 'ignoreNotBefore',
  'extractToken'
]

/** The names that other libraries give to these checks. @fastify/jwt ignores them, and would check nothing. */
const OTHER_NAMES = {
  algorithms: ['alg', 'algs'],
  checkTyp: ['typ'],
  allowedIss: ['issuer', 'issuers', 'iss'],
  allowedAud: ['audience', 'audiences', 'aud'],
  allowedSub: ['subject', 'sub'],
  allowedJti: ['jwtid', 'jti'],
  allowedNonce: ['nonce'],
  maxAge: ['maxTokenAge']
}

/** @fastify/jwt puts this in `verify` by default. It resembles no check, and finding that out would slow each boot. */
const DEFAULT_VERIFY_OPTION = 'errorCacheTTL'

function checkJwtOptions (jwt: FastifyJWTOptions): void {
  expectOption(jwt.secret, 'jwt.secret', 'be set: a string, a Buffer, { public, private } or a function')
  for (const name of Object.keys(jwt)) {
    if (OPTIONS.includes(name)) continue
    const check = verifyOptionMeantBy(name, CHECKS)
    expectOption(check === undefined, `jwt.${name}`, `be written as jwt.verify.${check}`)
    const option = nameMeantBy(name.replace(/_?(?:options|opts)$/i, ''), OPTIONS)
    expectOption(option === undefined, `jwt.${name}`, `be written as jwt.${option}`)
  }
}

/** fast-jwt skips a check that is misspelt or empty, as one read from an unset environment variable is. */
function checkVerifyOptions (verify: { algorithms?: unknown }): void {
  for (const name of Object.keys(verify)) {
    if (VERIFY_OPTIONS.includes(name) || name === DEFAULT_VERIFY_OPTION) continue
    const option = verifyOptionMeantBy(name, VERIFY_OPTIONS)
    expectOption(option === undefined, `jwt.verify.${name}`, `be written as jwt.verify.${option}`)
  }
  expectOption(Array.isArray(verify.algorithms ?? []), 'jwt.verify.algorithms', 'be a list, such as [\'RS256\']')
  for (const [name, value] of Object.entries(verify)) {
    if (!name.startsWith('allowed')) continue
    const known = VERIFY_OPTIONS.filter((option) => option.startsWith('allowed'))
    expectOption(known.includes(name), `jwt.verify.${name}`, `be one of: ${known.join(', ')}`)
    expectOption(value, `jwt.verify.${name}`, 'not be empty; give it a value, or leave it out to skip the check')
  }
}

/** A name that resembles none is let be: a later version of @fastify/jwt may know it. */
function verifyOptionMeantBy (given: string, options: readonly string[]): string | undefined {
  const meant = nameMeantBy(given, [...options, ...Object.values(OTHER_NAMES).flat()])
  return meant && (Object.entries(OTHER_NAMES).find(([, names]) => names.includes(meant))?.[0] ?? meant)
}

/** The one of `names` that `given` is, but for letter case, separators and one typing error. */
function nameMeantBy (given: string, names: readonly string[]): string | undefined {
  const own = spellings(given)
  return names.find((name) => spellings(name)[0] === own[0]) ??
    names.find((name) => spellings(name).some((spelling) => own.includes(spelling)))
}

/** The name, and each name that has one letter less. Two names that share one of these are a typing error apart. */
function spellings (name: string): string[] {
  const letters = name.toLowerCase().replace(/[^a-z]/g, '')
  // Short names are all close to each other.
  if (letters.length < 5) return [letters]
  return [letters, ...Array.from(letters, (_, at) => letters.slice(0, at) + letters.slice(at + 1))]
}
