import type { FastifyBaseLogger } from 'fastify'
import { CallError, describeRefusal, describeThrow, type Problem } from '../calls/call-error.js'
import { checkThrew } from '../core/policy/denials.js'
import { errors } from '../support/errors.js'
import { type Failure, toReadable } from '../support/failure.js'

/** What a client is told when the server refuses a subscription or takes it away. */
export interface Ending extends Problem {
  /** Asking again later may help. */
  readonly retry: boolean
  /** The policy threw, so asking again may help a client that had the channel before. */
  readonly threw?: true
}

const { code, message } = new errors.FST_WS_AUTH_FORBIDDEN()

/** The same for a name that is not declared and for every denial, so that nobody can tell which names exist. */
export const FORBIDDEN: Ending = { code, message, retry: false }

/** For a subscription that began too late for a renewal to judge it. */
export const UNJUDGED: Ending = { code: 'FST_WS_AUTH_NOT_SUBSCRIBED', message: 'The identity changed as the subscription began', retry: true }

/** For one of the plugin's own errors. */
export function refusal (log: FastifyBaseLogger, failure: Error, retry = (failure as Failure).statusCode === 503): Ending {
  const problem = describeRefusal(log, failure, 'channel refused')
  const { statusCode } = failure as Failure
  if (statusCode !== 401 && statusCode !== 403) return { ...problem, retry }
  return checkThrew(failure) ? { ...FORBIDDEN, threw: true } : FORBIDDEN
}

/** For a throw from the app's `hook`. A `CallError` is the app's decision; anything else may be an outage. */
export function failure (log: FastifyBaseLogger, thrown: unknown, hook: string): Ending {
  const error = toReadable(thrown)
  if (error instanceof errors.FST_WS_AUTH_TIMEOUT || error instanceof errors.FST_WS_AUTH_LIMIT_EXCEEDED) return refusal(log, error)
  return { ...describeThrow(log, error, hook), retry: !(error instanceof CallError) }
}
