// The views that the app's code gets of a connection and its request.
// None of them leads to the state that the checks read.
import type { FastifyRequest } from 'fastify'
import type { WebSocket } from 'ws'
import type { Connection, ConnectionInfo } from '../../../types/connections.js'
import type { Identity, Scalar } from '../../../types/identity.js'
import type { Policy } from '../../../types/policy.js'
import { handled } from '../../support/failure.js'
import { withMembers } from '../../support/values.js'
import type { Grant } from '../identity/credential.js'
import { isPermitted } from '../policy/denials.js'
import { Message } from '../wire/message.js'
import type { LiveConnection } from './connection.js'
import { enforce } from './judge.js'

/** A connection as the app holds it: the documented members only. */
export class ConnectionHandle implements Connection {
  readonly id: string
  /** A copy for the app. No check reads it. */
  identity: Identity
  readonly socket: WebSocket
  readonly #connection: LiveConnection

  constructor (connection: LiveConnection) {
    this.id = connection.id
    this.identity = connection.identity
    this.socket = connection.socket
    this.#connection = connection
  }

  send (data: unknown): void {
    const connection = this.#connection
    if (connection.deliver(new Message(data), Date.now())) connection.core.monitor.counts.messagesSent++
  }

  join (room: Scalar, options?: { policy?: Policy }): Promise<void> {
    return handled(this.#connection.rooms.join(room, options))
  }

  leave (room: Scalar): void {
    this.#connection.rooms.leave(room)
  }

  close (code?: number, reason?: string): void {
    this.#connection.kick(code, reason)
  }

  async authorize (policy: Policy, resource?: unknown): Promise<boolean> {
    const connection = this.#connection
    const rule = connection.core.gatekeeper.policies.compile(policy, 'given to authorize()')
    return await isPermitted(connection.request, enforce(connection, { rule, resource }))
  }

  refresh (token: string): Promise<void> {
    const { renewal, core, request } = this.#connection
    return handled(renewal.refresh(() => core.identifier.verify(token, request)))
  }

  /** Logging a connection must not walk into its socket, from where the token can be reached. */
  toJSON (): ConnectionInfo {
    return this.#connection.toJSON()
  }
}

/** `request` as it would be under the grant. A policy that asked the real one would pass on the old identity. */
export function previewRequest (connection: LiveConnection, grant: Grant, request: FastifyRequest): FastifyRequest {
  const { gatekeeper } = connection.core
  const overlay = Object.create(request) as FastifyRequest
  gatekeeper.attach(grant, overlay)
  // What a policy leaves on the request is for the handler, which has the real one, unless a nearer layer hides it.
  const ownerOf = (name: PropertyKey): object =>
    [overlay, request].find((layer) => Object.hasOwn(layer, name)) ?? connection.request
  const preview = new Proxy(overlay, { set: (_, name, value) => Reflect.set(ownerOf(name), name, value) })
  const authorize = (policy: Policy, resource?: unknown): Promise<boolean> =>
    gatekeeper.authorize(preview, policy, resource, connection.limits.handshakeTimeout, () => grant)
  overlay.wsConnection = withMembers(connection.handle, { identity: grant.identity, authorize })
  return preview
}

const VALIDATED_PARTS = [['params', 'params'], ['query', 'querystring'], ['headers', 'headers']] as const

/**
 * The request as the route's policy saw it. A schema goes on to coerce and strip its parts, and the policy must not
 * find `42` at a refresh where it found `'42'` at the handshake.
 */
export function asBeforeValidation (request: FastifyRequest): FastifyRequest {
  const { schema } = request.routeOptions
  if (schema === undefined) return request
  let view = request
  for (const [part, schemaKey] of VALIDATED_PARTS) {
    if (schema[schemaKey] === undefined) continue
    if (view === request) view = Object.create(request) as FastifyRequest
    const original = request[part] as object
    const copy = Object.create(Object.getPrototypeOf(original)) as Record<string, unknown>
    for (const [name, value] of Object.entries(original)) copy[name] = Array.isArray(value) ? [...value] : value
    Object.defineProperty(view, part, { value: copy })
  }
  return view
}
