import type { FastifyRequest } from 'fastify'
import type { Claims, Identity, TransformClaims } from '../../../types/identity.js'
import type { WsAuthOptions } from '../../../types/options.js'
import { errors } from '../../support/errors.js'
import { andThen, type Eventually } from '../../support/async.js'
import { isName, isRecord } from '../../support/expect.js'
import { toFailure } from '../../support/failure.js'
import { withMismatch } from '../../support/mismatch.js'
import { checkClaimOptions, ClaimMap, groupKeysOf } from './claim-map.js'
import { cleanToken } from './clean-token.js'
import { type Credential, isAnonymous } from './credential.js'
import { notAJwt, tryDecodeToken } from './decode-token.js'
import type { Issuers } from '../../issuers/index.js'
import { TokenLifetime } from './lifetime.js'
import type { LocalJwt } from './local-jwt.js'
import type { LogoutClaims } from './logout-claims.js'

/** Few access tokens last longer than a day, and most refresh tokens do. */
const LONG_LIFE = 24 * 60 * 60 * 1000

/** Gives the issuer that a token names, since a listed one may differ from it by a slash. */
const whyUnlisted = (iss: unknown): string =>
  isName(iss) ? `its issuer ${JSON.stringify(iss.slice(0, 200))} is not in the list` : 'it names no issuer'

export const unlistedIssuer = (iss: unknown, { byName }: Issuers): Error =>
  withMismatch(new errors.FST_WS_AUTH_TOKEN_INVALID(whyUnlisted(iss)), 'iss', [...byName.keys()], iss)

/** Token → credential → identity. */
export class Identifier {
  readonly groupKeys: readonly string[]
  /** Where `request.user` lives. */
  readonly userProperty: string
  readonly issuers: Issuers
  /** How long a revocation has to be kept, if not for good. */
  readonly revocationLife: number | undefined
  /** Set once the app has a logout route. */
  logoutClaims: LogoutClaims | undefined
  readonly #lifetime: TokenLifetime | undefined
  readonly #local: LocalJwt | undefined
  readonly #transform: TransformClaims | undefined
  readonly #defaultMap: ClaimMap
  readonly #issuerMaps = new Map<unknown, ClaimMap>()
  #hasWarnedOfNoUser = false
  #hasWarnedOfLongLife = false

  constructor (options: WsAuthOptions, local: LocalJwt | undefined, issuers: Issuers) {
    const entries = options.issuers ?? []
    checkClaimOptions(options, '')
    entries.forEach((entry, position) => checkClaimOptions(entry, `issuers[${position}].`))

    this.groupKeys = groupKeysOf([options, ...entries])
    this.userProperty = local?.userProperty ?? 'user'
    this.#local = local
    this.issuers = issuers
    const tolerance = Math.max(local?.verifyOptions.clockTolerance ?? 0, ...entries.map(({ clockTolerance = 0 }) => clockTolerance))
    const offset = Math.max(0, ...entries.map(({ issuedAtOffset = 0 }) => issuedAtOffset))
    this.#lifetime = options.maxTokenLifetime === undefined ? undefined : new TokenLifetime(options.maxTokenLifetime, tolerance, offset)
    // A scheme's credential, such as an API key, may last for ever.
    this.revocationLife = Object.keys(options.schemes ?? {}).length === 0 ? this.#lifetime?.outlasted : undefined
    this.#transform = options.transformClaims
    this.#defaultMap = new ClaimMap(this.groupKeys, [options])
    for (const [name, issuer] of issuers.byName) this.#issuerMaps.set(name, new ClaimMap(this.groupKeys, [options, issuer.options]))
  }

  /** A token that names a listed issuer stands or falls by that issuer's keys alone. */
  verify (presented: unknown, request: FastifyRequest): Eventually<Credential> {
    if (typeof presented !== 'string') throw new errors.FST_WS_AUTH_TOKEN_INVALID('it is not a string')
    const token = cleanToken(presented)
    const { byName, introspector } = this.issuers
    if (byName.size === 0 && this.#local !== undefined) return this.#local.verify(token, request)
    const payload = tryDecodeToken(token)
    if (payload === undefined) {
      if (introspector === undefined) throw notAJwt(token)
      return andThen(introspector.verify(token, request), (credential) => this.#warnOfLongLife(credential, request))
    }
    const issuer = byName.get(payload.iss as string)
    return issuer === undefined ? this.#verifyUnlisted(token, payload, request) : issuer.verify(token, payload)
  }

  /** Whether the user of this issuer's tokens is always their `sub`. */
  userIsSubject (iss: string): boolean {
    return this.#transform === undefined && this.#issuerMaps.get(iss)?.userIsSubject === true
  }

  /** Some answers about refresh tokens, such as Okta's, differ from those about access tokens only in how long they last. */
  #warnOfLongLife (credential: Credential, { log }: FastifyRequest): Credential {
    if (this.#lifetime === undefined && !this.#hasWarnedOfLongLife && credential.expiresAt! > Date.now() + LONG_LIFE) {
      this.#hasWarnedOfLongLife = true
      log.warn('an opaque token lasts more than a day, so it may be a refresh token; set maxTokenLifetime to the life of your access tokens')
    }
    return credential
  }

  async #verifyUnlisted (token: string, { iss }: Claims, request: FastifyRequest): Promise<Credential> {
    if (this.#local === undefined) throw unlistedIssuer(iss, this.issuers)
    try {
      return await this.#local.verify(token, request)
    } catch (error) {
      if (!(error instanceof errors.FST_WS_AUTH_TOKEN_INVALID) || !isName(iss)) throw error
      error.message += ` (@fastify/jwt judged it, because ${whyUnlisted(iss)})`
      throw withMismatch(error, 'iss', [...this.issuers.byName.keys()], iss)
    }
  }

  identify (credential: Credential, request: FastifyRequest): Eventually<Identity> {
    const { payload } = credential
    const map = credential.listed ? this.#issuerMaps.get(payload.iss) : this.#defaultMap
    // A ticket may come from a node with other settings.
    if (map === undefined) throw new errors.FST_WS_AUTH_TOKEN_INVALID('its issuer is not in the list')
    if (isAnonymous(credential)) return map.toIdentity(credential, payload)
    if (credential.scheme === 'jwt') this.#lifetime?.assertWithin(credential)
    map.assertRequired(payload)
    if (credential.listed) this.logoutClaims?.note(credential)
    return andThen(this.#transform === undefined ? payload : transform(this.#transform, payload, request), (claims) => {
      const identity = map.toIdentity(credential, claims)
      if (this.#transform !== undefined) map.assertKept(payload, identity)
      if (identity.user === undefined && !this.#hasWarnedOfNoUser) {
        this.#hasWarnedOfNoUser = true
        request.log.warn('a credential names no user, so it cannot be refreshed, revoked by user or counted per user; map one, as in claims: { user: \'id\' }')
      }
      return identity
    })
  }
}

async function transform (transformClaims: TransformClaims, payload: Claims, request: FastifyRequest): Promise<Claims> {
  try {
    // A copy, so that reauthorize starts from the token again and a role that was added once does not stick.
    const claims: unknown = await transformClaims(structuredClone(payload), request)
    if (claims instanceof Error) throw claims
    if (!isRecord(claims)) throw new TypeError('transformClaims must return the payload')
    return claims
  } catch (error) {
    throw toFailure(error, 'transformClaims')
  }
}
