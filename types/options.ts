import type { FastifyJWTOptions } from '@fastify/jwt'
import type { WebsocketPluginOptions } from '@fastify/websocket'
import type { FastifyRequest } from 'fastify'
import type { Broker } from './broker.js'
import type { ClaimSources, Scheme, TransformClaims } from './identity.js'
import type { IssuerOptions } from './issuers.js'
import type { Policy } from './policy.js'
import type { ByName, GroupName, PolicyName } from './register.js'
import type { ResumeOptions } from './resume.js'

/** Where a token may travel. The first carrier found decides, in this order. */
export interface TokenFrom {
  /** `Authorization: Bearer`. A JWT with no `Bearer` counts only if there is no other credential. Default: `true`. */
  header?: boolean
  /** An entry `bearer.<token>`, or one shaped like a JWT. Default: `true`. */
  subprotocol?: boolean
  /** A query parameter. Default: `'access_token'`. */
  query?: string | false
  /** The query parameter for tickets. Default: `'ws_ticket'`. */
  ticket?: string | false
  /**
   * A cookie. Default: the one that @fastify/jwt was given, if any.
   *
   * If it comes twice, only the first counts. `jwt.cookie.signed` needs @fastify/cookie with a secret.
   */
  cookie?: string | false
}

/** Each is a positive integer; counts and sizes may be `Infinity`. */
export interface Limits {
  /**
   * Bytes in one incoming message, after decompression; past it, 1009, and the message is not buffered. Default: 1 MiB,
   * or the lower `maxPayload` that @fastify/websocket was given.
   */
  maxPayload?: number
  /**
   * Bytes waiting from earlier sends; past it, 1013. Default: 4 MiB.
   *
   * One message of any size reaches a healthy client. While more than this waits, the client's pings get no answer, and
   * the next send closes the connection.
   */
  maxBufferedBytes?: number
  /**
   * Incoming messages, pings and pongs per connection; past it, 4429. Default: 5,000.
   *
   * A message counts when the server reads it. So all that has piled up behind a paused socket counts at once.
   */
  maxMessagesPerSecond?: number
  /**
   * Incoming bytes per connection; past it, the socket is read more slowly.
   * Default: 1 MiB for calls on channels, otherwise none.
   *
   * A connection may run one second ahead. At the default rate, a call on a channel counts as at least 640 bytes, even
   * if it is refused. The same rate, but never less than the default, applies to what a connection's calls send through
   * `call.channel` and `call.others`. Past it, the connection's next call waits.
   */
  maxBytesPerSecond?: number
  /**
   * For one user of one issuer, per node; past it, 429. A connection stops counting when its close begins. Default:
   * 1,000.
   */
  maxConnectionsPerUser?: number
  /** Per node; past it, 503. Default: none. */
  maxConnections?: number
  /**
   * Sockets that are open and wait to be admitted by their first message, per node; past it, one of them gets 1013.
   * Default: 1,000.
   *
   * The socket that has waited longest gives way, or one of an address that holds over a tenth of the places. If none
   * can, the new upgrade gets 503. Waiting sockets do not count toward `maxConnections`.
   */
  maxWaitingSockets?: number
  /**
   * Bytes that such a socket may send up to the end of the message with its token; past it, 1009. Default: 16 KiB.
   *
   * On Bun, an unfinished first message is bounded by `maxPayload` instead.
   */
  maxFirstMessageBytes?: number
  /** Per connection; past it, `join` rejects. Default: 1,000. */
  maxRooms?: number
  /**
   * Milliseconds for verifying a credential and judging a policy; past it, 503. Default: 10,000.
   *
   * It also bounds `refresh`, `reauthorize`, `join`, `authorize`, a method's schemas and `onSubscribe`.
   */
  handshakeTimeout?: number
}

export interface HeartbeatOptions {
  /** Milliseconds between pings. Default: 25,000. */
  interval?: number
  /** Milliseconds that a peer has to answer. Default: 20,000. */
  timeout?: number
}

export type OriginCheck = (origin: string, request: FastifyRequest) => boolean | Promise<boolean>

