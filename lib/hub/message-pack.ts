// SignalR's MessagePack encoding: each record is an array, behind its length.
import type { Decoder, Encoder } from '@msgpack/msgpack'
import { OBJECTS_PER_BUFFER } from '../calls/flow.js'
import { Message } from '../core/wire/message.js'
import { errors } from '../support/errors.js'
import { hasPoisonedKey } from '../support/json.js'
import { copyAsSent, readEvent } from './events.js'
import {
  type HubProtocol, type HubRecord, MessageType, protocolError, RecordReader, type RecordSink, toRecord
} from './protocol.js'

type Library = { readonly Encoder: typeof Encoder, readonly Decoder: typeof Decoder }

const ResultKind = { Error: 1, Void: 2, Value: 3 } as const
const NO_HEADERS = {}
const NOT_VALID = 'a record is not valid MessagePack'
const TOO_MANY_OBJECTS = 'MessagePack with too many arrays, maps, dates and binary values for maxPayload'

/** An encoder keeps the largest buffer that it has needed, so one that wrote more than this is replaced. */
const MAX_KEPT_BYTES = 64 * 1024

/** MessagePack writes an object in one byte. To bound their memory, a record may hold only as many as JSON could. */
const JSON_BYTES_PER_OBJECT = 3
const FEW_OBJECTS = 1000

/** `option` names the option that asked for it. */
export async function loadMessagePack (maxDepth: number, option: string): Promise<MessagePackProtocol> {
  const library = await import('@msgpack/msgpack').catch((cause: unknown) => {
    const problem = `option "${option}" needs a package that could not be loaded; run npm install @msgpack/msgpack`
    throw new errors.FST_WS_AUTH_INVALID_OPTION(problem, { cause })
  })
  return new MessagePackProtocol(library, maxDepth)
}

export class MessagePackProtocol implements HubProtocol {
  /** The handshake is JSON in either protocol. */
  readonly accepted = new Message(Buffer.from(toRecord({})))
  readonly ping: Message
  readonly #library: Library
  readonly #maxDepth: number
  readonly #decoder: Decoder
  #encoder: Encoder | undefined

  constructor (library: Library, maxDepth: number) {
    this.#library = library
    this.#maxDepth = maxDepth
    this.#decoder = new library.Decoder({ useBigInt64: true, mapKeyConverter: toKey })
    this.ping = this.#write([MessageType.Ping])
  }

  newReader (sink: RecordSink, maxBytes: number): RecordReader {
    return new LengthReader(this, sink, maxBytes)
  }

  parse (bytes: Buffer, start: number, end: number, maxBytes: number): HubRecord {
    const record = bytes.subarray(start, end)
    checkShape(record, this.#maxDepth, Math.max(Math.ceil(maxBytes / JSON_BYTES_PER_OBJECT), FEW_OBJECTS))
    let value: unknown
    try {
      value = this.#decoder.decode(record)
    } catch (error) {
      if (error instanceof errors.FST_WS_AUTH_HUB_PROTOCOL) throw error
      // The shape is sound, which leaves a timestamp's size and the key __proto__.
      protocolError(`${NOT_VALID}, or has a __proto__ key`)
    }
    if (!Array.isArray(value)) protocolError('a record is not a MessagePack array')
    return nameFields(forApp(value) as unknown[])
  }

  invocation (target: string, args: unknown[], id?: string): Message {
    return this.#write([MessageType.Invocation, NO_HEADERS, id ?? null, target, copyAsSent(args, toWire), []])
  }

  relay (json: Message, details: HubRecord | undefined, id?: string): Message {
    return this.invocation(...readEvent(json, details), id)
  }

  item (id: string, item: unknown): Message {
    return this.#write([MessageType.StreamItem, NO_HEADERS, id, copyAsSent(item, toWire)])
  }

  result (id: string, result: unknown): Message {
    const value = copyAsSent(result, toWire)
    if (value === undefined) return this.#write([MessageType.Completion, NO_HEADERS, id, ResultKind.Void])
    return this.#write([MessageType.Completion, NO_HEADERS, id, ResultKind.Value, value])
  }

  error (id: string, text: string): Message {
    return this.#write([MessageType.Completion, NO_HEADERS, id, ResultKind.Error, text])
  }

  close (error: string | undefined, allowReconnect: boolean): Message {
    return this.#write([MessageType.Close, error ?? null, allowReconnect])
  }

  #write (fields: unknown[]): Message {
    this.#encoder ??= new this.#library.Encoder({ useBigInt64: true, maxDepth: Infinity })
    const record = this.#encoder.encodeSharedRef(fields)
    if (record.length > MAX_KEPT_BYTES) this.#encoder = undefined
    return new Message(withLength(record))
  }
}

