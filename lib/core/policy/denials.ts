// What a policy's denial means for the caller: which error it gets, and whether it should try again.
// A check that throws always refuses.
import type { FastifyRequest } from 'fastify'
import { errors } from '../../support/errors.js'
import { type Failure, logFailure, MAX_CAUSES, statusOf, toFailure } from '../../support/failure.js'
import type { Denial } from './rule.js'

/** Node's codes for a service that cannot be reached. */
const UNREACHABLE = new Set<unknown>([
  'ECONNREFUSED', 'ECONNRESET', 'ECONNABORTED', 'EPIPE', 'ETIMEDOUT', 'ENOTFOUND',
  'EAI_AGAIN', 'EHOSTUNREACH', 'ENETUNREACH'
])

/** A check throws these when a record is missing. Telling the caller would show which records exist. */
const SLIPS = [TypeError, RangeError, ReferenceError, SyntaxError]

function isRefusal (thrown: unknown): boolean {
  const status = statusOf(thrown) ?? 500
  return status >= 400 && status <= 499
}

/** A throw with no status and no code may be the app's decision, or an outage. */
export function mayBeOutage (thrown: unknown): boolean {
  return thrown !== undefined && !isRefusal(thrown) && !SLIPS.some((slip) => thrown instanceof slip)
}

/** `thrown` must be readable. Database drivers and `fetch` wrap the network's error as a `cause`. */
export function isOutage (thrown: unknown): boolean {
  if (statusOf(thrown) === 503) return true
  let error = thrown as { code?: unknown, name?: unknown, cause?: unknown } | null | undefined
  for (let depth = 0; depth <= MAX_CAUSES && error && !isRefusal(error); depth++) {
    if (UNREACHABLE.has(error.code) || error.name === 'TimeoutError') return true
    error = error.cause as typeof error
  }
  return false
}

const ERROR_FOR_NEED = {
  permission: errors.FST_WS_AUTH_FORBIDDEN,
  token: errors.FST_WS_AUTH_TOKEN_MISSING,
  'sign-in': errors.FST_WS_AUTH_AUTH_TOO_OLD,
  origin: errors.FST_WS_AUTH_ORIGIN_FORBIDDEN
}

const denials = new WeakMap<Error, Denial>()

/** The policy's denial behind an error, if that is what it is. */
export function denialBehind (error: Error): Denial | undefined {
  return denials.get(error)
}

/** Whether a check has refused by a throw that may be an outage. A caller who had access should then try again. */
export const checkThrew = (error: Error): boolean => mayBeOutage(denialBehind(error)?.cause)

export function toRefusal (denial: Denial): Failure {
  const { policy, condition, cause } = denial
  const error = isOutage(cause) ? toFailure(cause, 'a policy\'s check') : new ERROR_FOR_NEED[denial.needs]({ cause })
  if (error.statusCode !== 503) denials.set(error, denial)
  return Object.assign(error as Failure, { policy, condition })
}

/** Turns a decision into a boolean, and logs a no. */
export async function isPermitted (request: FastifyRequest, decision: Promise<void>): Promise<boolean> {
  try {
    await decision
    return true
  } catch (error) {
    logFailure(request.log, toFailure(error, 'authorize'), 'not authorized')
    return false
  }
}
