// A check that throws always refuses. What it threw decides whether the caller should try again.
import { MAX_CAUSES, statusOf } from '../../support/failure.js'

/** Node's codes for a service that cannot be reached. */
const UNREACHABLE = new Set<unknown>([
  'ECONNREFUSED', 'ECONNRESET', 'ECONNABORTED', 'EPIPE', 'ETIMEDOUT', 'ENOTFOUND', 'EAI_AGAIN', 'EHOSTUNREACH', 'ENETUNREACH'
])

/** A check that trips over a missing record throws one of these. Telling the caller would show which records exist. */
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
