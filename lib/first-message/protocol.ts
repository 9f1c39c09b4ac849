import type { FastifyRequest } from 'fastify'
import type { Protocol } from '../../types/options.js'
import { errors } from '../support/errors.js'
import { expectFunctionIfGiven, expectKeys, isName } from '../support/expect.js'
import type { RawMessage } from './early-socket.js'
import { noteHint } from '../core/handshake/hints.js'

const MEMBERS = ['tokenFrom', 'closeCode'] as const

/** The time from a socket's opening before which it is not told of a refusal. It slows a client that comes back at once. */
export const kShortestRefusal = Symbol.for('fastify-ws-auth.shortestRefusal')

export const shortestRefusal = (protocol: Protocol): number => (Reflect.get(protocol, kShortestRefusal) as number | undefined) ?? 0

/** Knows the messages that a library's client may send while it still waits for its token. They are held, not judged. */
export const kPrecedesToken = Symbol.for('fastify-ws-auth.precedesToken')

export type PrecedesToken = (message: RawMessage, request: FastifyRequest) => boolean

export function precedesToken (message: RawMessage, protocol: Protocol, request: FastifyRequest): boolean {
  return (Reflect.get(protocol, kPrecedesToken) as PrecedesToken | undefined)?.(message, request) ?? false
}

export function readProtocol (protocol: Protocol | undefined, option: string): Protocol | undefined {
  if (protocol === undefined) return undefined
  expectKeys(protocol, option, MEMBERS)
  for (const name of MEMBERS) expectFunctionIfGiven(protocol[name], `${option}.${name}`)
  return protocol
}

/** The token that the route's protocol finds in a socket's first message, if any. */
export async function tokenInFirst ({ data, isBinary }: RawMessage, protocol: Protocol, request: FastifyRequest): Promise<string | undefined> {
  let token: unknown
  try {
    // A copy, since the handler is to get the message as it came.
    token = await protocol.tokenFrom?.(Buffer.from(data), isBinary)
  } catch {
    // The error is dropped, because a parser's error quotes its input.
    throw new errors.FST_WS_AUTH_TOKEN_INVALID('the protocol\'s tokenFrom threw on the first message')
  }
  if (isName(token)) return token
  const binaryHint = isBinary ? ', which is binary; for tRPC or GraphQL, that needs your own tokenFrom' : ''
  noteHint(request, `the protocol found none in the first message${binaryHint}`)
  return undefined
}
