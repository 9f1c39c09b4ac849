import type { CallOptions, ChannelEvents, ClientCalls, Member } from './client.js'
import type { ChannelName, ChannelShape, ChannelType, ShapeOf, TypedCalls } from './typed-client.js'

export interface UseChannelOptions<Message = any, State = any> {
  /**
   * Folds each message into `state`, in order, starting from each new `state` of the server.
   * It may be a new function at each render. Default: messages do not change `state`.
   */
  reduce?: (state: State, data: Message) => State
  /**
   * Called with each message, once the `state` before it has rendered. It may be a new function at each render.
   *
   * It may not yet see what `reduce` has made of the last messages. If it or `reduce` throws, later messages still
   * arrive, and the error goes to the client's `error` listeners; it is uncaught if there are none or the message had
   * to wait.
   */
  onMessage?: (data: Message) => void
}

/** `call`, `stream` and `with` stay the same functions until `client` or `name` changes. */
export interface ChannelView<State = any, Info = any> extends ClientCalls {
  /** It is `subscribing` again while the client reconnects. */
  status: 'subscribing' | 'subscribed' | 'unsubscribed'
  /** What `onSubscribe` last returned, and what `reduce` has made of it since. */
  state: State | undefined
  members: Array<Member<Info>>
  /** The number of members, also in a channel that is too large to list them. */
  count: number
  /** Why the status is `unsubscribed`. Before the first subscription, also why the last attempt to connect failed. */
  error: ChannelEvents['unsubscribed'] | undefined
  /** Gives `call` and `stream` with these options. */
  with (options: CallOptions): ClientCalls
}

/** A `ChannelView` with the server's types. */
export interface TypedChannelView<Shape extends ChannelShape>
  extends Omit<ChannelView<Shape['state'], Shape['info']>, 'call' | 'stream' | 'with'>, TypedCalls<Shape> {
  with (options: CallOptions): TypedCalls<Shape>
}

type IfTyped<Channels, Then, Otherwise> = ChannelType extends Channels ? Otherwise : Then

export type NameFor<Channels extends ChannelType> = IfTyped<Channels, ChannelName<Channels>, string>

export type OptionsFor<Channels extends ChannelType, Name, State, Message> = ChannelType extends Channels
  ? UseChannelOptions<Message, State>
  : UseChannelOptions<ShapeOf<Channels, Name>['message'], ShapeOf<Channels, Name>['state']>

export type ViewFor<Channels extends ChannelType, Name, State, Info> =
  IfTyped<Channels, TypedChannelView<ShapeOf<Channels, Name>>, ChannelView<State, Info>>
