import { ENVELOPE_BYTE, ENVELOPE_MARK, envelopeHead, type EnvelopeHeader } from '../../protocol/envelope.js'
import { bytesOf, Message } from '../wire/message.js'

/** Goes ahead of a message of the app's that could be taken for an envelope. */
export const ESCAPE = new Message(ENVELOPE_MARK)

/** `data` is anything that `socket.send` takes. An empty fragment or a Blob may yet start with the mark. */
export function needsEscape (data: unknown): boolean {
  if (typeof data === 'string') return data === '' || data.charCodeAt(0) === ENVELOPE_BYTE
  if (typeof data === 'number') return false
  if (!data || data instanceof Blob) return true
  // This throws for what ws would throw for, and so no escape is left without its message.
  const bytes = bytesOf(data) ?? Buffer.from(data as number[])
  return bytes.length === 0 || bytes[0] === ENVELOPE_BYTE
}

export function enveloped (header: EnvelopeHeader, data: string | Uint8Array): Message {
  const head = envelopeHead(header)
  return new Message(typeof data === 'string' ? head + data : Buffer.concat([Buffer.from(head), data]))
}

/** A message with a header. It is framed on first use, once for all who get it. */
export class Envelope {
  readonly header: EnvelopeHeader
  readonly #content: Message
  #message: Message | undefined

  constructor (content: Message, header: EnvelopeHeader) {
    this.#content = content
    this.header = header
  }

  get message (): Message {
    return (this.#message ??= enveloped(this.header, this.#content.data))
  }
}
