// The client's fixed values. A bundler inlines them only from a file that imports nothing but types.
import type * as protocol from '../protocol/close-codes.js'

// Checked against the protocol's table by type, so that the table stays out of the bundle.
export const NORMAL: typeof protocol.CloseCode.Normal = 1000
export const UNAUTHORIZED: typeof protocol.CloseCode.Unauthorized = 4401
export const FORBIDDEN: typeof protocol.CloseCode.Forbidden = 4403
export const CHECK_THREW: typeof protocol.CHECK_THREW = 'FST_WS_AUTH_CALLBACK_FAILED'

/** Stands for "no closing handshake". */
export const ABNORMAL = 1006

/** Stands for a close frame with no code in it. */
export const NO_STATUS = 1005

export const SOCKET_OPEN = 1
export const SOCKET_CLOSING = 2

/** Attempts refused with 4401, and none admitted between them, after which the client stops. */
export const MAX_REFUSALS = 5

/** A refresh starts at half of the time left, but no earlier than this before the end: two ticks of a hidden tab. */
export const MAX_LEAD = 120_000

/** From the end of one round to the start of the next. It keeps under the server's 20 requests in 10 s. */
export const MIN_PAUSE = 550

/** Silence is counted in this many ticks of `idleTimeout`, so that a message costs no clock and no timer. */
export const IDLE_TICKS = 4

/** How long the server has to answer a probe. */
export const PROBE_TIMEOUT = 3000

/** With this much sent and nothing heard since, the server may only be reading slowly. */
export const MAX_PROBE_BACKLOG = 30_000

export const MAX_REASON_BYTES = 123
