import type { Around, Call, CallLimits, Method as CallMethod } from './calls.js'
import type { Connection, Selection, Target } from './connections.js'
import type { Limits } from './options.js'
import type { Policy } from './policy.js'
import type { TenantSource } from './tenants.js'

type Signature = (...args: any[]) => any

/** Name → signature, for a hub's methods or its clients' handlers. An interface will do. */
export type HubContract<Contract> = { [Name in keyof Contract]: Signature }

/** Any name, with any arguments. */
export type UntypedContract = Record<string, Signature>

/** One client of a hub. */
export interface HubClient<Events extends HubContract<Events> = UntypedContract> {
  /** Runs the client's handlers for `event`. */
  send<Name extends keyof Events & string> (event: Name, ...args: Parameters<Events[Name]>): void
  /**
   * Runs the client's handler for `event`, and resolves to what it returns, which is not validated. Rejects if the
   * handler fails, the connection is closed, or `clientResultTimeout` passes. For a client on another node, the
   * broker's `answerTimeout` also ends the wait.
   *
   * While the server waits, that client's next call may start. Its unanswered `invoke`s count against
   * `maxPendingCalls`.
   */
  invoke<Name extends keyof Events & string> (
    event: Name,
    ...args: Parameters<Events[Name]>
  ): Promise<Awaited<ReturnType<Events[Name]>>>
}

/** Connections of one hub, on all nodes. */
export interface HubSelection<Events extends HubContract<Events> = UntypedContract>
  extends Omit<Selection, 'except' | 'send' | 'publish'> {
  except (target: Target): HubSelection<Events>
  /** Runs each client's handlers for `event`. */
  send<Name extends keyof Events & string> (event: Name, ...args: Parameters<Events[Name]>): void
  /** Like `send`, and resolves once the broker has the message. */
  publish<Name extends keyof Events & string> (event: Name, ...args: Parameters<Events[Name]>): Promise<void>
}

export interface HubScope<Events extends HubContract<Events> = UntypedContract> {
  to (target: Target): HubSelection<Events>
  all (): HubSelection<Events>
  /** The client with this connection id, on whichever node. */
  client (connectionId: string): HubClient<Events>
}

export interface Hub<Events extends HubContract<Events> = UntypedContract> extends HubScope<Events> {
  /** One tenant's clients. It needs `isolate`. */
  within (tenant: TenantSource): HubScope<Events>
}

/** The first argument of every method, of `onConnected` and of `onDisconnected`. */
export interface HubCall<Events extends HubContract<Events> = UntypedContract> extends Omit<Call, 'method' | 'args'> {
  /** Its `send` reaches no hub client: use `caller`. */
  readonly connection: Connection
  /** The method's or the hook's name. The hub always sets it; a `call` that you make for a test need not. */
  readonly method?: Call['method']
  /** The validated arguments, without streams. The hub always sets it. */
  readonly args?: Call['args']
  readonly caller: HubClient<Events>
}

/** The handler for a method with this signature. Streams from the client come last, as async iterables. */
export type HubHandler<Events extends HubContract<Events> = UntypedContract, Method extends Signature = Signature> =
  (
    call: HubCall<Events>,
    ...args: Parameters<Method>
  ) => Awaited<ReturnType<Method>> | PromiseLike<Awaited<ReturnType<Method>>>

export interface HubMethod<Events extends HubContract<Events> = UntypedContract, Method extends Signature = Signature> {
  /** Judged at each call, with the array of arguments as its `resource`. Default: only the hub's. */
  policy?: Policy
  /**
   * A JSON Schema or a Standard Schema for each argument. With this or `streams`, a call must have exactly these.
   * Default: unchecked.
   */
  args?: readonly unknown[]
  /** A schema for the items of each stream from the client. Default: none with `args`, otherwise unchecked. */
  streams?: readonly unknown[]
  /**
   * What the handler gives, so that a call of the other kind is refused before it runs.
   * Default: worked out where that is certain.
   */
  returns?: 'value' | 'stream'
  handler: HubHandler<Events, Method>
}

/** The plugin's limits for this hub, and those that only hubs have. All are per connection. */
export interface HubLimits extends Limits, CallLimits {
  /**
   * Bytes in one WebSocket message, which may hold many records of up to `maxPayload` each; past it, 1009.
   * Default: 64 times `maxPayload`, up to 8 MiB.
   *
   * The default is also capped by the `maxPayload` of `ws`, and is never less than `maxPayload`. Before its handshake
   * request, a client may send only `maxPayload` bytes.
   */
  maxBatchBytes?: number
}

/** As for `JSON.stringify` and `JSON.parse`. They see each argument, result and stream item of JSON clients. */
export interface HubJson {
  replacer?: (this: any, key: string, value: any) => unknown
  /**
   * Runs before the schemas. If it throws, the call fails.
   *
   * From Node 22 on, `context.source` has a number's exact digits.
   */
  reviver?: (this: any, key: string, value: any, context?: { source?: string }) => unknown
}

/** Methods whose arguments are inferred from `args`. */
type InferredMethods<Events extends HubContract<Events>, Schemas> = {
  [Name in keyof Schemas]: HubHandler<Events>
    | (CallMethod<HubCall<Events>, Schemas[Name], any[]> & Pick<HubMethod, 'streams'>)
}

export interface HubOptions<
  Events extends HubContract<Events> = UntypedContract,
  Methods extends HubContract<Methods> = UntypedContract,
  Schemas = Record<string, unknown>
> {
  /** Who may negotiate, connect and refresh. Default: the plugin's `defaultPolicy`. */
  policy?: Policy
  /**
   * What clients may call. Names ignore case. Default: none.
   *
   * A client's next call waits while over half of `maxBufferedBytes` is unsent. The `send` calls of a client that has
   * left stop after `handshakeTimeout`, when its token ends, or when a `close` or a `reauthorize` names it.
   */
  methods?: UntypedContract extends Methods
    ? InferredMethods<Events, Schemas>
    : { [Name in keyof Methods]: HubHandler<Events, Methods[Name]> | HubMethod<Events, Methods[Name]> }
  /** Wraps each call that has passed its schemas and its policy. Default: none. */
  around?: Around<HubCall<Events> & Call>
  /**
   * Offers MessagePack beside JSON. Needs the package @msgpack/msgpack. Default: `false`.
   *
   * A method gets a map as an object with text keys, and an object's keys leave as text. A typed array or an
   * `ArrayBuffer` leaves as binary, and a `BigInt` past 64 bits as text. Other values leave as in JSON, without a
   * `__proto__` field.
   */
  messagePack?: boolean
  /** For values that JSON has no type for. Default: plain JSON. */
  json?: HubJson
  /**
   * No call runs before it has finished. A `HubError` closes with 4403 and its message; any other throw with 1011.
   *
   * It runs again when the connection moves to another tenant. Its `signal` aborts then, and at the close.
   */
  onConnected?: (call: HubCall<Events>) => unknown
  /**
   * Runs once for each connection whose `onConnected` succeeded.
   *
   * `app.close()` waits for it before it closes the plugins that were registered ahead of the hub.
   */
  onDisconnected?: (call: HubCall<Events>, close: { code: number, reason: string }) => unknown
  /** Milliseconds between the protocol's own pings. Default: 15,000, half of what clients wait. */
  keepAliveInterval?: number
  /** Milliseconds that `invoke` waits for a client. Default: 10,000. */
  clientResultTimeout?: number
  limits?: HubLimits
}
