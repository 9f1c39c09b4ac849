import type { FastifyBaseLogger } from 'fastify'
import type { RawData } from 'ws'
import type { AllLimits } from '../../support/limits.js'

/** What the wire asks of whoever answers for a socket. The wire moves bytes, and leaves each decision to this. */
export interface WireOwner {
  readonly log: FastifyBaseLogger
  readonly limits: AllLimits
  /** No closing handshake has begun. */
  readonly open: boolean
  /** The server ended it, so nothing more from the peer is delivered. */
  readonly shutOut: boolean
  /** A frame has arrived. Gives whether listeners may have it. */
  mayReceive (now: number): boolean
  /** The same for a message that arrived earlier, and perhaps before the peer's close. */
  isStillAuthorized (): boolean
  /** Gives `true` for a message that no listener is to see. */
  intercept (data: RawData, isBinary: boolean): boolean
  /** The app calls `socket.send`. Gives whether the message may leave, and may close the socket instead. */
  maySend (): boolean
  /** A message of the app's starts with `data`, and may leave. What the owner sends now goes right ahead of it. */
  beginMessage (data: unknown): void
  /** Closes over the named limit. A socket that is closing already loses its extra time. */
  exceed (limit: string, code: number): void
  close (code: number, reason: string): void
  /** Every closing handshake starts here, whoever asked for it. */
  closeWith (code: number | undefined, reason: string, byPeer: boolean, sendClose: (code?: number) => void): void
  terminated (): void
  ended (code: number, reason: string): void
}
