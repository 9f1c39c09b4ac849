import type { MethodTable } from '../calls/methods.js'
import { type Invocation, NO_STREAMS } from '../calls/peer.js'
import { Message } from '../core/wire/message.js'
import { CHECK_THREW, CloseCode, NO_STATUS } from '../protocol/close-codes.js'
import { isListOf, isName } from '../support/expect.js'
import type { HubProtocol } from './protocol.js'
import { type HubRecord, protocolError } from './records.js'

export const MessageType = {
  Invocation: 1,
  StreamItem: 2,
  Completion: 3,
  StreamInvocation: 4,
  CancelInvocation: 5,
  Ping: 6,
  Close: 7
} as const

const MAX_ID_LENGTH = 128

const SERVICE_RESTART = 1012

/** Where a new connection, perhaps with a new token, may fare better. */
const MAY_RECONNECT: readonly number[] = [
  CloseCode.GoingAway, CloseCode.MessageTooBig, CloseCode.ServerError, SERVICE_RESTART, CloseCode.TryAgainLater, CloseCode.Unauthorized, CloseCode.TooManyRequests
]

export const toRecord = (value: object): string => `${JSON.stringify(value)}\x1e`

const isId = (value: unknown): value is string => isName(value) && value.length <= MAX_ID_LENGTH

export function readId ({ invocationId }: HubRecord): string {
  return isId(invocationId) ? invocationId : protocolError(`"invocationId" must be a string of 1 to ${MAX_ID_LENGTH} characters`)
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
  return { id, target, method: methods.get(target), args, bytes, streamIds: streamIds as readonly string[], wantsStream }
}

/** Before the handshake's response, a client reads nothing but that response. */
export function closeMessage (protocol: HubProtocol | undefined, code: number, reason: string): Message {
  const error = reason || `closed with ${code}`
  if (protocol === undefined) return new Message(toRecord({ error }))
  const isQuiet = reason === '' && (code === CloseCode.Normal || code === NO_STATUS)
  return protocol.close(isQuiet ? undefined : error, MAY_RECONNECT.includes(code) || reason === CHECK_THREW)
}
