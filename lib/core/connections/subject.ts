import type { FastifyRequest } from 'fastify'
import type { Connection } from '../../../types/connections.js'
import type { Member } from '../groups/group-index.js'
import type { Grant } from '../identity/credential.js'
import type { Memberships } from './memberships.js'
import type { Principal } from './principal.js'
import type { SocketRoute } from './route.js'
import type { Trail } from './trail.js'

/** A connection as policies judge it. Rooms and renewals see no more of it than this. */
export interface Subject extends Grant, Member {
  readonly open: boolean
  readonly route: SocketRoute
  readonly request: FastifyRequest
  /** What the route's policy is judged on again: the request as it was before its schemas changed it. */
  readonly judgedRequest: FastifyRequest
  readonly channels: Memberships | undefined
  /** What the app holds. */
  readonly handle: Connection
  readonly principal: Principal
  readonly trail: Trail | undefined
  /** Throws if it has closed or expired. */
  assertOpen (): void
  close (code: number, reason: string): void
  /** Swaps identity, groups and expiry in one step. Closes and throws if the grant's principal cannot take over. */
  assume (grant: Grant): void
}
