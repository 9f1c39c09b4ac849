import type { FastifyRequest } from 'fastify'
import type { Connection } from './connections.js'
import type { Identity } from './identity.js'
import type { Policy } from './policy.js'

/** The first argument of every method, in hubs and in channels. */
export interface Call {
  /**
   * It follows refreshes, but never into another tenant.
   * The same holds for `connection` and `request`, when read from the call.
   */
  readonly identity: Identity
  /**
   * After a move to another tenant it sends, joins and closes nothing, and the new tenant's calls get another object.
   * `connection.id` and `request.raw` outlast the move.
   */
  readonly connection: Connection
  /** The upgrade request. */
  readonly request: FastifyRequest
  /**
   * Aborts when the client cancels the call, it loses its policy, or the connection closes or moves to another tenant.
   */
  readonly signal: AbortSignal
  /** The method's name as you declared it. In a hook such as `onConnected`, the hook's name. */
  readonly method: string
  /** The validated arguments, without streams. */
  readonly args: readonly unknown[]
}

/**
 * Wraps each call that has passed its schemas and its policy. `next` runs the handler. What this returns is the reply.
 *
 * If the call ends while this waits, `next` rejects and the handler does not run.
 */
export type Around<Context = Call> = (call: Context, next: () => Promise<unknown>) => unknown

/** Limits on one connection's calls. */
export interface CallLimits {
  /** Calls that run at once; the others wait in order. Default: 1. */
  maxConcurrentCalls?: number
  /**
   * Unfinished calls in each direction; past it, the call fails. Default: 1,000.
   *
   * A cancelled handler counts until it returns.
   */
  maxPendingCalls?: number
  /**
   * Bytes of calls that wait or stream, and of unread stream items; past it, the socket is not read. Default: 4 MiB.
   *
   * If nothing moves for `handshakeTimeout`, the connection closes with 4429. A message of many tiny objects takes
   * about twenty times its size once it is parsed, so it counts as a quarter of that memory.
   */
  maxPendingBytes?: number
  /** Open streams, both directions together; past it, the call fails. Default: 32. */
  maxStreams?: number
  /** Levels of arrays and objects in one message, its own included. Default: 64. */
  maxDepth?: number
}

/** The value that a Standard Schema gives. For a JSON Schema it is `any`, so the handler names the type. */
export type Validated<Schema> = Schema extends { readonly '~standard': { readonly types?: infer Types } }
  ? NonNullable<Types> extends { readonly output: infer Output } ? Output : unknown
  : any

/** A handler's arguments after `call`, for a method with these `args`. */
export type ArgumentsOf<Schemas> = Schemas extends readonly unknown[]
  ? { -readonly [Position in keyof Schemas]: Validated<Schemas[Position]> }
  : any[]

export interface Method<Context, Schemas = unknown, More extends unknown[] = [], Resource = any> {
  /**
   * Judged at each call, with the array of arguments as its `resource`.
   * In a channel, that array also has the params by name. Default: none of its own.
   */
  policy?: Policy<Resource>
  /**
   * A JSON Schema or a Standard Schema for each argument. A call must have exactly these. Default: unchecked.
   *
   * Fastify's validator compiles a JSON Schema at boot, without coercing types; a compiler of your own must be
   * synchronous. A Standard Schema may be async, within `handshakeTimeout`, but ArkType's `narrow` and zod's
   * `stringFormat` do not wait. The client gets the schema's message, and the log does not. A message with a
   * `__proto__` or `constructor.prototype` key is refused.
   */
  args?: Schemas extends readonly unknown[] ? Schemas : readonly unknown[]
  /**
   * What the handler gives, so that a call of the other kind is refused before it runs.
   * Default: worked out where that is certain.
   */
  returns?: 'value' | 'stream'
  /** What it returns is the reply, or a stream. A `toJSON` method of that value must not be `async`. */
  handler: (call: Context, ...args: [...ArgumentsOf<Schemas>, ...More]) => unknown
}
