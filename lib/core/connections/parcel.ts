import { ENVELOPE_BYTE, ENVELOPE_MARK, envelopeHead, type EnvelopeHeader } from '../../protocol/envelope.js'
import { bytesOf, Message } from '../wire/message.js'

/** Goes ahead of a message of the app's that could be taken for an envelope. */
export const ESCAPE = new Message(ENVELOPE_MARK)

/** `data` is anything that `socket.send` takes. An empty fragment, or a Blob, may yet turn out to start with the mark. */
export function needsEscape (data: unknown): boolean {
  if (typeof data === 'string') return data === '' || data.charCodeAt(0) === ENVELOPE_BYTE
  if (typeof data === 'number') return false
  if (!data || data instanceof Blob) return true
  // This throws for what ws would throw for, and so no escape is left without its message.
  const bytes = bytesOf(data) ?? Buffer.from(data as number[])
  return bytes.length === 0 || bytes[0] === ENVELOPE_BYTE
}

/** One delivery in its two forms: as the app gave it, and in an envelope. Each is framed once, for all who get it. */
export class Parcel {
  readonly plain: Message
  readonly header: EnvelopeHeader
  #envelope: Message | undefined

  constructor (plain: Message, header: EnvelopeHeader) {
    this.plain = plain
    this.header = header
  }

  get envelope (): Message {
    if (this.#envelope !== undefined) return this.#envelope
    const head = envelopeHead(this.header)
    const { data } = this.plain
    return (this.#envelope = new Message(typeof data === 'string' ? head + data : Buffer.concat([Buffer.from(head), data])))
  }
}
