import type { Message } from '../core/wire/message.js'
import type { HubRecord, Reader, RecordSink } from './records.js'

/** One of SignalR's encodings, as one hub speaks it. Whatever writes a value throws if it cannot be encoded. */
export interface HubProtocol {
  readonly accepted: Message
  readonly ping: Message
  newReader (sink: RecordSink, maxBytes: number): Reader
  /** With an id, it asks for a result. */
  invocation (target: string, args: unknown[], id?: string): Message
  /** The same for an event from any node, which travels as JSON with `details` beside it. */
  relay (json: Message, details: HubRecord | undefined, id?: string): Message
  item (id: string, item: unknown): Message
  result (id: string, result: unknown): Message
  error (id: string, text: string): Message
  close (error: string | undefined, allowReconnect: boolean): Message
}
