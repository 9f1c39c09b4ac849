// What a failure says about its cause. Redis, Valkey and their versions word the same refusal differently.
import { messageOf, SURELY_SMALL } from '../log/session.js'

/** Starts the reason for a set-up that the check at boot has found wrong. */
export const UNSUITABLE = 'scripts may not run'

const MISCONFIGURED = new RegExp([
  '^(?:WRONGPASS|NOAUTH|NOPERM|WRONGTYPE|CROSSSLOT|MOVED)',
  '^ERR (?:unknown command|DB index|This instance has cluster support disabled)',
  'The user executing the script|ACL failure in script',
  'command is not allowed from script|command called from (?:Lua )?script',
  `^${UNSUITABLE}`
].join('|'), 'i')

const PASSING = /\b(?:READONLY|NOREPLICAS|OOM|MISCONF|LOADING|BUSY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|ASK)\b/

/** Only the message: an ioredis error also holds the command's arguments, which may be a password or users' data. */
export function reasonOf (error: unknown): string {
  if (error instanceof Error && 'lastNodeError' in error && error.lastNodeError) return reasonOf(error.lastNodeError)
  return messageOf(error).replace(/, with args beginning with.*/s, '')
}

export const isMisconfigured = (reason: string): boolean => MISCONFIGURED.test(reason)

/** Whether it is a state of the server that ends by itself, or by an operator's hand. */
export const isPassing = (reason: string): boolean => PASSING.test(reason)

/** A server may answer a write that is too large by hanging up. */
export function mayBeCausedByWrite (reason: string, bytes: number): boolean {
  return !isMisconfigured(reason) && !isPassing(reason) && (bytes > SURELY_SMALL || reason.startsWith('ERR '))
}
