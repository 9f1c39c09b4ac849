import type { FastifyRequest } from 'fastify'
import type { RawMessage } from './early-socket.js'

export const kShortestRefusal = Symbol.for('fastify-ws-auth.shortestRefusal')
export const kPrecedesToken = Symbol.for('fastify-ws-auth.precedesToken')

export type PrecedesToken = (message: RawMessage, request: FastifyRequest) => boolean

/** What the included protocols know of their clients, beyond the public members. */
export interface ProtocolQuirks {
  /** How long after its opening a socket is first told of a refusal. It slows a client that comes back at once. */
  readonly [kShortestRefusal]?: number
  /** Knows the messages that the client may send while it still waits for its token. They are held, not judged. */
  readonly [kPrecedesToken]?: PrecedesToken
}
