import type { FastifyRequest } from 'fastify'
import type { Failure } from '../../support/failure.js'

const MAX_LOGGED_ORIGIN = 300

const hints = new WeakMap<FastifyRequest, string>()

/** Keeps what is odd about the way a request carries its token, in case it is refused. `hint` quotes nothing of the request. */
export function noteHint (request: FastifyRequest, hint: string): void {
  hints.set(request, hint)
}

/** Adds the likely cause to a refusal: a hint for the caller, or the origin for the log. */
export function explain (failure: Failure, request: FastifyRequest): void {
  if (failure.code === 'FST_WS_AUTH_ORIGIN_FORBIDDEN') failure.origin = request.headers.origin?.slice(0, MAX_LOGGED_ORIGIN)
  const hint = hints.get(request)
  if (hint !== undefined && failure.code.startsWith('FST_WS_AUTH_TOKEN_')) failure.message += ` (${hint})`
}
