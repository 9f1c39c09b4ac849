// These types stand alone: a program that uses the client needs neither the DOM's types nor Node's.

/** A message from the server: text, or bytes. */
export type Message = string | Uint8Array

/** `waiting` is the pause between two attempts. Only `reconnect()` leaves `closed`. */
export type ClientState = 'connecting' | 'open' | 'waiting' | 'closing' | 'closed'

/**
 * Why the client connected: for the first time; after the server or the network `dropped` the link; after the server
 * closed it as `unauthorized` (4401); after it fell `idle`; as `requested` by `reconnect()`; or for a new `url`.
 */
export type OpenReason = 'initial' | 'dropped' | 'unauthorized' | 'idle' | 'requested' | 'url'

export interface OpenInfo {
  reason: OpenReason
  /** The entry of `protocols` that the server chose, or `''`. */
  protocol: string
  /** Milliseconds that the token has left; `null` if it never expires or the link is a plain one. */
  expiresIn: number | null
  /**
   * `true` if all that selections sent since the last connection follows, each message once.
   * Needs the server's `resume` option.
   */
  resumed: boolean
}

/** How a connection, or an attempt at one, ended. */
export interface Disconnect {
  /** 1006 if there was no closing handshake. */
  code: number
  /** The server's reason, or the error code for which the client gave the link up. */
  reason: string
  byClient: boolean
  /** Milliseconds that the connection was open; 0 if it never was. */
  duration: number
}

export interface CloseInfo extends Disconnect {
  willReconnect: boolean
}

export type ClientErrorCode =
  | 'FST_WS_AUTH_INVALID_OPTION'
  | 'FST_WS_AUTH_INVALID_ARGUMENT'
  | 'FST_WS_AUTH_QUEUE_FULL'
  | 'FST_WS_AUTH_MESSAGES_DROPPED'
  | 'FST_WS_AUTH_CONNECTION_CLOSED'
  | 'FST_WS_AUTH_CONNECTION_FAILED'
  | 'FST_WS_AUTH_CLOSE_INCOMPLETE'
  | 'FST_WS_AUTH_TIMEOUT'
  | 'FST_WS_AUTH_IDLE'
  | 'FST_WS_AUTH_BAD_CONTROL_MESSAGE'
  | 'FST_WS_AUTH_TOKEN_UNAVAILABLE'
  | 'FST_WS_AUTH_SIGNED_OUT'
  | 'FST_WS_AUTH_USER_CHANGED'
  | 'FST_WS_AUTH_REFRESH_FAILED'
  | 'FST_WS_AUTH_CALLBACK_FAILED'
  | 'FST_WS_AUTH_REFUSED'
  | 'FST_WS_AUTH_FORBIDDEN'
  | 'FST_WS_AUTH_GAVE_UP'
  | 'FST_WS_AUTH_CHANNELS_UNAVAILABLE'
  | 'FST_WS_AUTH_NOT_SUBSCRIBED'
  | 'FST_WS_AUTH_LIMIT_EXCEEDED'
  | 'FST_WS_AUTH_HUB_CANCELLED'
  | 'FST_WS_AUTH_OUTCOME_UNKNOWN'
  | 'FST_WS_AUTH_UNSUPPORTED'
  | 'FST_WS_AUTH_FALLBACK_UNAVAILABLE'
  | 'FST_WS_AUTH_FALLBACK_WRONG_NODE'
  | 'FST_WS_AUTH_FALLBACK_CONNECTION_UNKNOWN'

export interface ClientError extends Error {
  code: ClientErrorCode
  cause?: unknown
}

/** What each event's listeners receive. */
export interface ClientEvents {
  /** The server has admitted the client, and the queue has been sent. */
  open: OpenInfo
  message: Message
  /** The value given to `send()`, once it has been handed to a socket. That is no proof of delivery. */
  sent: unknown
  /** The connection has a new token, from this client or from code on the server. */
  refresh: { expiresIn: number | null }
  /** Once for each connection and each failed attempt. */
  close: CloseInfo
  /** The client carries on unless its `state` is `closed`. */
  error: ClientError
  statechange: ClientState
}

export interface TokenRequest {
  /** `refused` means that the server turned the last token down, so a cached copy will not do. */
  reason: 'connect' | 'refresh' | 'refused'
}