/** The encoder would write a whole number past 32 bits as a float, and cut a BigInt past 64 without a word. */
function toWire (value: unknown): unknown {
  if (typeof value === 'bigint') return value >= 2n ** 64n || value < -(2n ** 63n) ? String(value) : value
  const isWide = typeof value === 'number' && (value >= 2 ** 32 || value < -(2 ** 31))
  return isWide && Number.isSafeInteger(value) ? BigInt(value) : value
}

/** Gives a record's fields the names that they have in JSON. */
function nameFields (fields: unknown[]): HubRecord {
  const [type, , invocationId, fourth, fifth, streamIds] = fields
  if (type === MessageType.StreamItem) return { type, invocationId, item: fourth }
  if (type !== MessageType.Completion) return { type, invocationId, target: fourth, arguments: fifth, streamIds }
  if (fourth === ResultKind.Void) return { type, invocationId }
  if (fourth === ResultKind.Value && fields.length > 4) return { type, invocationId, result: fifth }
  if (fourth === ResultKind.Error && typeof fifth === 'string') return { type, invocationId, error: fifth }
  protocolError('a completion has an error text, no result, or a result')
}

/** A length has seven bits to a byte, low bits first. This bit is set on all its bytes but the last. */
const MORE = 0x80
const MAX_PREFIX_BYTES = 5

export function withLength (record: Uint8Array): Buffer {
  const prefix: number[] = []
  let rest = record.length
  for (; rest >= MORE; rest >>>= 7) prefix.push(rest % MORE + MORE)
  prefix.push(rest)
  const framed = Buffer.allocUnsafe(prefix.length + record.length)
  framed.set(prefix)
  framed.set(record, prefix.length)
  return framed
}

class LengthReader extends RecordReader {
  #length = 0
  #prefixBytes = 0
  /** The bytes that the record still lacks. It is 0 while its length is being read. */
  #missing = 0

