import type { RawData } from 'ws'

/** A protocol spoken on top of a connection: ws-auth.v1, or a hub's. */
export interface Dialect {
  /** Gives `true` for a message that is the protocol's, which no listener then sees. */
  intercept (data: RawData, isBinary: boolean): boolean
  /** Called with each ping. */
  heartbeat? (): void
  /** Called within the step that changed the identity. */
  identityChanged? (): void
  /** Whether all that the peer has sent so far can be kept from the next principal. */
  canChangePrincipal (): boolean
  /** Called ahead of `identityChanged` if the new identity is another principal's. */
  principalChanged (ending: Error): void
  /** A drain or a shutdown is about to close. Gives a promise while the peer may still be sending. */
  takeLeave? (): Promise<void> | undefined
  /** The server is about to close, and can still send. */
  closing? (code: number, reason: string): void
  /** Called within the step that took the connection out of its groups. */
  ended? (): void
}
