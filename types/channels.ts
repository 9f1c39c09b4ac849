import type { ArgumentsOf, Around, Call, CallLimits, Method, Validated } from './calls.js'
import type { Channel, ChannelSelection } from './connections.js'
import type { Identity } from './identity.js'
import type { Policy } from './policy.js'
import type { Json, JsonOrBytes } from './typed-client.js'

type ParamName<Pattern extends string> = Pattern extends `${infer First}/${infer Rest}`
  ? ParamName<First> | ParamName<Rest>
  : Pattern extends `:${infer Name}` ? Name : never

/** The parts of a channel's name, by the names that its pattern gives them. */
export type ChannelParams<Pattern extends string = string> =
  Readonly<Record<string extends Pattern ? string : ParamName<Pattern>, string>>

/** The first argument of a channel's hooks and methods. `Data` is what may be sent on the channel. */
export interface ChannelCall<Pattern extends string = string, Data = unknown> extends Call {
  readonly params: ChannelParams<Pattern>
  /** The channel that was called, within the caller's tenant. */
  readonly channel: Channel<Data>
  /** Its subscribers, without the calling connection. */
  readonly others: ChannelSelection<Data>
  /** The plugin always sets these, as `ChannelMethodCall` says. A `call` that you make for a test need not. */
  readonly id?: string
  readonly meta?: Readonly<Record<string, string>>
}

/** The first argument of a channel's methods, and of `around`. */
export interface ChannelMethodCall<Pattern extends string = string, Data = unknown> extends ChannelCall<Pattern, Data> {
  /** 32 hexadecimal digits that no other call has. Every try of a call with `retry` has the same. */
  readonly id: string
  /** What the client gave to `with({ meta })`. It is the client's input. */
  readonly meta: Readonly<Record<string, string>>
}

type MethodCall<Pattern extends string, Schema> = ChannelMethodCall<Pattern, MessageOf<Schema>>

type MessageOf<Schema> = unknown extends Schema ? unknown : Validated<Schema>

/** Where the pattern is not known, neither are the params. The outer condition makes that so in generic code too. */
type ResourceOf<Pattern extends string, Args = unknown> = Pattern extends unknown
  ? string extends Pattern ? any : Args & ChannelParams<Pattern>
  : never

/**
 * The client has `left`, or its connection has ended (`disconnected`). It is `forbidden` the channel now, or the
 * subscription has `failed` over a limit or an error.
 */
export type UnsubscribeReason = 'left' | 'disconnected' | 'forbidden' | 'failed'

/** All but `Pattern` are inferred. `Schemas` maps each method's name to its `args`. */
export interface ChannelOptions<
  Pattern extends string = string, Schemas = Record<string, unknown>, Methods = unknown, Message = unknown,
  State = unknown, Info = unknown
> {
  /** Judged at the subscription, and at each refresh and `reauthorize`. Its `resource` is the `params`. */
  policy: Policy<ResourceOf<Pattern>>
  /** A Standard Schema that gives the type of what is sent on the channel. It is never run. Default: `unknown`. */
  message?: Message
  /**
   * Turns presence on. It gives what the other members see of a user: a JSON value of at most 1,024 bytes.
   * Default: off.
   *
   * If it fails at a refresh, the old info stays. New info changes `members`, and is not reported in `joined`. A user
   * whose node has shut down stays listed for about 5.5 s, unless `revoke({ user })` names them.
   */
  presence?: (identity: Identity) => Info
  /** With more members than this, clients get only their number. Default: 1,000. */
  maxListedMembers?: number
  /**
   * Gives the `state` that a subscriber starts from, as a JSON value. A throw refuses the subscription.
   *
   * It runs again if the claims change meanwhile, and when a client makes another object for the channel after its
   * state may have changed.
   */
  onSubscribe?: (call: ChannelCall<Pattern, MessageOf<Message>>) => State
  /**
   * Runs once at the end of each subscription that `onSubscribe` has not refused. A shutdown waits for it.
   *
   * Its `call.identity` is the user and tenant who subscribed. It waits for a running `onSubscribe`, and the
   * connection's next `onSubscribe` for that channel waits for it, each for up to `handshakeTimeout`. It does not wait
   * for methods. A throw is logged.
   */
  onUnsubscribe?: (call: ChannelCall<Pattern, MessageOf<Message>>, end: { reason: UnsubscribeReason }) => unknown
  // The first branch is only there to infer `Methods`. An intersection would too, but compiles three times slower.
  /** What subscribers may call. Default: nothing. */
  methods?: [Methods] extends [never] ? Methods : {
    [Name in keyof Schemas]:
      | ((call: MethodCall<Pattern, Message>, ...args: any[]) => unknown)
      | Method<MethodCall<Pattern, Message>, Schemas[Name], [], ResourceOf<Pattern, ArgumentsOf<Schemas[Name]>>>
  }
  /** Wraps each call of a method. */
  around?: Around<MethodCall<Pattern, Message>>
  /**
   * Gives this channel's calls a queue of their own, with these limits.
   * Default: a connection's channels share one queue.
   */
  limits?: CallLimits
}

type HandlerOf<Declared> = Declared extends { handler: infer Handler } ? Handler : Declared

type ParametersOf<Declared> = HandlerOf<Declared> extends (call: any, ...args: infer Args) => unknown ? Args : never

type ReturnOf<Declared> = HandlerOf<Declared> extends (...args: any[]) => infer Result ? Awaited<Result> : never

/** What a client gives: a Standard Schema's input or, for a JSON Schema, what the handler has named. */
type InputOf<Schema, Named> = Schema extends { readonly '~standard': { readonly types?: infer Types } }
  ? NonNullable<Types> extends { readonly input: infer Input } ? Sendable<Input> : unknown
  : Named

/** As JSON, `undefined` arrives as `null`, and a `Date` as a string. */
type Sendable<Input> = Exclude<Input, Date | (null extends Input ? never : undefined)>

type ClientArguments<Declared, Named = ParametersOf<Declared>> = Declared extends { args: infer Schemas }
  ? { -readonly [At in keyof Schemas]: InputOf<Schemas[At], At extends keyof Named ? Named[At] : unknown> }
  : Named

/** A method that gives `any` may be either kind. */
type KindOf<Result> = unknown extends Result
  ? 'call' | 'stream'
  : [Result] extends [never] ? 'call' : Result extends AsyncIterable<unknown> ? 'stream' : 'call'

type ItemOf<Result> = unknown extends Result ? Result : Result extends AsyncIterable<infer Item> ? Item : never

/** The channel as a client sees it. The condition makes editors and `.d.ts` files show the shape, and not this name. */
export type ShapeFrom<Methods, Message, State, Info> = [Methods] extends [never] ? never : {
  state: Json<Awaited<State>>
  message: JsonOrBytes<MessageOf<Message>>
  info: Json<Awaited<Info>>
  calls: {
    [Name in keyof Methods as 'call' extends KindOf<ReturnOf<Methods[Name]>> ? Name : never]: {
      args: ClientArguments<Methods[Name]>
      result: Json<Exclude<ReturnOf<Methods[Name]>, AsyncIterable<unknown>>>
    }
  }
  streams: {
    [Name in keyof Methods as 'stream' extends KindOf<ReturnOf<Methods[Name]>> ? Name : never]: {
      args: ClientArguments<Methods[Name]>
      result: JsonOrBytes<ItemOf<ReturnOf<Methods[Name]>>>
    }
  }
}
