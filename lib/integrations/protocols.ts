import type { Protocol } from '../../types/options.js'
import { kRepeatsRequests } from '../core/connections/connection.js'
import { kPrecedesToken, kShortestRefusal, type PrecedesToken } from '../first-message/quirks.js'
import { CloseCode } from '../protocol/close-codes.js'
import { unwrapToken } from '../protocol/messages.js'
import { isRecord } from '../support/expect.js'

function tokenAmong (fields: unknown): string | undefined {
  if (!isRecord(fields)) return undefined
  const headers = Object.keys(fields).filter((name) => name.toLowerCase() === 'authorization')
  for (const name of ['token', ...headers]) {
    const value = fields[name]
    const token = typeof value === 'string' ? unwrapToken(value) : ''
    if (token !== '') return token
  }
  return undefined
}

function fieldsOf (data: Buffer, isBinary: boolean | undefined): Record<string, unknown> {
  try {
    const message: unknown = isBinary ? undefined : JSON.parse(data.toString())
    return isRecord(message) ? message : {}
  } catch {
    return {}
  }
}

/** For a first message in JSON whose `kindField` is `kind`, and whose `paramsField` holds the `connectionParams`. */
function fromConnectionParams (kindField: string, kind: string, paramsField: string): Protocol['tokenFrom'] {
  return (firstMessage, isBinary) => {
    const message = fieldsOf(firstMessage, isBinary)
    const params = message[kindField] === kind ? message[paramsField] : undefined
    return isRecord(params) ? tokenAmong(params) ?? tokenAmong(params.headers) : undefined
  }
}

const translating = (codes: Readonly<Record<number, number>>): Protocol['closeCode'] => (code) => codes[code] ?? code

/** The protocol allows these at any time, and nothing else ahead of `connection_init`. */
const isGraphqlPingOrPong: PrecedesToken = ({ data, isBinary }) => {
  const { type } = fieldsOf(data, isBinary)
  return type === 'ping' || type === 'pong'
}

/** For mercurius and graphql-ws. The token may be in `connectionParams`. */
export const graphqlWs: Readonly<Protocol> = Object.freeze({
  tokenFrom: fromConnectionParams('type', 'connection_init', 'payload'),
  [kPrecedesToken]: isGraphqlPingOrPong,
  [kRepeatsRequests]: true,
  // Its client takes these three as final. It tries again after 4403 and 1013.
  closeCode: translating({
    [CloseCode.Unauthorized]: CloseCode.Forbidden,
    [CloseCode.TooManyRequests]: CloseCode.TryAgainLater,
    [CloseCode.ServerError]: CloseCode.TryAgainLater
  })
})

/** tRPC's keep-alive starts when the socket opens. Only a client that says so in its URL sends `connectionParams`. */
const isTrpcPingAheadOfParams: PrecedesToken = ({ data, isBinary }, { url }) => {
  return !isBinary && data.toString() === 'PING' && /[?&]connectionParams=1(&|$)/.test(url)
}

/** For tRPC's Fastify adapter. The token may be in `connectionParams`. Its client comes back after any close code. */
export const trpc: Readonly<Protocol> = Object.freeze({
  tokenFrom: fromConnectionParams('method', 'connectionParams', 'data'),
  [kPrecedesToken]: isTrpcPingAheadOfParams,
  // Its client backs off only if the socket did not open. A refused one would reconnect as fast as the network allows.
  [kShortestRefusal]: 500
})

/** For y-websocket. The token travels with the upgrade. */
export const yjs: Readonly<Protocol> = Object.freeze({
  // Its client takes 44xx as final, and 45xx as the same cause with "try again".
  closeCode: translating({ [CloseCode.Unauthorized]: 4501, [CloseCode.TooManyRequests]: 4529 })
})

/** Hocuspocus's message type for authentication, and its subtype for a token. */
const AUTH_WITH_TOKEN = Buffer.from([2, 0])

/** Four bytes of a length reach 256 MiB, which no first message does. */
const MAX_LENGTH_BYTES = 4

/** Where lib0's string at `at` lies. It starts with its length: seven bits a byte, the lowest first. */
function stringAt (bytes: Uint8Array, at: number): { start: number, end: number } | undefined {
  let length = 0
  for (const [nth, byte] of bytes.subarray(at, at + MAX_LENGTH_BYTES).entries()) {
    length |= (byte & 0x7f) << (7 * nth)
    const start = at + nth + 1
    if (byte < 0x80) return start + length <= bytes.length ? { start, end: start + length } : undefined
  }
  return undefined
}

/** The provider sends edits, awareness and stateless messages as they happen, even while it waits for its token. */
const isDocumentMessage: PrecedesToken = ({ data, isBinary }) => {
  const name = isBinary ? stringAt(data, 0) : undefined
  return name !== undefined && name.end < data.length && data[name.end] !== AUTH_WITH_TOKEN[0]
}

/** For Hocuspocus. The token may be the provider's `token`. Its client comes back after any close code. */
export const hocuspocus: Readonly<Protocol> = Object.freeze({
  tokenFrom (firstMessage: Buffer, isBinary?: boolean) {
    const name = isBinary === false ? undefined : stringAt(firstMessage, 0)
    if (name === undefined) return undefined
    const tokenAt = name.end + AUTH_WITH_TOKEN.length
    if (!AUTH_WITH_TOKEN.equals(firstMessage.subarray(name.end, tokenAt))) return undefined
    const token = stringAt(firstMessage, tokenAt)
    return (token && Buffer.from(firstMessage.subarray(token.start, token.end)).toString()) || undefined
  },
  [kPrecedesToken]: isDocumentMessage
})