/** The part of the standard WebSocket that the client uses. */
export interface WebSocketLike {
  readonly readyState: number
  readonly protocol: string
  binaryType: string
  send (data: never): void
  close (code?: number, reason?: string): void
  addEventListener (type: never, listener: never): void
}

export interface AbortSignalLike {
  readonly aborted: boolean
  addEventListener (type: 'abort', listener: () => void): void
  removeEventListener (type: 'abort', listener: () => void): void
}

/** The pause after the nth failure in a row is random, between `min` × 2ⁿ⁻¹ and twice that, and never above `max`. */
export interface BackoffOptions {
  /** Default: 500, or `max` if that is less. */
  min?: number
  /** Default: 30,000, or `min` if that is more. */
  max?: number
  /** How long a connection must last for the pauses to start from `min` again. Default: 10,000. */
  stableAfter?: number
}

/** `httpFallback` from `fastify-ws-auth/client/fallback`. Only the client calls it. */
export type Fallback = (settings: never, listen: never) => unknown

/** Durations are milliseconds. */
export interface ClientOptions {
  /**
   * Asked before each attempt and each refresh. `null` or `undefined` connects without a token, as for a cookie.
   * `false` says that the user has signed out, and stops the client.
   * Default: none, which makes a plain client for any WebSocket server.
   *
   * Quotes, white space and `Bearer` around the token are removed. Tokens that name no user count as one user only if
   * their claims are equal, apart from `iat`, `nbf`, `exp` and `jti`.
   */
  token?: (request: TokenRequest) => string | false | null | undefined | PromiseLike<string | false | null | undefined>
  /** The application's subprotocols. Default: none. */
  protocols?: string | readonly string[]
  /** A constructor or a factory. Default: `ws` in Node, the global `WebSocket` elsewhere. */
  WebSocket?: (new (url: string, protocols: string[]) => WebSocketLike)
    | ((url: string, protocols: string[]) => WebSocketLike)
  /**
   * What to use where the network will not carry a WebSocket. Default: nothing.
   *
   * The client switches after 4 s, or half of `connectTimeout` if that is less, so a slower handshake runs twice. It
   * does not switch for a refused token.
   */
  fallback?: Fallback
  backoff?: BackoffOptions
  /** The time allowed for `token()`, then again for the server's answer to an attempt or a refresh. Default: 15,000. */
  connectTimeout?: number
  /** The time allowed for `close()`. Default: 30,000. */
  closeTimeout?: number
  /**
   * Reconnects after this long without a message or a heartbeat; `Infinity` never does.
   * Default: the server's heartbeat interval plus its timeout, or `Infinity` if it sends none.
   *
   * The client may notice up to 25% later.
   */
  idleTimeout?: number
  /** Messages that `send()` holds while offline; past it, it throws. Default: 1,000. */
  maxQueue?: number
  /** Messages held for `next()` and iteration; past it, the oldest are dropped. Default: 10,000. */
  maxUnread?: number
  /**
   * Asked before each automatic reconnect; `false` stops the client. `failures` counts the closes since the last
   * stable connection, this one included. It cannot make a client go on that would stop. Default: always reconnect.
   */
  shouldReconnect?: (close: Disconnect & { failures: number }) => boolean
  /** Aborts the client for good. */
  signal?: AbortSignalLike
}

export interface NextOptions {
  /** Milliseconds to wait. Default: no limit. */
  timeout?: number
}

/** A user who is present in a channel. */
export interface Member<Info = any> {
  user: string
  info: Info
}

/** In a channel that is too large to list, the three lists are empty. */
export interface Presence<Info = any> {
  /** One entry per user, over all tabs and nodes. */
  members: Array<Member<Info>>
  joined: Array<Member<Info>>
  left: Array<Member<Info>>
  count: number
}

/** What each of a channel's events gives its listeners. */
export interface ChannelEvents<State = any, Data = any, Info = any> {
  /**
   * Again after each reconnect.
   * `state` is what `onSubscribe` returned; with `resumed`, nothing was missed and there is none.
   */
  subscribed: { state: State, resumed: boolean }
  /** The value that was sent: JSON, a string or bytes. */
  message: Data
  presence: Presence<Info>
  /**
   * The server has refused the channel or taken it away, the client has stopped, or its user has changed.
   * A dropped link is not reported here.
   */
  unsubscribed: { code: string, message: string, willRetry: boolean }
}

