import type { Decoder, Encoder } from '@msgpack/msgpack'
import { Message } from '../../core/wire/message.js'
import { errors } from '../../support/errors.js'
import { readEvent } from '../events.js'
import { MessageType, toRecord } from '../messages.js'
import type { HubProtocol } from '../protocol.js'
import { type HubRecord, protocolError, type RecordSink } from '../records.js'
import { copyAsSent } from '../values.js'
import { LengthReader, withLength } from './framing.js'
import { checkShape, NOT_VALID, tidy, toKey } from './screen.js'

interface Library {
  readonly Encoder: typeof Encoder
  readonly Decoder: typeof Decoder
}

const Outcome = { Error: 1, Void: 2, Result: 3 } as const
const NO_HEADERS = {}

/** An encoder keeps the largest buffer that it has needed, so one that wrote more than this is replaced. */
const MAX_KEPT_BYTES = 64 * 1024

/** MessagePack writes an object in one byte. A record may hold only as many as JSON could, for the memory that they take. */
const JSON_BYTES_PER_OBJECT = 3
const FEW_OBJECTS = 1000

/** The encoder would write a whole number past 32 bits as a float, and cut a BigInt past 64 without a word. */
function toWire (value: unknown): unknown {
  if (Number.isSafeInteger(value) && (value as number >= 2 ** 32 || value as number < -(2 ** 31))) return BigInt(value as number)
  return typeof value === 'bigint' && (value >= 2n ** 64n || value < -(2n ** 63n)) ? String(value) : value
}

/** Gives a record's fields the names that they have in JSON. */
function nameFields (fields: unknown[]): HubRecord {
  const [type, , invocationId, fourth, fifth, streamIds] = fields
  if (type === MessageType.StreamItem) return { type, invocationId, item: fourth }
  if (type !== MessageType.Completion) return { type, invocationId, target: fourth, arguments: fifth, streamIds }
  if (fourth === Outcome.Void) return { type, invocationId }
  if (fourth === Outcome.Result && fields.length > 4) return { type, invocationId, result: fifth }
  return fourth === Outcome.Error && typeof fifth === 'string' ? { type, invocationId, error: fifth } : protocolError('a completion has an error text, no result, or a result')
}

/** SignalR's MessagePack protocol: each record is an array, behind its length. */
export class MessagePackProtocol implements HubProtocol {
  /** The handshake is JSON in either protocol. */
  readonly accepted = new Message(Buffer.from(toRecord({})))
  readonly ping: Message
  readonly #library: Library
  readonly #maxDepth: number
  readonly #decoder: Decoder
  #encoder: Encoder | undefined

  /** `option` names the option that asked for it. */
  static async load (maxDepth: number, option: string): Promise<MessagePackProtocol> {
    const library = await import('@msgpack/msgpack').catch((cause: unknown) => {
      throw new errors.FST_WS_AUTH_INVALID_OPTION(`option "${option}" needs a package that could not be loaded; run npm install @msgpack/msgpack`, { cause })
    })
    return new MessagePackProtocol(library, maxDepth)
  }

  constructor (library: Library, maxDepth: number) {
    this.#library = library
    this.#maxDepth = maxDepth
    this.#decoder = new library.Decoder({ useBigInt64: true, mapKeyConverter: toKey })
    this.ping = this.#write([MessageType.Ping])
  }

  newReader (sink: RecordSink, maxBytes: number): LengthReader {
    const maxObjects = Math.max(Math.ceil(maxBytes / JSON_BYTES_PER_OBJECT), FEW_OBJECTS)
    return new LengthReader(sink, maxBytes, (record) => this.#parse(record, maxObjects))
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
    return this.#write([MessageType.Completion, NO_HEADERS, id, ...value === undefined ? [Outcome.Void] : [Outcome.Result, value]])
  }

  error (id: string, text: string): Message {
    return this.#write([MessageType.Completion, NO_HEADERS, id, Outcome.Error, text])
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

  #parse (record: Buffer, maxObjects: number): HubRecord {
    checkShape(record, this.#maxDepth, maxObjects)
    let value: unknown
    try {
      value = this.#decoder.decode(record)
    } catch (error) {
      if (error instanceof errors.FST_WS_AUTH_HUB_PROTOCOL) throw error
      // The shape is sound, which leaves a timestamp's size and the key __proto__.
      protocolError(`${NOT_VALID}, or has a __proto__ key`)
    }
    if (!Array.isArray(value)) protocolError('a record is not a MessagePack array')
    return nameFields(tidy(value) as unknown[])
  }
}
