import type { WebSocket } from 'ws'
import type { Connection, ConnectionInfo } from '../../../types/connections.js'
import type { Identity, Scalar } from '../../../types/identity.js'
import type { Policy } from '../../../types/policy.js'

type Behind = Connection & { toJSON (): ConnectionInfo }

/** A connection as the app holds it: the documented members, and no way to the state behind them. */
export class ConnectionHandle implements Connection {
  readonly id: string
  /** A copy for the app. No check reads it. */
  identity: Identity
  readonly socket: WebSocket
  readonly #behind: Behind

  constructor (behind: Behind) {
    this.id = behind.id
    this.identity = behind.identity
    this.socket = behind.socket
    this.#behind = behind
  }

  send (data: unknown): void { this.#behind.send(data) }
  join (room: Scalar, options?: { policy?: Policy }): Promise<void> { return this.#behind.join(room, options) }
  leave (room: Scalar): void { this.#behind.leave(room) }
  close (code?: number, reason?: string): void { this.#behind.close(code, reason) }
  authorize (policy: Policy, resource?: unknown): Promise<boolean> { return this.#behind.authorize(policy, resource) }
  refresh (token: string): Promise<void> { return this.#behind.refresh(token) }

  /** Logging a connection must not walk into its socket, from where the token can be reached. */
  toJSON (): ConnectionInfo { return this.#behind.toJSON() }
}