  read (data: Buffer): number {
    for (let at = 0; at < data.length;) {
      if (this.#missing > 0) {
        const start = at
        at = Math.min(start + this.#missing, data.length)
        this.#missing -= at - start
        if (!this.take(data, start, at, this.#missing === 0, this.#length)) return at
      } else if (!this.#takePrefix(data[at++]!)) {
        this.sink.tooLarge()
        break
      }
    }
    return data.length
  }

  /** Gives `false` as soon as the length promises more than the limit. */
  #takePrefix (byte: number): boolean {
    if (this.#prefixBytes === 0) this.#length = 0
    this.#length += byte % MORE * MORE ** this.#prefixBytes++
    if (this.#length > this.maxBytes) return false
    if (byte < MORE) {
      if (this.#length === 0) protocolError('a record is empty')
      this.#missing = this.#length
      this.#prefixBytes = 0
    }
    if (this.#prefixBytes === MAX_PREFIX_BYTES) protocolError(`a length takes more than ${MAX_PREFIX_BYTES} bytes`)
    return true
  }
}

const TIMESTAMP = 0xff

type Kind = 'bytes' | 'extension' | 'array' | 'map'

/** What follows a head byte from 0xC0 on: a count in `countBytes` bytes, or else the fixed `count`. */
const HEADS: Readonly<Record<number, readonly [kind: Kind, countBytes: number, count?: number]>> = {
  0xc0: ['bytes', 0, 0],
  0xc2: ['bytes', 0, 0],
  0xc3: ['bytes', 0, 0],
  ...run(0xc4, [1, 2, 4], (size) => ['bytes', size]), // bin
  ...run(0xc7, [1, 2, 4], (size) => ['extension', size]),
  ...run(0xca, [4, 8, 1, 2, 4, 8, 1, 2, 4, 8], (size) => ['bytes', 0, size]), // float, uint, int
  ...run(0xd4, [1, 2, 4, 8, 16], (size) => ['extension', 0, size]),
  ...run(0xd9, [1, 2, 4], (size) => ['bytes', size]), // str
  ...run(0xdc, [2, 4], (size) => ['array', size]),
  ...run(0xde, [2, 4], (size) => ['map', size])
}

function run (first: number, sizes: number[], describe: (size: number) => typeof HEADS[number]): typeof HEADS {
  return Object.fromEntries(sizes.map((size, nth) => [first + nth, describe(size)]))
}

/**
 * Throws unless `bytes` is one whole value within the limits, whose only extension is the timestamp. It builds nothing.
 * The decoder cannot do this: it has no limit on depth, and makes an array as long as its header says.
 */
function checkShape (bytes: Buffer, maxDepth: number, maxObjects: number): void {
  let at = 0
  let objects = 0
  function skip (depth: number): void {
    const head = bytes[at++] ?? protocolError(NOT_VALID)
    if (head < 0x80 || head >= 0xe0) return
    let kind: Kind = head < 0x90 ? 'map' : head < 0xa0 ? 'array' : 'bytes'
    let count = head & (head < 0xa0 ? 0x0f : 0x1f)
    if (head >= 0xc0) {
      const [headKind, countBytes, fixed] = HEADS[head] ?? protocolError(NOT_VALID)
      if (at + countBytes > bytes.length) protocolError(NOT_VALID)
      kind = headKind
      count = fixed ?? bytes.readUIntBE(at, countBytes)
      at += countBytes
    }
    const isForeign = kind === 'extension' && bytes[at++] !== TIMESTAMP
    if (isForeign) protocolError('MessagePack with an extension other than the timestamp')
    if (kind !== 'bytes') objects++
    else if (head >= 0xc4 && head <= 0xc6) objects += OBJECTS_PER_BUFFER
    if (objects > maxObjects) protocolError(TOO_MANY_OBJECTS)
    if (kind === 'bytes' || kind === 'extension') {
      at += count
      return
    }
    if (depth === maxDepth) protocolError(`MessagePack nested deeper than ${maxDepth} levels`)
    // Each value takes a byte or more, so a false count fails at the record's end.
    for (let left = kind === 'map' ? 2 * count : count; left > 0; left--) skip(depth + 1)
  }
  skip(0)
  if (at !== bytes.length) protocolError(NOT_VALID)
}

const KEY_TYPES = new Set(['string', 'number', 'bigint', 'boolean'])

/** .NET keeps the type of a dictionary's keys. Other types stay out: as text, `['__proto__']` would be that key. */
function toKey (key: unknown): string {
  if (KEY_TYPES.has(typeof key)) return String(key)
  protocolError('a MessagePack map has a key that is not text, a number or a boolean')
}

/** Makes a decoded value fit for the app, in place where it can. */
function forApp (value: unknown): unknown {
  // Clients write any number past 32 bits, such as Date.now(), in 64.
  if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : value
  if (typeof value !== 'object' || value === null) return value
  // A view would keep the whole message alive.
  if (value instanceof Uint8Array) return Buffer.from(value)
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? protocolError('a timestamp is out of range') : value
  if (Array.isArray(value)) {
    for (let position = 0; position < value.length; position++) value[position] = forApp(value[position])
    return value
  }
  if (hasPoisonedKey(value)) protocolError('MessagePack with a __proto__ or constructor.prototype key')
  const fields = value as Record<string, unknown>
  for (const key of Object.keys(fields)) fields[key] = forApp(fields[key])
  return value
}
