// What a failure says about its cause. Redis, Valkey and their versions word the same refusal differently.

/** Starts the reason for a set-up that the check at boot has found wrong. */
export const UNSUITABLE = 'scripts may not run'

const MISCONFIGURED = new RegExp([
  '^(?:WRONGPASS|NOAUTH|NOPERM|WRONGTYPE|CROSSSLOT|MOVED)',
  '^ERR (?:unknown command|DB index|This instance has cluster support disabled)',
  'The user executing the script|ACL failure in script|command is not allowed from script|command called from (?:Lua )?script',
  `^${UNSUITABLE}`
].join('|'), 'i')

const PASSING = /\b(?:READONLY|NOREPLICAS|OOM|MISCONF|LOADING|BUSY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|ASK)\b/

/** No server takes less than this in one command. */
const SURELY_SMALL = 16 * 1024

/** Sessions that one write may end before it is given up. Each of them had begun with a pulse that passed. */
export const MAX_REFUSALS = 3

/** Whether waiting will not mend it. At boot this stops the app. */
export const isMisconfigured = (reason: string): boolean => MISCONFIGURED.test(reason)

/** Whether it is a state of the server that ends by itself, or by an operator's hand. */
export const isPassing = (reason: string): boolean => PASSING.test(reason)

/** Whether another write might have passed. A server may answer one that is too large by hanging up. */
export function mayBeItsOwnFault (reason: string, bytes: number): boolean {
  return !isMisconfigured(reason) && !isPassing(reason) && (bytes > SURELY_SMALL || reason.startsWith('ERR '))
}
