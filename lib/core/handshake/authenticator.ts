import type { FastifyRequest } from 'fastify'
import { ANONYMOUS, type Credential, FOREIGN_ANONYMOUS, type Schemes, trySchemes } from '../identity/credential.js'
import type { Identifier } from '../identity/identifier.js'
import type { Tickets } from '../identity/tickets.js'
import { errors } from '../../support/errors.js'
import { andThen, type Eventually } from '../../support/async.js'
import type { Carriers } from './carriers.js'
import type { OriginRule } from './origin.js'

interface Sources {
  readonly originRule: OriginRule
  readonly schemes: Schemes
  readonly carriers: Carriers
  readonly identifier: Identifier
  readonly tickets: Tickets
}

/** Request → credential. `socketRoute` is the URL of the route that an upgrade asks for; HTTP requests have none. */
export type Authenticate = (request: FastifyRequest, socketRoute?: string) => Eventually<Credential>

export function createAuthenticator ({ originRule, schemes, carriers, identifier, tickets }: Sources): Authenticate {
  // A hook may call authorize() ahead of the handshake, and a ticket can be taken only once.
  const redeemed = new WeakMap<FastifyRequest, Promise<Credential>>()

  /** What the caller put there itself, which counts from any origin. */
  function fromPresented (request: FastifyRequest, socketRoute: string | undefined): Eventually<Credential> | undefined {
    const token = carriers.presentedToken(request, socketRoute !== undefined)
    if (token !== undefined) return identifier.verify(token, request)
    const ticket = socketRoute === undefined ? undefined : carriers.ticket(request)
    if (ticket === undefined) return undefined
    if (!redeemed.has(request)) redeemed.set(request, tickets.redeem(ticket, socketRoute!))
    return redeemed.get(request)
  }

  /** The last resort, for a request with no other credential. */
  function fromBareHeader (request: FastifyRequest, socketRoute: string | undefined): Eventually<Credential> | undefined {
    const token = carriers.bareToken(request)
    if (token !== undefined) return identifier.verify(token, request)
    carriers.noteUnread(request, socketRoute !== undefined)
    return undefined
  }

  function fromAmbient (request: FastifyRequest): Eventually<Credential> | undefined {
    const token = carriers.ambientToken(request)
    return token === undefined ? undefined : identifier.verify(token, request)
  }

  /** Valid or not, a credential gets one answer, so that another site learns nothing about its visitor's. */
  async function refuseAmbient (request: FastifyRequest): Promise<Credential> {
    const found = await (async () => carriers.ambientToken(request) ?? await trySchemes(schemes, request))().catch(() => true)
    if (found !== undefined) throw new errors.FST_WS_AUTH_ORIGIN_FORBIDDEN()
    return FOREIGN_ANONYMOUS
  }

  return (request, socketRoute) => andThen(originRule(request), (ambientCounts) => {
    if (ambientCounts !== true) return fromPresented(request, socketRoute) ?? fromBareHeader(request, socketRoute) ?? refuseAmbient(request)
    const byScheme = schemes.length > 0 ? trySchemes(schemes, request) : undefined
    return andThen(byScheme, (credential) => {
      return credential ?? fromPresented(request, socketRoute) ?? fromAmbient(request) ?? fromBareHeader(request, socketRoute) ?? ANONYMOUS
    })
  })
}
