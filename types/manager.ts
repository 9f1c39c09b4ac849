import type { FastifyRequest } from 'fastify'
import type { AnyRequest } from './any-app.js'
import type { Connection, Scope } from './connections.js'
import type { Identity, RevocationTarget } from './identity.js'
import type { Policy } from './policy.js'
import type { DrainOptions, ResumeStats } from './resume.js'
import type { TenantSource } from './tenants.js'

export interface TicketOptions {
  /** Milliseconds; never past the token's expiry. Default: 30,000. */
  ttl?: number
  /** The declared URL of the only route that it opens. Default: any. */
  route?: string
}

/** This node's figures. The first four are of this moment; the rest count since boot. */
export interface Stats {
  connections: number
  users: number
  rooms: number
  /** A lapsed revocation counts until the node has removed it. */
  revocations: number
  accepted: number
  /** By error code. */
  refused: Record<string, number>
  refreshed: number
  refreshesRefused: number
  /** By close code. A lost link counts as 1006, and the codes that peers and apps make up count as `other`. */
  closed: Record<string, number>
  /** Once for each connection that gets a message. Control messages do not count. */
  messagesSent: number
  /** Calls on channels count too. Other control messages do not. */
  messagesReceived: number
  /** Present when `resume` is on. */
  resume?: ResumeStats
  /**
   * Empty for the default broker. Redis and Postgres give these as of this moment: `connected` and `trusted` (1 or 0),
   * `otherNodes`, `queuedBytes` and `unreadableRevocations`.
   *
   * These count since boot: `entriesWritten`, `entriesRead`, `dropped` (the queue was full, or a write was given up),
   * `skipped` (unreadable items), `gaps` (times that messages were missed) and `outages`.
   */
  broker: Record<string, number>
}

/**
 * What each `node:diagnostics_channel` channel publishes.
 *
 * `connect` comes before the route's handler. `close` comes in a microtask after the connection has left its groups,
 * and its `duration` is in milliseconds.
 */
export interface DiagnosticsEvents {
  'fastify-ws-auth.connect': { connection: Connection, request: FastifyRequest }
  'fastify-ws-auth.refusal': { request: FastifyRequest, code: string, statusCode: number }
  /** `code` is the error's, when the refresh failed. */
  'fastify-ws-auth.refresh': { connection: Connection, code: string | undefined }
  'fastify-ws-auth.close': { connection: Connection, code: number, reason: string, duration: number }
}

/** What `within` gives. Its `revoke` closes connections and refuses tokens in that tenant only. */
export interface TenantScope extends Scope, Pick<WsAuth, 'revoke'> {}

/** `app.wsAuth` */
export interface WsAuth extends Scope {
  /** One tenant's connections. It needs `isolate`, and reads the tenant at this call. Throws if there is none. */
  within (tenant: TenantSource): TenantScope
  /** Judges an HTTP or upgrade request, authenticating it first if its route has no policy. */
  authorize (request: AnyRequest, policy: Policy, resource?: unknown): Promise<boolean>
  /**
   * Closes matching connections with 4401 and refuses their tokens, for good unless `until` is given.
   * It rejects if `user` is `undefined`.
   */
  revoke (
    target: RevocationTarget | { user: Identity['user'], issuer?: Identity['issuer'] },
    options?: { until?: Date }
  ): Promise<void>
  /**
   * Turns an authenticated request into a random string that opens one connection, once.
   *
   * The ticket is used up even if its upgrade is refused. The upgrade applies revocations, `transformClaims` and the
   * policy, but does not run schemes or `trusted` again. It rejects with 401 if the request has no valid credential.
   */
  createTicket (request: AnyRequest, options?: TicketOptions): Promise<string>
  /**
   * Refuses upgrades from now on, and closes this node's connections with 1001, spread evenly over time.
   * Each waits for its calls.
   *
   * It takes at most `over` plus `shutdownTimeout`. Sockets that still wait for their first message are refused when
   * they send it.
   */
  drain (options?: DrainOptions): Promise<void>
  stats (): Stats
}
