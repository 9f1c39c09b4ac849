import type { ConnectionServices, LiveConnection } from '../connections/connection.js'
import type { ControlFeatures } from '../connections/control-channel.js'
import type { Drain } from '../node/drain.js'
import type { Deadline } from '../../support/async.js'
import type { Authenticate } from './authenticator.js'

/** What one registration of the plugin hands to each of its handshakes. */
export interface HandshakeServices extends ConnectionServices {
  readonly authenticate: Authenticate
  readonly features: ControlFeatures
  readonly drain: Drain
  readonly resumer: {
    handshakeTurn (): Promise<void>
    handlerRan (connection: LiveConnection, result: unknown): void
  } | undefined
  /** The waits that a shutdown cuts short. */
  readonly pending: Set<Deadline>
}
