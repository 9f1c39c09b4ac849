// The points at which features plug into the core. The core calls these objects, and imports none of their code.
// The two other points are a `TokenVerifier` (identity/) and a `Broker` (types/broker.ts).
import type { RawData, WebSocket } from 'ws'
import type { BrokerValue, Place, Revocation } from '../../types/broker.js'
import type { Identity } from '../../types/identity.js'
import type { Stats } from '../../types/manager.js'
import type { ClientControl, Welcome } from '../protocol/messages.js'
import type { Eventually } from '../support/async.js'
import type { Failure } from '../support/failure.js'
import type { LiveConnection } from './connections/connection.js'
import type { ControlSession } from './connections/control-session.js'
import type { Guard } from './connections/judge.js'
import type { GroupKey } from './groups/group-index.js'
import type { Selector } from './groups/selector.js'
import type { GuardedRoute } from './handshake/route-options.js'
import type { Command } from './node/local-node.js'
import type { Verdict } from './policy/rule.js'
import type { Message } from './wire/message.js'

/** A message on its way to the connections of this node. */
export interface Send {
  readonly selector: Selector
  readonly message: Message
  /** Its place in the broker's order. Absent if this node has just sent it. */
  readonly place: Place | undefined
  /** All whom the selector names. Each connection checks its own expiry when it is written to. */
  readonly recipients: readonly LiveConnection[]
  readonly now: number
}

/** What a refresh or `reauthorize` has just done to a connection. */
export interface IdentityChange {
  readonly before: Identity
  /** Set if the new identity is another principal's. The old one's work stops with this reason. */
  readonly ending: Error | undefined
  /** What the guards have said of the new identity. A guard with no verdict came too late to be judged. */
  readonly verdicts: ReadonlyMap<Guard, Verdict>
}

/** Hooks for a whole node. Features are added at boot, and each hook runs in the order in which they were. */
export interface Feature {
  /** A route has got its guard. The boot waits for the result. */
  onRoute? (route: GuardedRoute): Eventually<void>
  /** An upgrade waits for this before its caller is authenticated. */
  beforeHandshake? (): Promise<void>
  /** `result` is what the route's handler has returned. */
  afterHandler? (connection: LiveConnection, result: unknown): void

  /** What it adds to the welcome of ws-auth.v1. */
  welcome? (connection: LiveConnection): Partial<Welcome>
  /** Runs in the same step as the welcome, right behind it. */
  afterWelcome? (session: ControlSession): void
  /**
   * Gives `undefined` for a type that is not its own, and `false` for a malformed message, which closes with 1008.
   * `control` may have only the top level of `json`.
   */
  onControl? (session: ControlSession, control: ClientControl, json: Buffer): boolean | undefined

  /** The connection's values under a key that the feature files in the index. */
  valuesOf? (connection: LiveConnection, key: GroupKey): Iterable<string> | undefined
  /** What a new identity has to pass, for the connection to stay in the feature's groups. */
  guardsOf? (connection: LiveConnection): Guard[]
  onRoomsChange? (connection: LiveConnection): void
  /** Runs within the step that changed the identity. */
  onIdentityChange? (connection: LiveConnection, change: IdentityChange): void
  /** A drain or a shutdown is about to close a ws-auth.v1 connection. */
  beforeDrainClose? (connection: LiveConnection): void
  /**
   * The connection has left its groups. This may run within a send, so it must send nothing itself. Gives a promise
   * while the feature still works for the peer.
   */
  onEnd? (connection: LiveConnection, code: number, reason: string): Promise<unknown> | void
  /** That work has to stop. */
  onKick? (connection: LiveConnection): void

  /** To take a send over, gives how many recipients it is on its way to. */
  onSend? (send: Send): number | undefined
  /** To take another node's command over, gives the answer. */
  onCommand? (command: Command): BrokerValue | undefined
  onRevoke? (revocation: Revocation): void
  stats? (): Partial<Stats>
}

/** The protocol that is spoken on one connection: ws-auth.v1, or a feature's own. */
export interface Session {
  /** Until its own handshake is done, no send or command for its route's namespace finds the connection. */
  readonly isStarting?: boolean
  /** Gives `true` for a message that is the protocol's, which no listener then sees. */
  intercept (data: RawData, isBinary: boolean): boolean
  onPing? (): void
  /** Whether all that the peer has sent so far can be kept from the next principal. */
  canChangePrincipal (): boolean
  /** Runs within the step that changed the identity, ahead of the features. */
  onIdentityChange (change: IdentityChange): void
  /** Runs in that step too, behind the features. */
  afterIdentityChange? (): void
  /** Answers a command that any node has addressed to this session. */
  onCommand? (command: Command): Promise<unknown>
  /** A drain or a shutdown is about to close. Gives a promise while the peer may still be sending. */
  beforeDrainClose? (): Promise<void> | undefined
  /** The server is about to close. What is given to `writeLast` leaves even if the token has expired. */
  beforeClose? (code: number, reason: string, writeLast: (message: Message) => void): void
  /** The connection has left its groups. Gives a promise while the session still works for the peer. */
  onEnd? (): Promise<void> | undefined
}

/** An upgrade that is accepted in the middle of its handshake, so that the token can come over the socket. */
export interface EarlyUpgrade {
  /** The 101 has left, so a refusal has to be a close. */
  readonly isOpen: boolean
  /** Accepts the upgrade, and gives the token if the peer sends one. */
  openForToken (): Promise<string | undefined>
  admitted (): void
  /** Gives the open socket to the handler's own `handleUpgrade`, but only once its caller was admitted. */
  handOver (take: (socket: WebSocket) => void): void
  /** Gives a failure to report in place of `error`, if it knows a better one. */
  explainFailure (error: unknown): Failure | undefined
  refuse (failure: Failure): void
}
