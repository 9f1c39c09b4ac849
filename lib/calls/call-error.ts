import type { FastifyBaseLogger } from 'fastify'
import { type Failure, logFailure, logThrown, toReadable } from '../support/failure.js'

const CALL_ERROR = 'FST_WS_AUTH_CALL_ERROR'

/** Thrown by a method to tell the client why. No other error's message leaves the server. */
export class CallError extends Error {
  override readonly name: string = 'CallError'
  readonly code: string = CALL_ERROR
}

/** What a client is told about a call that failed. */
export interface Problem {
  readonly code: string
  readonly message: string
  /** The message is a `CallError`'s, and so the app's own. */
  readonly fromApp?: boolean
}

/** Logs one of the plugin's own refusals, and gives what the client is told. */
export function describeRefusal (log: FastifyBaseLogger, failure: Error, what: string): Problem {
  logFailure(log, failure as Failure, what)
  return { code: (failure as Failure).code, message: failure.message }
}

/** Gives what the client is told about a throw from the app's code, and logs what it is not told. */
export function describeThrow (log: FastifyBaseLogger, thrown: unknown, method: string): Problem {
  const error = toReadable(thrown)
  if (error instanceof CallError) {
    // Both fields can be assigned anything, and what JSON cannot hold would leave the client with no answer.
    const code = ['string', 'number'].includes(typeof error.code) ? error.code : CALL_ERROR
    return { code, message: `${error.message ?? ''}`, fromApp: true }
  }
  logThrown(log, error, 'a method failed', { method })
  return { code: 'FST_WS_AUTH_CALLBACK_FAILED', message: `The server could not complete ${method}` }
}
