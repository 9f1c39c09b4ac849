import type { ClientControl, ServerControl, Welcome } from '../../protocol/messages.js'

/** The control messages of one ws-auth.v1 connection, as a feature sees them. */
export interface ControlPort<Connection> {
  readonly connection: Connection
  /** The message that is being read was sent for an earlier principal, and its client has given it up. */
  readonly isOutdated: boolean
  /** For a few small messages: they do not count against `maxBufferedBytes`. */
  send (control: ServerControl): void
  /** For a message that holds the app's data, given as JSON. A reader that is too far behind is closed instead. */
  sendCounted (json: string): void
  /** Tells the client that envelopes may follow, and escapes the app's messages from here on. A repeat does nothing. */
  useEnvelopes (): void
}

/** A part of ws-auth.v1 that a server may or may not have. */
export interface ControlFeature<Connection> {
  /** What it adds to the welcome. */
  announce (connection: Connection): Partial<Welcome>
  /** Called in the same step as the welcome, right behind it. */
  welcomed? (port: ControlPort<Connection>): void
  /** The types of message that it takes from clients. */
  readonly types: readonly string[]
  /** `control` may have only the top level of `json`. Gives `false` for a malformed message, which closes the connection with 1008. */
  receive (port: ControlPort<Connection>, control: ClientControl, json: Buffer): boolean
}
