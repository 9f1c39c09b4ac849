// SignalR's JSON encoding: each record is an object, and ends with the byte 0x1E.
import type { HubJson } from '../../types/hub.js'
import { Message } from '../core/wire/message.js'
import { isRecord } from '../support/expect.js'
import { BadValue, parseJson } from '../support/json.js'
import { invocationRecord, readEvent, toJson } from './events.js'
import {
  type HubProtocol, type HubRecord, MessageType, protocolError, RecordReader, type RecordSink, toRecord
} from './protocol.js'

type Reviver = NonNullable<HubJson['reviver']>
type Holder = Record<string | symbol, unknown>
type Source = Parameters<Reviver>[2]

const SEPARATOR = 0x1e

/** Marks a record with a value that the reviver threw at. No client can write this key. */
export const kRejected = Symbol('rejected')

function withId (record: string, id: string | undefined): string {
  return id === undefined ? record : `{"invocationId":${JSON.stringify(id)},${record.slice(1)}`
}

function answer (type: number, id: string, rest: string): Message {
  return new Message(`{"type":${type},"invocationId":${JSON.stringify(id)}${rest}}\x1e`)
}

export class JsonProtocol implements HubProtocol {
  readonly accepted = new Message(toRecord({}))
  readonly ping = new Message(toRecord({ type: MessageType.Ping }))
  readonly #replacer: HubJson['replacer']
  readonly #reviver: HubJson['reviver']
  readonly #maxDepth: number

  constructor ({ replacer, reviver }: HubJson, maxDepth: number) {
    this.#replacer = replacer
    this.#reviver = reviver
    this.#maxDepth = maxDepth
  }

  newReader (sink: RecordSink, maxBytes: number): RecordReader {
    return new SeparatorReader(this, sink, maxBytes)
  }

  parse (bytes: Buffer, start: number, end: number): HubRecord {
    let value: unknown
    try {
      value = parseJson(bytes, start, end, this.#maxDepth)
    } catch (error) {
      if (error instanceof BadValue) protocolError(error.message)
      throw error
    }
    if (!isRecord(value)) protocolError('a record is not a JSON object')
    return this.#reviver === undefined ? value : revive(bytes.toString('utf8', start, end), this.#reviver)
  }

  invocation (target: string, args: unknown[], id?: string): Message {
    return new Message(withId(invocationRecord(target, args, this.#replacer), id))
  }

  relay (json: Message, details: HubRecord | undefined, id?: string): Message {
    // A worker does not know the hub's replacer.
    if (this.#replacer && details?.replaced !== true) return this.invocation(...readEvent(json, details), id)
    return id === undefined ? json : new Message(withId(String(json.data), id))
  }

  item (id: string, item: unknown): Message {
    return answer(MessageType.StreamItem, id, `,"item":${toJson(item, this.#replacer)}`)
  }

  result (id: string, result: unknown): Message {
    const json: string | undefined = result === undefined ? undefined : JSON.stringify(result, this.#replacer)
    return answer(MessageType.Completion, id, json === undefined ? '' : `,"result":${json}`)
  }

  error (id: string, text: string): Message {
    return answer(MessageType.Completion, id, `,"error":${JSON.stringify(text)}`)
  }

  close (error: string | undefined, allowReconnect: boolean): Message {
    return new Message(toRecord({ type: MessageType.Close, error, allowReconnect }))
  }
}

class SeparatorReader extends RecordReader {
  read (data: Buffer): number {
    for (let start = 0; start < data.length;) {
      const separator = data.indexOf(SEPARATOR, start)
      const end = separator < 0 ? data.length : separator
      if ((this.unfinished?.length ?? 0) + end - start > this.maxBytes) {
        this.sink.tooLarge()
        break
      }
      if (!this.take(data, start, end, separator >= 0, this.maxBytes)) return end + 1
      start = end + 1
    }
    return data.length
  }
}

/**
 * Parses a record that is known to be sound, and gives each of the app's values to the reviver as JSON.parse would.
 * JSON.parse itself would show it the protocol's fields too.
 */
function revive (text: string, reviver: Reviver): Holder {
  // Newer versions of Node give each number's digits, which is the only way to read 64 bits.
  const sources = new Map<object, Map<string, Source>>()
  const record = JSON.parse(text, function (this: Holder, key, value, source?: Source) {
    if (source !== undefined) sources.set(this, (sources.get(this) ?? new Map()).set(key, source))
    return value
  })

  function walk (holder: Holder, key: string, source: Source): unknown {
    const value = holder[key] as Holder | null
    if (typeof value === 'object' && value !== null) {
      for (const name of Object.keys(value)) {
        value[name] = walk(value, name, sources.get(value)?.get(name))
        if (value[name] === undefined) delete value[name]
      }
    }
    return reviver.call(holder, key, value, source)
  }
  function reviveAt (holder: Holder, key: string): void {
    holder[key] = walk({ '': holder[key] }, '', sources.get(holder)?.get(key))
  }

  try {
    const { arguments: args } = record
    for (const position of Array.isArray(args) ? Object.keys(args) : []) reviveAt(args, position)
    for (const field of ['item', 'result']) if (field in record) reviveAt(record, field)
  } catch {
    record[kRejected] = true
  }
  return record
}
