import { type Eventually, isPending, withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { toReadable } from '../support/failure.js'
import type { Mismatch } from './schemas.js'

const MAX_DETAIL_LENGTH = 512

interface Refusable {
  refuse (refusal: Error, told?: string): void
  fail (error: unknown): void
  abort (reason: Error): void
}

function passes (call: Refusable, mismatch: Mismatch | undefined): boolean {
  if (mismatch === undefined) return true
  const refusal = new errors.FST_WS_AUTH_HUB_BAD_CALL(`${mismatch.place} does not match its schema`)
  call.refuse(refusal, `The call is invalid: ${mismatch.place}${mismatch.detail.slice(0, MAX_DETAIL_LENGTH)}`)
  return false
}

function failed (call: Refusable, error: unknown): false {
  if (error instanceof errors.FST_WS_AUTH_TIMEOUT) call.refuse(error)
  else call.fail(error)
  call.abort(new errors.FST_WS_AUTH_HUB_CANCELLED())
  return false
}

/** Gives whether a call's values pass `check` within `timeout`. If they do not, it ends the call. */
export function validate (call: Refusable, timeout: number, check: () => Eventually<Mismatch | undefined>): Eventually<boolean> {
  try {
    const mismatch = check()
    if (!isPending(mismatch)) return passes(call, mismatch)
    return withDeadline(timeout, () => mismatch).then((found) => passes(call, found), (error) => failed(call, error))
  } catch (error) {
    return failed(call, toReadable(error))
  }
}
