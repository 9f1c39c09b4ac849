// SignalR's hub protocol, apart from its two encodings.
import type { Problem } from '../calls/call-error.js'
import type { MethodTable } from '../calls/methods.js'
import { type Invocation, NO_STREAMS } from '../calls/peer.js'
import type { LiveConnection } from '../core/connections/connection.js'
import { Message } from '../core/wire/message.js'
import { CHECK_THREW, CloseCode, NO_STATUS } from '../protocol/close-codes.js'
import { errors } from '../support/errors.js'
import { isListOf, isName } from '../support/expect.js'
import { GrowingBuffer } from '../support/growing-buffer.js'
import type { HubSession } from './session.js'

/** A message of the hub protocol, by the names that JSON gives its fields. */
export type HubRecord = Readonly<Record<string | symbol, unknown>>

export const MessageType = {
  Invocation: 1, StreamItem: 2, Completion: 3, StreamInvocation: 4, CancelInvocation: 5, Ping: 6, Close: 7
} as const

/** One of SignalR's encodings, as one hub speaks it. Whatever writes a value throws if it cannot be encoded. */
export interface HubProtocol {
  readonly accepted: Message
  readonly ping: Message
  newReader (sink: RecordSink, maxBytes: number): RecordReader
  /** Throws a protocol error at a bad record. `maxBytes` is the limit that the record has been within. */
  parse (bytes: Buffer, start: number, end: number, maxBytes: number): HubRecord
  /** With an id, it asks for a result. */
  invocation (target: string, args: unknown[], id?: string): Message
  /** The same for an event from any node, which travels as JSON with `details` beside it. */
  relay (json: Message, details: HubRecord | undefined, id?: string): Message
  item (id: string, item: unknown): Message
  result (id: string, result: unknown): Message
  error (id: string, text: string): Message
  close (error: string | undefined, allowReconnect: boolean): Message
}

/** A connection is in its groups a moment before it has its session, and has no protocol until its handshake. */
export const protocolOf = ({ session }: LiveConnection) => (session as HubSession | undefined)?.protocol

export const toRecord = (value: object): string => `${JSON.stringify(value)}\x1e`

export function protocolError (problem: string): never {
  throw new errors.FST_WS_AUTH_HUB_PROTOCOL(problem)
}

export interface RecordSink {
  /** Gives `false` to stop the reading here. */
  record (value: HubRecord, bytes: number): boolean
  tooLarge (): void
}

/** Cuts a socket's messages into records, which may share a message or span several. */
export abstract class RecordReader {
  protected readonly sink: RecordSink
  protected readonly maxBytes: number
  /** A copy of the record so far, since each piece would keep a whole read alive. */
  protected unfinished: GrowingBuffer | undefined
  readonly #protocol: HubProtocol

  constructor (protocol: HubProtocol, sink: RecordSink, maxBytes: number) {
    this.#protocol = protocol
    this.sink = sink
    this.maxBytes = maxBytes
  }

  /** Gives how many bytes it has used: all, unless the sink stopped it. Throws a protocol error at a bad record. */
  abstract read (data: Buffer): number

  /** Takes a piece of a record of at most `maxSize` bytes. Gives `false` if the sink has stopped the reading. */
  protected take (data: Buffer, start: number, end: number, isLast: boolean, maxSize: number): boolean {
    if (isLast && this.unfinished === undefined) {
      return this.sink.record(this.#protocol.parse(data, start, end, this.maxBytes), end - start)
    }
    const joined = (this.unfinished ??= new GrowingBuffer()).append(data.subarray(start, end), maxSize)
    if (!isLast) return true
    this.unfinished = undefined
    return this.take(joined.bytes, 0, joined.length, true, maxSize)
  }
}

/** Version 2 differs only by stateful reconnect, which negotiate never grants. */
export function readHandshake ({ protocol, version }: HubRecord, offered: Map<string, HubProtocol>): HubProtocol {
  if (typeof protocol !== 'string') protocolError('the first record must be a handshake request')
  const name = protocol.toLowerCase()
  if (!offered.has(name)) protocolError(`this hub speaks only the "${[...offered.keys()].join('" or "')}" protocol`)
  if (version !== 1 && version !== 2) protocolError(`this hub speaks only versions 1 and 2 of the "${name}" protocol`)
  return offered.get(name)!
}

const MAX_ID_LENGTH = 128

const isId = (value: unknown): value is string => isName(value) && value.length <= MAX_ID_LENGTH

export function readId ({ invocationId: id }: HubRecord): string {
  return isId(id) ? id : protocolError(`"invocationId" must be a string of 1 to ${MAX_ID_LENGTH} characters`)
}

/** Types that this hub does not know are ignored, so that a newer client may send them. */
export function isAboutCall ({ type }: HubRecord): boolean {
  if (!Number.isInteger(type)) protocolError('"type" must be a whole number')
  return type as number >= MessageType.Invocation && type as number <= MessageType.CancelInvocation
}

export function readInvocation (record: HubRecord, methods: MethodTable, bytes: number): Invocation {
  const { target, arguments: args } = record
  const wantsStream = record.type === MessageType.StreamInvocation
  // Some clients write null for a field that they leave out.
  const streamIds = record.streamIds ?? NO_STREAMS
  const id = wantsStream || (record.invocationId ?? undefined) !== undefined ? readId(record) : undefined
  if (!isName(target)) protocolError('"target" must be a method\'s name')
  if (!Array.isArray(args)) protocolError('"arguments" must be an array')
  if (streamIds !== NO_STREAMS && !isListOf(streamIds, isId)) protocolError('"streamIds" must be an array of ids')
  return { id, target, method: methods.get(target), args, bytes, streamIds: streamIds as string[], wantsStream }
}

/** SignalR has one text for an error, and clients take an empty one for success. */
export function errorText ({ code, message, fromApp }: Problem): string {
  return fromApp ? message || String(code) : `${code}: ${message}`
}

const SERVICE_RESTART = 1012

/** Where a new connection, perhaps with a new token, may fare better. */
const MAY_RECONNECT: readonly number[] = [
  CloseCode.GoingAway, CloseCode.MessageTooBig, CloseCode.ServerError, SERVICE_RESTART, CloseCode.TryAgainLater,
  CloseCode.Unauthorized, CloseCode.TooManyRequests
]

/** Before the handshake's response, a client reads nothing but that response. */
export function closeMessage (protocol: HubProtocol | undefined, code: number, reason: string): Message {
  const error = reason || `closed with ${code}`
  if (protocol === undefined) return new Message(toRecord({ error }))
  const isQuiet = reason === '' && (code === CloseCode.Normal || code === NO_STATUS)
  return protocol.close(isQuiet ? undefined : error, MAY_RECONNECT.includes(code) || reason === CHECK_THREW)
}