export interface WsAuthOptions {
  /**
   * Options for @fastify/jwt, which the plugin then registers. Default: the app's own @fastify/jwt.
   *
   * `verify.maxAge` is in seconds, and needs `iat`. `verify.clockTolerance` is in milliseconds.
   *
   * `verify.extractToken` is tried last, and counts as a cookie for `origins`. It must read `request.query`, because
   * the URL may be redacted. `verify.onlyCookie` turns off the header, the subprotocol and the query, unless
   * `tokenFrom` turns them on.
   *
   * If `trusted` or a `secret` function throws, the caller gets 401, or 503 if that is the error's `statusCode`. A
   * `secret` function is called twice for a token that is padded with `=`. `formatUser` must not throw: after an async
   * `trusted`, that is an unhandled rejection.
   */
  jwt?: FastifyJWTOptions
  /** Picks one of the app's namespaced @fastify/jwt instances. */
  jwtNamespace?: string
  /** Identity providers. Default: none. */
  issuers?: readonly IssuerOptions[]
  /** API keys and the like, tried in order before tokens. Default: none. */
  schemes?: Readonly<Record<string, Scheme>>
  /**
   * Options for @fastify/websocket, which the plugin registers unless the app has.
   *
   * With `perMessageDeflate`, a broadcast is compressed once for each window size, on the event loop. ws compresses
   * these for each socket instead: a message above 1 MiB, a Blob and a fragmented message.
   *
   * ws answers 400 to an offer that conflicts with your `serverMaxWindowBits` or `clientMaxWindowBits`. On an unguarded
   * route, it does so for `serverNoContextTakeover: false` too.
   */
  websocket?: WebsocketPluginOptions
  tokenFrom?: TokenFrom
  /** Extends and overrides the default keys `user`, `role` and `scope`. */
  claims?: ClaimSources
  /**
   * Keys of `claims`, or raw claim names, that every token must have. Default: none.
   *
   * `null`, `''` and `[]` count as missing; `false` and `0` do not. The list also applies to the payloads of schemes.
   */
  requiredClaims?: readonly string[]
  /**
   * Runs after `requiredClaims`, and before policies and groups. It cannot change the expiry, the issuer or
   * `request.user`.
   *
   * It may run more than once for a token, and never runs for an anonymous caller. If it drops the user or a required
   * group key, the caller gets 401.
   */
  transformClaims?: TransformClaims
  /**
   * The key of `claims` that names the tenant.
   * Each credential then needs one value for it, and each target must name it. Default: none.
   */
  isolate?: GroupName
  /**
   * Milliseconds from `iat` to `exp` that a token may have. Revocations then lapse once every token has ended.
   * Default: none.
   */
  maxTokenLifetime?: number
  /** Named policies. With neither this nor `resolvePolicy`, a name means that role. */
  policies?: ByName<PolicyName, Policy>
  /**
   * Gives the policy for a name that is not in `policies`, or `undefined`.
   *
   * It must be synchronous, and its answers are cached.
   */
  resolvePolicy?: (name: string) => Policy | undefined
  /** For WebSocket routes that name none; `false` makes protection opt-in. Default: `'authenticated'`. */
  defaultPolicy?: Policy | false
  /**
   * The pages that may connect. Default: any page with a token of its own; cookies only from the server's origin.
   *
   * A function admits only by giving `true`; a throw gives 403, or 503 for an outage. Without `origins`, an anonymous
   * caller from another site's page fails every `ip` and `check`.
   */
  origins?: string | RegExp | OriginCheck | ReadonlyArray<string | RegExp>
  /** The server's pings, or `false` for none. They never drop a socket that you have paused. */
  heartbeat?: HeartbeatOptions | false
  limits?: Limits
  /**
   * Milliseconds, up to 1,000, that a socket's writes may wait to share one system call. Default: 0.
   *
   * It applies to hubs too. A close does not wait, nor does a socket with 64 KiB waiting. The callback of `socket.send`
   * does wait.
   */
  coalesce?: number
  /**
   * Milliseconds that `app.close()` waits for calls, closing handshakes, `onUnsubscribe` and hubs' `onDisconnected`,
   * all together. A drain waits as long for each connection's calls. Default: 3,000.
   */
  shutdownTimeout?: number
  /** Default: in-process. */
  broker?: Broker
  /** Gives a client that reconnects, to any node, the messages that it has missed. Default: `false`. */
  resume?: boolean | ResumeOptions
}

/** Says that a socket's messages belong to another library, so that the plugin sends it none. */
export interface Protocol {
  /**
   * Finds the token in the first message of a socket whose upgrade brought no credential.
   * Default: such an upgrade is judged at once.
   *
   * A message with no token counts as a missing token. If this throws, or no message comes within `handshakeTimeout`,
   * the socket closes with 4401. A refusal's close reason is the error's code, and `onDenied` is not called.
   */
  tokenFrom?: (firstMessage: Buffer, isBinary?: boolean) => string | null | undefined
  /** Translates the plugin's close codes for the library's client. Default: they stay as they are. */
  closeCode?: (code: number) => number | undefined
}

/** A route's `config.wsAuth`. */
export interface RouteConfig {
  protocol?: Protocol
  limits?: Limits
  /** Default: the plugin's `coalesce`. */
  coalesce?: number
}
