/**
 * The first character, or byte, of an envelope. Alone in a text message, it says that the next message is the
 * application's, whatever it starts with. No JSON, protobuf message or common file format starts with it.
 */
export const ENVELOPE_MARK = '\x17'
export const ENVELOPE_BYTE = 0x17

/** A header ends with a line feed, which JSON never holds unescaped. */
export const HEADER_END = '\n'
export const HEADER_END_BYTE = 0x0a

/** What an envelope says of its payload. The names are short, since each message carries them. */
export interface EnvelopeHeader {
  /** The channel. Without one, the payload is an ordinary message of the application's. */
  c?: string
  /** The payload is JSON, and stands for the value that it describes. */
  j?: 1
  /** The payload is an update of the channel's members. */
  m?: 1
  /** The payload is an item of the stream with this id. */
  s?: number
  /** With `s`: the client is to say when the application has taken the item. */
  a?: 1
  /** The tag, which moves the client's position on. */
  p?: string
}

export const envelopeHead = (header: EnvelopeHeader): string => ENVELOPE_MARK + JSON.stringify(header) + HEADER_END
