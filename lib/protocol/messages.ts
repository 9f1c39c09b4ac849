// The messages of ws-auth.v1, for both its ends. channels.ts has those of channels, and envelope.ts what goes around
// an application's message. This folder runs in browsers too.
import type { ChannelAnswer } from './channels.js'

export const SUBPROTOCOL = 'ws-auth.v1'

/** Starts the subprotocol entry that carries a token. */
export const BEARER_PREFIX = 'bearer.'

/** Drops the quotes, white space and `Bearer`s around a token. Both patterns are anchored, so the cost is linear. */
export const unwrapToken = (text: string): string =>
  /^.*[^\s"'`\\]/s.exec(text.replace(/^(?:[\s"'`\\]|bearer(?:[\s:]|$))+/i, ''))?.[0] ?? ''

/** Offered beside the subprotocol by a client that has a position to resume from. It is never chosen. */
export const RESUME_PROTOCOL = 'ws-auth.resume'

/** The subprotocol entries that are the plugin's own, and never the application's. */
export const OWN_PROTOCOLS: readonly string[] = [SUBPROTOCOL, RESUME_PROTOCOL]

/** The server's first message, as plain JSON. Every later control message is `marker` followed by JSON. */
export interface Welcome {
  type: 'welcome'
  /** Random for each connection and known to its two ends alone, so no relayed text can start with it. */
  marker: string
  /** Milliseconds that the token has left; `null` if it never expires. */
  expiresIn: number | null
  /** A `heartbeat` comes each `interval`; `null` if there are none. */
  heartbeat: { interval: number, timeout: number } | null
  /** The application's subprotocol, or `''`. */
  protocol: string
  /** An opaque mark of the issuer, user and tenant; `null` for an anonymous caller. The client may confirm it. */
  principal?: string | null
  /** Present if the server has channels. */
  channels?: {
    /** The largest message that it takes, in bytes. */
    maxPayload: number
    /** It takes `cancel`, and calls with `stream`, `meta` or `slot`. */
    streams?: true
    /** For calls with `slot`. */
    era?: string
  }
  /** The server answers a client's `heartbeat` with one of its own. */
  probe?: true
  /** The server takes a `resume` request. */
  resume?: true
}

export interface RefreshRequest {
  type: 'refresh'
  id: number
  token: string
}

export type ServerControl =
  | ChannelAnswer
  | { type: 'heartbeat' }
  /** Comes ahead of a drain's or a shutdown's close. No call that lacks an answer has run, or will. */
  | { type: 'leaving' }
  /** From here on, a message that starts with the envelope's mark is an envelope or an escape. */
  | { type: 'envelopes' }
  /** The connection has moved to another tenant. */
  | { type: 'principal', principal: string | null }
  | { type: 'resumed', resumed: boolean, checkpoint?: string }
  /** Replaces the position of the connection, or of a channel. With no checkpoint, there is none. */
  | { type: 'checkpoint', channel?: string, checkpoint?: string }
  /** The identity's end has moved, whoever refreshed it. */
  | { type: 'expiry', expiresIn: number | null }
  | { type: 'refreshed', id: number, expiresIn: number | null }
  /** The old token stays in force. `status` is 401 for a bad token and 503 when the server could not decide. */
  | { type: 'refused', id: number, status: number, code: string }

/** A client's control message, of which only the type has been checked. */
export type ClientControl = { readonly type: string } & Readonly<Record<string, unknown>>

/** Reads what follows the marker in a client's control message; `undefined` if it is malformed. */
export function parseControl (json: string): ClientControl | undefined {
  try {
    const control = JSON.parse(json) as ClientControl
    if (typeof control.type === 'string') return control
  } catch {}
  return undefined
}

export function toRefreshRequest ({ type, id, token }: ClientControl): RefreshRequest | undefined {
  const isValid = type === 'refresh' && Number.isSafeInteger(id) && typeof token === 'string'
  return isValid ? { type, id: id as number, token } : undefined
}

/** No true position comes near this. */
const MAX_POSITION_LENGTH = 2048

/** Whether what a client has presented as its position is worth a closer look. */
export const isPosition = (text: unknown): text is string =>
  typeof text === 'string' && text.length <= MAX_POSITION_LENGTH