export interface CallOptions {
  /** Milliseconds for the whole call or stream, any time offline included. It then is cancelled. Default: no limit. */
  timeout?: number
  /**
   * Cancels the call, which fails with `FST_WS_AUTH_HUB_CANCELLED`. That error's `name` is `AbortError`, and its
   * `cause` is the signal's reason.
   */
  signal?: AbortSignalLike
  /**
   * Sends a call again after a dropped link, for up to two minutes. Its handler runs at most once.
   * A stream cannot have it. Default: `false`.
   *
   * While the broker's store is away, the call waits and holds up the calls behind it. After a reconnect that has not
   * resumed, `call.others` includes the caller. A later try that is refused for a limit, a schema or an outage gives
   * `OUTCOME_UNKNOWN`, as does a token that expires just before the handler starts. A `socket.close` counts as a
   * dropped link, unless its code is 4401 or 4403.
   */
  retry?: boolean
  /** Strings for the server's `call.meta`, such as a `traceparent`. At most 2,048 bytes as JSON. */
  meta?: Readonly<Record<string, string>>
}

export interface ClientCalls {
  /**
   * Calls a method with JSON arguments, once subscribed. It never runs twice.
   * Without `retry`, it rejects if its link drops.
   */
  call<Result = any> (method: string, ...args: unknown[]): Promise<Result>
  /** Calls a method that streams. Leaving the loop cancels the call. It throws if its link drops. */
  stream<Item = any> (method: string, ...args: unknown[]): AsyncIterableIterator<Item>
}

export interface ClientChannel<State = any, Data = any, Info = any> extends ClientCalls {
  readonly name: string
  /** As of the latest `presence` event. */
  readonly members: Array<Member<Info>>
  /** Returns a function that removes the listener. */
  on<Name extends keyof ChannelEvents> (
    event: Name,
    listener: (value: ChannelEvents<State, Data, Info>[Name]) => void
  ): () => void
  off<Name extends keyof ChannelEvents> (
    event: Name,
    listener: (value: ChannelEvents<State, Data, Info>[Name]) => void
  ): void
  /** Gives `call` and `stream` with these options. */
  with (options: CallOptions): ClientCalls
  /** Ends this object's events. The subscription ends when no other object has it. */
  leave (): void
}

/** Iteration takes messages one at a time, across reconnects. It ends at `close()`, and throws a final error. */
export interface Client extends AsyncIterable<Message> {
  /**
   * It can be ahead of an event, because the client finishes a change before it emits. So a listener may call any
   * method.
   */
  readonly state: ClientState
  /** What carries the open connection, or carried the last one. It is `http` only with the option `fallback`. */
  readonly transport: 'websocket' | 'http'
  /** Setting another one moves the connection there. */
  url: string
  /** How many messages are waiting for a connection. */
  readonly queued: number
  /** Returns a function that removes the listener. */
  on<Name extends keyof ClientEvents> (event: Name, listener: (value: ClientEvents[Name]) => void): () => void
  off<Name extends keyof ClientEvents> (event: Name, listener: (value: ClientEvents[Name]) => void): void
  /**
   * Strings leave as text, bytes and Blobs as binary, anything else as JSON. Queues while offline.
   * Throws if the queue is full, or the client is closing or closed.
   */
  send (data: unknown): void
  /** Subscribes now, and again after each reconnect. Objects for one name share a subscription until all have left. */
  channel<State = any, Data = any, Info = any> (name: string): ClientChannel<State, Data, Info>
  /** Takes the oldest unread message, or waits for one. */
  next (options?: NextOptions): Promise<Message>
  /** Takes the oldest unread message that matches, or waits for one. The others stay unread. */
  next (matches: ((data: Message) => unknown) | undefined, options?: NextOptions): Promise<Message>
  /** Asks `token()` now, and resolves once the server has put that token in force on the open connection. */
  refresh (): Promise<void>
  /** Leaves the present connection, if any, and connects at once. It also starts a closed client again. */
  reconnect (): void
  /**
   * Sends what is queued, connecting first if need be, and completes the closing handshake; rejects if it could not.
   * `code` is 1000, the default, or from 3000 to 4999.
   */
  close (code?: number, reason?: string): Promise<void>
  /**
   * Stops at once and discards the queue and the unread messages.
   * What is queued afterwards goes to whoever connects next.
   */
  abort (): void
}
