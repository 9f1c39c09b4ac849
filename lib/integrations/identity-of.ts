import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import type { FastifyRequest } from 'fastify'
import type { AnyRequest } from '../../types/any-app.js'
import type { Identity } from '../../types/identity.js'
import { connectionOf, handshakeOf } from '../core/handshake/handshake.js'
import { grantOf } from '../core/identity/credential.js'
import { expectArgument, isRecord } from '../support/expect.js'

/**
 * The current identity of a Fastify request, or of its raw Node request. Call it each time you need the identity,
 * since a refresh or `reauthorize` replaces it. Like `request.identity`, it is `null` until a policy has passed.
 */
export function identityOf (request: AnyRequest | IncomingMessage | Http2ServerRequest): Identity {
  expectArgument(isRecord(request) && ('raw' in request || 'headers' in request), 'identityOf() takes a Fastify request, or its raw Node request')
  const raw = ('raw' in request ? request.raw : request) as IncomingMessage
  const grant = grantOf(request as FastifyRequest) ?? connectionOf(raw) ?? handshakeOf(raw)?.grant
  return grant?.identity ?? null as never
}
