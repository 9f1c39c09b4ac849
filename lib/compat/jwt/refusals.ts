// Words a refusal by @fastify/jwt for the caller and the log. Nothing here can admit a token. It leans on the codes
// and the message prefix of that package's errors, since nothing else tells an expired token from a forged one.
import type { JWT } from '@fastify/jwt'
import { errors } from '../../support/errors.js'
import { statusOf, toReadable } from '../../support/failure.js'
import { invalidToken, tryDecode } from '../../support/jwt.js'
import { withMismatch } from '../../support/mismatch.js'

export function toTokenError (caught: unknown, token: string): Error {
  const thrown = toReadable(caught)
  const wrapper = Object(thrown) as { code?: unknown, originalError?: unknown }
  const error = wrapper.code === 'FAST_JWT_KEY_FETCHING_ERROR' ? toReadable(wrapper.originalError) ?? thrown : thrown
  const { code, message } = Object(error) as { code?: unknown, message?: unknown }
  const isExpired = code === 'FST_JWT_AUTHORIZATION_TOKEN_EXPIRED' || code === 'FAST_JWT_EXPIRED'
  if (isExpired) return new errors.FST_WS_AUTH_TOKEN_EXPIRED()
  if (code === 'FAST_JWT_INACTIVE') return new errors.FST_WS_AUTH_TOKEN_EARLY()
  // Only the message goes on: the libraries' errors carry the payload, and the app's may quote the token.
  const longParts = token.split('.').filter((part) => part.length >= 8)
  const reason = longParts.reduce((text, part) => text.replaceAll(part, '…'), String(message))
  if (typeof code === 'string' && /^(FST|FAST)_JWT_/.test(code)) {
    return invalidToken(reason.replace('Authorization token is invalid: ', ''))
  }
  const cause = new Error(reason)
  if (statusOf(error) === 503) return new errors.FST_WS_AUTH_KEYS_UNAVAILABLE({ cause })
  return new errors.FST_WS_AUTH_TOKEN_INVALID('it could not be verified', { cause })
}

/** Notes every check for the log. Only the message tells which one failed, and an app can replace that. */
export function withFailedChecks (
  error: unknown, token: string, options: JWT['options']['verify'], checks: Array<[check: string, claim: string]>
): unknown {
  const isRefusal = error instanceof errors.FST_WS_AUTH_TOKEN_INVALID ||
    error instanceof errors.FST_WS_AUTH_CLAIM_MISSING
  if (!isRefusal) return error
  const [header, payload] = [tryDecode(token, 'header'), tryDecode(token, 'payload')]
  if (header === undefined || payload === undefined) return error
  for (const [check, claim] of checks) {
    if (check !== 'maxAge') withMismatch(error, claim, [Reflect.get(options, check)].flat(), payload[claim])
  }
  if (options.checkTyp) withMismatch(error, 'typ', [options.checkTyp], header.typ)
  return withMismatch(error, 'alg', options.algorithms, header.alg)
}
