// Turns what was thrown into a refusal or an outage, and logs it. The app's code can throw anything, so looking at
// such a value, or logging it, must not throw in turn.
import type { FastifyBaseLogger, FastifyError } from 'fastify'
import { errors } from './errors.js'
import { isRecord } from './expect.js'
import { mismatchOf } from './mismatch.js'

export const MAX_CAUSES = 16

/** Reads what the plugin and Fastify's error handler will, in the value and in its causes. */
function read (thrown: unknown, depth: number): void {
  if (Object(thrown) !== thrown || depth > MAX_CAUSES) return
  const error = thrown as Error
  Object.getPrototypeOf(error)
  for (const key of ['name', 'code', 'status', 'statusCode']) Reflect.get(error, key)
  // A Symbol, or an object with no prototype, cannot be made text.
  ''.concat(error.message, error.stack!)
  read(error.cause, depth + 1)
}

/** Gives the value itself, or an error in its place if it has getters or proxy traps that throw. */
export function toReadable (thrown: unknown): unknown {
  try {
    read(thrown, 0)
    return thrown
  } catch {
    return new Error('The app threw a value that cannot be read')
  }
}

/** pino's serializer reads every field of an error and writes a mark on it, so it throws even at a frozen one. */
export function logThrown (
  log: Pick<FastifyBaseLogger, 'error'>, thrown: unknown, message?: string, fields?: object
): void {
  try {
    log.error({ ...fields, err: thrown }, message)
  } catch {
    const { message: text = 'The app threw a value that cannot be logged', stack } = Object(toReadable(thrown))
    log.error({ ...fields, err: Object.assign(new Error(text), { stack: String(stack ?? '') }) }, message)
  }
}

/** One of our errors. A policy's refusal also says, for the log alone, what failed. */
export interface Failure extends FastifyError {
  statusCode: number
  policy?: string
  condition?: string
  user?: string
  origin?: string
}

export function statusOf (thrown: unknown): number | undefined {
  const error = toReadable(thrown)
  const status = isRecord(error) ? error.statusCode ?? error.status : undefined
  return typeof status === 'number' && Number.isInteger(status) ? status : undefined
}

/** The code is not enough: the client's errors have the same codes and no status, and callers add fields to it. */
function isFailure (error: unknown): error is Failure {
  if (!(error instanceof Error) || !Object.isExtensible(error)) return false
  const { code, statusCode } = error as Failure
  return typeof code === 'string' && Object.hasOwn(errors, code) && statusCode >= 400 && statusCode <= 599
}

/** What a throw from the app's `callback` means for the caller: a 4xx is a refusal, anything else an outage. */
export function toFailure (thrown: unknown, callback: string): Failure {
  const error = toReadable(thrown)
  if (isFailure(error) && error.statusCode !== 500) return error
  const status = statusOf(error)
  if (status === undefined || status < 400 || status > 499) {
    return new errors.FST_WS_AUTH_CALLBACK_FAILED(callback, { cause: error }) as Failure
  }
  const { message } = error as { message?: unknown }
  const reason = typeof message === 'string' ? message : `Refused by ${callback}`
  return Object.assign(new errors.FST_WS_AUTH_REFUSED(reason, { cause: error }), { statusCode: status })
}

export function logFailure (log: FastifyBaseLogger, failure: Failure, what: string): void {
  const { code, statusCode, policy, condition, user, origin, cause } = failure
  const fields = { code, statusCode, policy, condition, origin, ...user && { user }, ...mismatchOf(failure) }
  const reason = failure.message + (policy === undefined ? '' : ` (policy ${policy}, condition ${condition})`)
  if (cause !== undefined && code !== 'FST_WS_AUTH_REFUSED') logThrown(log, cause, `${what}: ${reason}`, fields)
  else log[statusCode >= 500 ? 'warn' : 'info'](fields, '%s: %s', what, reason)
}

/** Rejects for a caller who awaits it, and cannot take the process down through one who does not. */
export function handled<T> (promise: Promise<T>, report: (error: unknown) => void = () => {}): Promise<T> {
  promise.catch(report)
  return promise
}
