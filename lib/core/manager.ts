import type { FastifyRequest } from 'fastify'
import type { TenantScope, WsAuth } from '../../types/manager.js'
import { withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { logFailure, toFailure } from '../support/failure.js'
import { type Core, withCore } from './core.js'
import { routeStateIn } from './handshake/gate.js'
import { headersFor } from './handshake/refusal.js'
import { type Grant, grantOf, isAnonymous } from './identity/credential.js'
import { readTicketOptions } from './identity/tickets.js'

/** Builds `app.wsAuth`, around the ways to pick an audience. */
export function createManager (core: Core, scope: TenantScope & Pick<WsAuth, 'within'>): WsAuth {
  const { cluster, gatekeeper, registry, monitor, tickets, authenticator, limits, features } = core

  /** A request on a route with no policy is authenticated here, the first time that it matters. */
  async function currentGrant (request: FastifyRequest): Promise<Grant> {
    let grant = grantOf(request)
    if (grant === undefined) {
      const socketUrl = request.ws ? routeStateIn(request.routeOptions.config)?.socketUrl : undefined
      grant = await gatekeeper.admit(await authenticator.authenticate(request, socketUrl), request, () => undefined)
      gatekeeper.attach(grant, request)
    }
    gatekeeper.assertCurrent(grant)
    return grant
  }

  const manager: WsAuth = {
    ...scope,

    async authorize (request, policy, resource) {
      if (request.wsConnection) return await request.wsConnection.authorize(policy, resource)
      return await gatekeeper.authorize(request, policy, resource, limits.handshakeTimeout, () => currentGrant(request))
    },

    async createTicket (request, options) {
      const terms = readTicketOptions(options)
      try {
        return await withDeadline(limits.handshakeTimeout, async () => {
          const grant = await currentGrant(request)
          if (isAnonymous(grant.credential)) throw new errors.FST_WS_AUTH_TOKEN_MISSING()
          return await tickets.create(grant, terms)
        })
      } catch (error) {
        const failure = toFailure(error, 'createTicket')
        logFailure(request.log, failure, 'ticket refused')
        // There is no reply at hand here; Fastify's error handler sends an error's headers.
        throw Object.assign(failure, { headers: headersFor(failure) })
      }
    },

    drain: (options) => core.shutdown.drain(options),

    stats: () => ({
      connections: registry.size,
      users: registry.index.groupCount('user'),
      rooms: registry.index.groupCount('room'),
      revocations: gatekeeper.revocations.size,
      ...structuredClone(monitor.counts),
      ...Object.assign({}, ...features.map((feature) => feature.stats?.())),
      broker: cluster.link.stats()
    })
  }
  return withCore(manager, core)
}
