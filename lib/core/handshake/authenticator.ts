import type { FastifyRequest } from 'fastify'
import { andThen, type Eventually } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { ANONYMOUS, type Credential, FOREIGN_ANONYMOUS, type Schemes, trySchemes } from '../identity/credential.js'
import type { Identifier } from '../identity/identifier.js'
import type { Tickets } from '../identity/tickets.js'
import type { Carriers } from './carriers.js'
import type { OriginRule } from './origin.js'

interface Sources {
  readonly originRule: OriginRule
  readonly schemes: Schemes
  readonly carriers: Carriers
  readonly identifier: Identifier
  readonly tickets: Tickets
}

/** Request → credential. The first that is found stands or falls: no other is tried after it. */
export class Authenticator {
  readonly #sources: Sources
  /** A hook may call authorize() ahead of the handshake, and a ticket can be taken only once. */
  readonly #redeemed = new WeakMap<FastifyRequest, Promise<Credential>>()

  constructor (sources: Sources) {
    this.#sources = sources
  }

  /** `socketRoute` is the URL of the route that an upgrade asks for; HTTP requests have none. */
  authenticate (request: FastifyRequest, socketRoute?: string): Eventually<Credential> {
    const { originRule, schemes } = this.#sources
    return andThen(originRule(request), (ambientCounts) => {
      if (ambientCounts !== true) return this.#fromCarriers(request, socketRoute, false) ?? this.#refuseAmbient(request)
      const byScheme = schemes.length > 0 ? trySchemes(schemes, request) : undefined
      return andThen(byScheme, (found) => found ?? this.#fromCarriers(request, socketRoute, true) ?? ANONYMOUS)
    })
  }

  /** What the caller put there itself counts from any origin. What a browser adds unasked is ambient. */
  #fromCarriers (
    request: FastifyRequest, socketRoute: string | undefined, ambientCounts: boolean
  ): Eventually<Credential> | undefined {
    const { carriers, identifier, tickets } = this.#sources
    const isUpgrade = socketRoute !== undefined
    let token = carriers.presentedToken(request, isUpgrade)
    const ticket = token === undefined && isUpgrade ? carriers.ticket(request) : undefined
    if (ticket !== undefined) {
      if (!this.#redeemed.has(request)) this.#redeemed.set(request, tickets.redeem(ticket, socketRoute!))
      return this.#redeemed.get(request)
    }
    if (ambientCounts) token ??= carriers.ambientToken(request)
    token ??= carriers.bareToken(request)
    if (token !== undefined) return identifier.verify(token, request)
    carriers.noteUnread(request, isUpgrade)
    return undefined
  }

  /** Valid or not, a credential gets one answer, so that another site learns nothing about its visitor's. */
  async #refuseAmbient (request: FastifyRequest): Promise<Credential> {
    const { carriers, schemes } = this.#sources
    const find = async (): Promise<unknown> => carriers.ambientToken(request) ?? await trySchemes(schemes, request)
    if (await find().catch(() => true) !== undefined) throw new errors.FST_WS_AUTH_ORIGIN_FORBIDDEN()
    return FOREIGN_ANONYMOUS
  }
}
