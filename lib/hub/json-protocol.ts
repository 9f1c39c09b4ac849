import type { HubJson } from '../../types/hub.js'
import { Message } from '../core/wire/message.js'
import { invocationRecord, readEvent, toJson } from './events.js'
import { MessageType, toRecord } from './messages.js'
import type { HubProtocol } from './protocol.js'
import { type HubRecord, RecordReader, type RecordSink } from './records.js'

const withId = (record: string, id: string | undefined): string => id === undefined ? record : `{"invocationId":${JSON.stringify(id)},${record.slice(1)}`

const answer = (type: number, id: string, rest: string): Message => new Message(`{"type":${type},"invocationId":${JSON.stringify(id)}${rest}}\x1e`)

/** SignalR's JSON protocol: each record is an object, and ends with the byte 0x1E. */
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
    return new RecordReader(sink, maxBytes, this.#maxDepth, this.#reviver)
  }

  invocation (target: string, args: unknown[], id?: string): Message {
    return new Message(withId(invocationRecord(target, args, this.#replacer), id))
  }

  relay (json: Message, details: HubRecord | undefined, id?: string): Message {
    // A worker does not know the hub's replacer.
    if (this.#replacer !== undefined && details?.replaced !== true) return this.invocation(...readEvent(json, details), id)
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
