// What a failure says about its cause. A reason starts with its SQLSTATE, since messages may be in any language.
import { messageOf, SURELY_SMALL } from '../log/session.js'

/** A wrong set-up that the broker has found itself. */
export const unsuitable = (problem: string): Error => new Error(`the set-up is wrong: ${problem}`)

const MISCONFIGURED = new RegExp([
  '^the set-up is wrong',
  // Sign-in, database, schema, and rights or missing objects.
  '^(?:28|3D|3F|42)\\w{3} ',
  // PgBouncer has one code for all refusals, and pg has none for its own.
  '^08P01 .*(?:authentication failed|no such (?:database|user)|unsupported startup parameter)',
  '^(?:SASL: |The server does not support SSL|Password must be a string|ERR_INVALID_URL )'
].join('|'))

/** Read-only, a deadlock, no room or no connections left, a lock that is held, and a shutdown. */
const PASSING = /^(?:25|40|53|55|57P)\w+ /

/** Only the code and the message: an error of pg also has a `detail`, which may quote a row. */
export function reasonOf (error: unknown): string {
  const code = error instanceof Error && 'code' in error ? String(error.code) : ''
  // A message about a wrong value quotes that value.
  if (/^22\w{3}$/.test(code)) return `${code} Postgres refused a value`
  return /^(?:FST_|$)/.test(code) ? messageOf(error) : `${code} ${messageOf(error)}`
}

export const isMisconfigured = (reason: string): boolean => MISCONFIGURED.test(reason)

export function mayBeCausedByWrite (reason: string, bytes: number): boolean {
  return !isMisconfigured(reason) && !PASSING.test(reason) && (bytes > SURELY_SMALL || /^(?:22|23|54)/.test(reason))
}
