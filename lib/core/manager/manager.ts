import type { FastifyRequest } from 'fastify'
import type { TenantScope, WsAuth } from '../../../types/manager.js'
import { headersFor } from '../handshake/refusal.js'
import { slotOf } from '../handshake/routes/route-slot.js'
import { type Grant, grantOf, isAnonymous } from '../identity/credential.js'
import { toRevocation } from '../identity/revocations.js'
import { readTicketOptions } from '../identity/tickets.js'
import { type Cluster, withinTenant } from '../node/cluster.js'
import { scopeOf } from '../node/scope.js'
import { withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { logFailure, toFailure } from '../../support/failure.js'
import { type Core, withCore } from './core.js'

/** Builds `app.wsAuth`. */
export function createManager (core: Core): WsAuth {
  const { cluster, gatekeeper, registry, monitor, tickets, authenticate, limits } = core
  const { node, link } = cluster

  /** A request on a route with no policy is authenticated here, the first time that it matters. */
  async function currentGrant (request: FastifyRequest): Promise<Grant> {
    let grant = grantOf(request)
    if (grant === undefined) {
      const credential = await authenticate(request, request.ws ? slotOf(request)?.socketUrl : undefined)
      grant = await gatekeeper.admit(credential, request, () => undefined)
      gatekeeper.bestow(grant, request)
    }
    gatekeeper.assertCurrent(grant)
    return grant
  }

  const revokingScopeOf = (scope: Cluster): TenantScope => ({
    ...scopeOf(scope),
    async revoke (target, options) {
      const terms = { tenant: scope.targeting.tenant, life: core.identifier.revocationLife }
      const revocation = toRevocation(target, options, terms)
      node.revoke(revocation)
      await link.revoke(revocation)
    }
  })

  const manager: WsAuth = {
    ...revokingScopeOf(cluster),

    within: (tenant) => revokingScopeOf(withinTenant(cluster, tenant)),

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

    drain: (options) => core.drain.run(options),

    stats: () => ({
      connections: registry.size,
      users: registry.index.groupCount('user'),
      rooms: registry.index.groupCount('room'),
      revocations: gatekeeper.revocations.size,
      ...structuredClone(monitor.counts),
      ...node.resumer && { resume: node.resumer.stats() },
      broker: link.stats()
    })
  }
  return withCore(manager, core)
}
