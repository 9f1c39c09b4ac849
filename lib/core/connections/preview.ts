import type { FastifyRequest } from 'fastify'
import type { Policy } from '../../../types/policy.js'
import type { Member } from '../groups/group-index.js'
import type { Grant } from '../identity/credential.js'
import type { Gatekeeper } from '../policy/gatekeeper.js'
import { withMembers } from '../../support/values.js'
import type { Subject } from './subject.js'

/** The connection's groups as they would be under the grant. */
export function previewGroups (connection: Subject, { identity: { groups } }: Grant): Member {
  return { valuesOf: (key) => Object.hasOwn(groups, key) ? groups[key as string]! : connection.valuesOf(key) }
}

/** The request as it would be under the grant. A policy that asked the real one would pass on the old identity. */
export function previewRequest (gatekeeper: Gatekeeper, connection: Subject, grant: Grant, request: FastifyRequest): FastifyRequest {
  const { limits } = connection.route
  const overlay = Object.create(request) as FastifyRequest
  gatekeeper.bestow(grant, overlay)
  // What a policy leaves on the request is for the handler, which has the real one, unless a nearer layer would hide it.
  const ownerOf = (name: PropertyKey): object => [overlay, request].find((layer) => Object.hasOwn(layer, name)) ?? connection.request
  const preview = new Proxy(overlay, { set: (_, name, value) => Reflect.set(ownerOf(name), name, value) })
  const authorize = (policy: Policy, resource?: unknown): Promise<boolean> => gatekeeper.authorize(preview, policy, resource, limits.handshakeTimeout, () => grant)
  overlay.wsConnection = withMembers(connection.handle, { identity: grant.identity, authorize })
  return preview
}
