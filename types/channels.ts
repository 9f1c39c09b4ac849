import type { Around, Call, CallLimits, Methods } from './calls.js'
import type { Channel, ChannelSelection } from './connections.js'
import type { Identity } from './identity.js'
import type { Policy } from './policy.js'

type ParamName<Pattern extends string> = Pattern extends `${infer First}/${infer Rest}`
  ? ParamName<First> | ParamName<Rest>
  : Pattern extends `:${infer Name}` ? Name : never

/** The parts of a channel's name, by the names that its pattern gives them. */
export type ChannelParams<Pattern extends string = string> =
  Readonly<Record<string extends Pattern ? string : ParamName<Pattern>, string>>

/** The first argument of `onSubscribe` and of a channel's methods. */
export interface ChannelCall<Pattern extends string = string> extends Call {
  readonly params: ChannelParams<Pattern>
  /** The channel that was called, within the caller's tenant. */
  readonly channel: Channel
  /** Its subscribers, without the calling connection. */
  readonly others: ChannelSelection
}

export interface ChannelOptions<Pattern extends string = string, Schemas = Record<string, unknown>> {
  /** Judged at the subscription, and at each refresh and `reauthorize`. Its `resource` is the `params`. */
  policy: Policy
  /**
   * Turns presence on. It gives what the other members see of a user: a JSON value of at most 1,024 bytes.
   * Default: off.
   */
  presence?: (identity: Identity) => unknown
  /** With more members than this, clients get only their number. Default: 1,000. */
  maxListedMembers?: number
  /** Gives the `state` that a subscriber starts from, as a JSON value. A throw refuses the subscription. */
  onSubscribe?: (call: ChannelCall<Pattern>) => unknown
  /** What subscribers may call. Default: nothing. */
  methods?: Methods<ChannelCall<Pattern>, Schemas>
  /** Wraps each call of a method. */
  around?: Around<ChannelCall<Pattern>>
  /**
   * Gives this channel's calls a queue of their own, with these limits.
   * Default: a connection's channels share one queue.
   */
  limits?: Omit<CallLimits, 'maxStreams'>
}
