// What the application sends, the envelopes in which messages arrive, and the client's position among them.
import type { Message } from '../../types/client.js'
import { ENVELOPE_BYTE, ENVELOPE_MARK, type EnvelopeHeader, HEADER_END, HEADER_END_BYTE } from '../protocol/envelope.js'
import { expectArgument } from './errors.js'

export type Payload = string | ArrayBufferView | Blob

export const encode = (data: unknown): Payload => {
  if (typeof data === 'string' || ArrayBuffer.isView(data)) return data
  // By tag, because instanceof fails for a value from a frame or from a test runner's sandbox.
  const tag = (data as { [Symbol.toStringTag]?: string } | null)?.[Symbol.toStringTag]
  if (tag === 'Blob' || tag === 'File') return data as Blob
  if (tag?.endsWith('ArrayBuffer')) return new Uint8Array(data as ArrayBuffer)
  let json, cause
  try {
    json = JSON.stringify(data)
  } catch (error) {
    cause = error
  }
  expectArgument(json, 'text, bytes or a JSON value', cause)
  return json
}

/** The caller is free to reuse its buffer once `send()` has returned. */
export const snapshot = (payload: Payload): Payload => ArrayBuffer.isView(payload)
  ? new Uint8Array(payload.buffer, payload.byteOffset, payload.byteLength).slice()
  : payload

export const hasMark = (data: Message): boolean => data[0] === ENVELOPE_MARK || data[0] === ENVELOPE_BYTE

/** Gives the header and the value that was sent. Throws if it cannot be read. */
export const openEnvelope = (data: Message): [EnvelopeHeader, unknown] => {
  const isText = typeof data === 'string'
  const end = isText ? data.indexOf(HEADER_END) : data.indexOf(HEADER_END_BYTE)
  const header: EnvelopeHeader = JSON.parse(isText ? data.slice(1, end) : new TextDecoder().decode(data.slice(1, end)))
  const payload = data.slice(end + 1)
  return [header, header.j ? JSON.parse(payload as string) : payload]
}

/** A place in one stream of messages: the server's last checkpoint, and the tag of the last message since. */
export type Position = [checkpoint?: string, tag?: string]

export const moveTo = (position: Position, tag: string | undefined) => {
  if (tag && position[0]) position[1] = tag
}

/** With no checkpoint, there is nothing to resume from. */
export const startAt = (position: Position, checkpoint?: string) => {
  position.splice(0, 2, checkpoint)
}

export const formatPosition = (position: Position) => position.join(' ') || undefined
