import type { WebSocket } from 'ws'
import type { Identity, Scalar } from './identity.js'
import type { Policy } from './policy.js'
import type { ByName, GroupName } from './register.js'
import type { ANY } from './tenants.js'

type TargetValue = Scalar | null | undefined

/**
 * Keys are ANDed and an array is ORed. The keys are those of `claims`, and `room`, `route`, `connection` and `issuer`.
 * An empty target, an empty array and a missing value match nobody. With `isolate`, a target must name that key.
 *
 * A `''` or an object as a value matches nobody too. A `route` includes its prefix.
 */
export type Target = ByName<
  GroupName | 'room' | 'route' | 'connection' | 'issuer',
  TargetValue | readonly TargetValue[] | typeof ANY
>

/** One open, authorized socket. */
export interface Connection {
  /** Unique over all nodes. */
  readonly id: string
  /** The current identity; it follows refreshes. */
  readonly identity: Identity
  readonly socket: WebSocket
  /**
   * Strings leave as text, bytes as binary, anything else as JSON.
   *
   * It throws for `undefined`, a Blob, or a value that JSON cannot hold. It copies the bytes, so you may reuse a buffer
   * at once.
   */
  send (data: unknown): void
  /**
   * Takes effect at once without a policy. With one, the connection stays in the room only while its identity passes.
   * Rejects when the policy or `limits.maxRooms` refuses. A failure that you do not await is logged.
   *
   * Joining again replaces the room's policy only if you give a new one. During a refresh, the new identity must pass
   * the policy too. On a closed connection, a join with a policy rejects, and one without does nothing.
   */
  join (room: Scalar, options?: { policy?: Policy }): Promise<void>
  leave (room: Scalar): void
  /** Default code: 1000. The reason is cut to the 123 bytes that fit. */
  close (code?: number, reason?: string): void
  authorize (policy: Policy, resource?: unknown): Promise<boolean>
  /**
   * Swaps in a new token of the same issuer and user. A bad token rejects and changes nothing;
   * another user's token, or one that loses the route's policy, also closes with 4403.
   */
  refresh (token: string): Promise<void>
}

export interface ConnectionInfo {
  id: string
  user: string | undefined
  route: string
  /** Milliseconds since the epoch. */
  connectedAt: number
}

/** Connections on all nodes. It is resolved anew at each call. */
export interface Selection {
  except (target: Target): Selection
  /** Strings leave as text, bytes as binary, anything else as JSON; once per connection. */
  send (data: unknown): void
  /** Like `send`, and resolves once the broker has the message. */
  publish (data: unknown): Promise<void>
  count (): Promise<number>
  list (): Promise<ConnectionInfo[]>
  /** Rejects if a connection was at `limits.maxRooms`; the others have joined. */
  join (room: Scalar): Promise<void>
  leave (room: Scalar): Promise<void>
  /** Default code: 4403. */
  close (code?: number, reason?: string): Promise<void>
  /** Runs `transformClaims` and the policies again, and regroups. */
  reauthorize (): Promise<void>
  /** This node's connections. */
  local (): Iterable<Connection>
}

/** Some of a channel's subscribers, on all nodes. It is resolved anew at each call. */
export interface ChannelSelection<Data = unknown> extends Pick<Selection, 'count' | 'list' | 'reauthorize'> {
  /** Those of them that also match the target. */
  to (target: Target): ChannelSelection<Data>
  except (target: Target): ChannelSelection<Data>
  /** Subscribers get the value that you give: a string, bytes or a JSON value. */
  send (data: Data): void
  /** Like `send`, and resolves once the broker has the message. */
  publish (data: Data): Promise<void>
}

/** A user who is present in a channel. `info` is what the channel's `presence` gave. */
export interface Member {
  user: string
  info: any
}

/** All the subscribers of one channel. */
export interface Channel<Data = unknown> extends ChannelSelection<Data> {
  readonly name: string
  /**
   * One entry per user, over all connections and nodes. It is empty for a channel without `presence`.
   *
   * It asks every live node, and rejects if the broker is unavailable. It leaves out users whose node has shut down,
   * until they are back. Equal user ids of two issuers are two members.
   */
  members (): Promise<Member[]>
}

/** The ways to pick an audience. One that `within` gave cannot reach another tenant. */
export interface Scope {
  to (target: Target): Selection
  all (): Selection
  /** With `isolate`, only a scope that `within` gave has channels. */
  channel (name: string): Channel
}
