// The client as `connect<Channels>` types it. Like client.ts, this needs neither the DOM's types nor Node's.
import type { CallOptions, ChannelEvents, Client, Member } from './client.js'

type JsonValue = string | number | boolean | null | void | readonly JsonValue[] | { readonly [key: string]: JsonValue }

/** What is left of a value that has travelled as JSON. A `Date`, for one, is a string. */
export type Json<Value> = unknown extends Value ? Value
  : Value extends JsonValue ? Value
    : Value extends { toJSON (): infer Written } ? Json<Written>
      : Value extends bigint | symbol | Function ? never
        : Value extends readonly unknown[] ? { [At in keyof Value]: Json<Value[At]> }
          : Value extends ReadonlyMap<unknown, unknown> | ReadonlySet<unknown> ? {}
            : { [Key in keyof Value as Value[Key] extends Function ? never : Key]: Json<Value[Key]> }

export type JsonOrBytes<Value> = unknown extends Value ? Value
  : Value extends ArrayBufferView | ArrayBuffer ? Uint8Array : Json<Value>

/** `calls` and `streams` map each method's name to its `args`, and to its `result` or one item. */
export interface ChannelShape {
  state: any
  message: any
  info: any
  calls: any
  streams: any
}

/** What `addChannel` gives. A page imports only its type. */
export interface ChannelType<Pattern extends string = string, Shape extends ChannelShape = ChannelShape> {
  readonly pattern: Pattern
  /** Exists only as a type. */
  readonly '~shape'?: Shape
}

type PartName<Part extends string> = Part extends `:${string}` ? string : Part

type NameFor<Pattern extends string> = Pattern extends `${infer First}/${infer Rest}`
  ? `${PartName<First>}/${NameFor<Rest>}`
  : PartName<Pattern>

/** The names that a client may ask for, such as `doc/${string}`. */
export type ChannelName<Channels extends ChannelType> = NameFor<Channels['pattern']>

type PartRank<Part, NamePart> = Part extends `:${string}` ? '1' : NamePart extends Part ? '0' : never

/** As on the server: a 0 for each fixed part and a 1 for each parameter. It is `never` unless the name matches. */
type Rank<Pattern, Name> = Pattern extends `${infer First}/${infer Rest}`
  ? Name extends `${infer NameFirst}/${infer NameRest}` ? `${PartRank<First, NameFirst>}${Rank<Rest, NameRest>}` : never
  : Name extends `${string}/${string}` ? never : PartRank<Pattern, Name>

type Lowest<Ranks> = [Ranks] extends [''] ? ''
  : [Extract<Ranks, `0${string}`>] extends [never] ? `1${Lowest<After<Ranks, '1'>>}` : `0${Lowest<After<Ranks, '0'>>}`

type After<Text, Start extends string> = Text extends `${Start}${infer Rest}` ? Rest : never

type ShapeWithRank<Channels extends ChannelType, Name, Wanted> = Channels extends unknown
  ? Wanted extends Rank<Channels['pattern'], Name> ? NonNullable<Channels['~shape']> : never
  : never

/** The shape of the channel that the server picks for a name. */
export type ShapeOf<Channels extends ChannelType, Name> = Name extends unknown
  ? ShapeWithRank<Channels, Name, Lowest<Rank<Channels['pattern'], Name>>>
  : never

export interface TypedCalls<Shape extends ChannelShape> {
  /** Calls a method, once subscribed. It never runs twice. Without `retry`, it rejects if its link drops. */
  call<Name extends keyof Shape['calls']> (
    method: Name, ...args: Shape['calls'][Name]['args']
  ): Promise<Shape['calls'][Name]['result']>
  /** Calls a method that streams. Leaving the loop cancels the call. */
  stream<Name extends keyof Shape['streams']> (
    method: Name, ...args: Shape['streams'][Name]['args']
  ): AsyncIterableIterator<Shape['streams'][Name]['result']>
}

type TypedEvents<Shape extends ChannelShape> =
  Omit<ChannelEvents<never, Shape['message'], Shape['info']>, 'subscribed'> & {
    subscribed: { resumed: false, state: Shape['state'] } | { resumed: true, state: undefined }
  }

/** A `ClientChannel` with the server's types. */
export interface TypedChannel<Shape extends ChannelShape> extends TypedCalls<Shape> {
  readonly name: string
  readonly members: Array<Member<Shape['info']>>
  on<Name extends keyof ChannelEvents> (event: Name, listener: (value: TypedEvents<Shape>[Name]) => void): () => void
  off<Name extends keyof ChannelEvents> (event: Name, listener: (value: TypedEvents<Shape>[Name]) => void): void
  with (options: CallOptions): TypedCalls<Shape>
  leave (): void
}

/** A `Client` that knows the server's channels. */
export interface TypedClient<Channels extends ChannelType> extends Omit<Client, 'channel'> {
  /** Exists only as a type. */
  readonly '~channels': Channels
  channel<Name extends ChannelName<Channels>> (name: Name): TypedChannel<ShapeOf<Channels, Name>>
}

/** What `connect` gives. */
export type ClientOf<Channels extends ChannelType> = ChannelType extends Channels ? Client : TypedClient<Channels>
