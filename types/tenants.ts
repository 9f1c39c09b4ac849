import type { Identity, Scalar } from './identity.js'

/** In a target, as the value of the `isolate` key: every tenant, on purpose. No JSON from a client can spell it. */
export const ANY: unique symbol = Symbol.for('fastify-ws-auth.any')

/**
 * A tenant's value, also as the list of one that `identity.groups` holds;
 * or a request, a connection or a call of that tenant.
 */
export type TenantSource = Scalar | readonly Scalar[] | { readonly identity: Identity }
