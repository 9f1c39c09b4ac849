// How a caller is told of a refusal. Nothing here decides one.
import type { ServerResponse } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { withDeadline } from '../../support/async.js'
import { type Failure, logThrown } from '../../support/failure.js'
import { RETRY_AFTER_SECONDS } from '../../support/limits.js'
import { closeCodeFor, closeReasonFor } from '../connections/closing.js'
import { denialBehind } from '../policy/denials.js'
import type { Denial } from '../policy/rule.js'
import { destroyIfIgnored } from '../wire/closing.js'
import type { GuardedRoute } from './route-options.js'

const MAX_LOGGED_ORIGIN = 300

const hints = new WeakMap<FastifyRequest, string>()

/** Keeps what is odd about the way a request carries its token, for its refusal. `hint` quotes nothing of it. */
export function noteHint (request: FastifyRequest, hint: string): void {
  hints.set(request, hint)
}

/** Adds the likely cause to a refusal: a hint for the caller, or the origin for the log. */
export function explain (failure: Failure, request: FastifyRequest): void {
  const { origin } = request.headers
  if (failure.code === 'FST_WS_AUTH_ORIGIN_FORBIDDEN') failure.origin = origin?.slice(0, MAX_LOGGED_ORIGIN)
  const hint = hints.get(request)
  if (hint !== undefined && failure.code.startsWith('FST_WS_AUTH_TOKEN_')) failure.message += ` (${hint})`
}

/** RFC 6750 and RFC 9470. The description is the error's code, so that nobody's text gets into a header. */
function challengeFor (failure: Failure): string {
  if (failure.code === 'FST_WS_AUTH_TOKEN_MISSING') return 'Bearer'
  const maxAuthAge = denialBehind(failure)?.maxAuthAge
  if (maxAuthAge === undefined) return `Bearer error="invalid_token", error_description="${failure.code}"`
  return `Bearer error="insufficient_user_authentication", error_description="${failure.code}", ` +
    `max_age="${Math.floor(maxAuthAge / 1000)}"`
}

export function headersFor (failure: Failure): Record<string, string | number> {
  const { statusCode } = failure
  if (statusCode === 401) return { 'www-authenticate': challengeFor(failure) }
  return statusCode === 429 || statusCode === 503 ? { 'retry-after': RETRY_AFTER_SECONDS } : {}
}

/** On the reply rather than the error, so that they survive the app's own error handler. */
export function setRefusalHeaders (reply: FastifyReply, failure: Failure): void {
  reply.code(failure.statusCode).headers(headersFor(failure))
  // HTTP/2 forbids this header.
  if (failure.statusCode === 426 && reply.request.raw.httpVersionMajor !== 2) reply.header('upgrade', 'websocket')
  if (reply.request.ws) reply.header('connection', 'close')
}

/** Runs a policy's own refusal, and gives whether it has answered. */
async function answerWith (
  onDenied: NonNullable<Denial['onDenied']>, reply: FastifyReply, { limits, core }: GuardedRoute
): Promise<boolean> {
  // reply.sent stays false while an async onSend hook runs, so the call itself has to be noticed.
  let answered = false
  const { send, callNotFound, redirect, statusCode } = reply
  // Fastify would keep the refusal's status, and no browser follows a 401.
  reply.redirect = function (this: FastifyReply, url: string, code?: number) {
    return redirect.call(this, url, code ?? (this.statusCode === statusCode ? 302 : this.statusCode))
  }
  reply.callNotFound = function (this: FastifyReply) {
    answered = true
    return callNotFound.call(this)
  }
  reply.send = function (this: FastifyReply, payload?: unknown) {
    answered = true
    return send.call(this, payload)
  }
  try {
    await withDeadline(limits.handshakeTimeout, async (deadline) => {
      const returned = onDenied(reply.request, reply)
      const payload: unknown = returned === reply ? undefined : await returned
      if (payload !== undefined && !answered && !deadline.passed) reply.send(payload)
    }, core.shutdown.pending)
  } catch (error) {
    logThrown(reply.log, error, 'onDenied failed')
  }
  return answered || reply.sent
}

/** Has the policy's `onDenied` answer, or else hands the failure to `fail`, which leads to the app's error handler. */
export function refuseByReply (
  reply: FastifyReply, failure: Failure, fail: (failure: Failure) => void, route: GuardedRoute
): void {
  setRefusalHeaders(reply, failure)
  const onDenied = denialBehind(failure)?.onDenied
  if (onDenied === undefined) return fail(failure)
  answerWith(onDenied, reply, route).then((answered) => {
    if (!answered) fail(failure)
  })
}

/** A browser hides an upgrade's status from scripts, so a ws-auth.v1 client is accepted and told by a close code. */
export function refuseByClose (reply: FastifyReply, failure: Failure): void {
  const { request, raw: { socket: transport } } = reply
  reply.hijack()
  if (transport === null) return
  request.server.websocketServer.handleUpgrade(request.raw, transport, Buffer.alloc(0), (socket) => {
    socket.on('error', () => {})
    socket.close(closeCodeFor(failure), closeReasonFor(failure))
    destroyIfIgnored(transport)
  })
}

/** A listener for a response's `finish`. Node no longer looks after the socket of an upgrade. */
export function hangUp (this: ServerResponse): void {
  this.socket?.destroy()
}
