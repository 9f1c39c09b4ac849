import { expectArgument, isListOf, isName, isRecord } from '../../support/expect.js'
import type { Member } from './group-index.js'

export type Clauses = ReadonlyArray<readonly [key: string, values: readonly string[]]>

/** A selection as JSON, with nothing left that could be dropped on the way to another node. Stored in Redis. */
export interface Selector {
  /** No clause matches nobody; only `'all'` matches everybody. */
  readonly to: Clauses | 'all'
  readonly except?: readonly Clauses[]
  /** Only the connections of this hub. */
  readonly hub?: string
  /** For an event of a hub: what its JSON cannot say. It has no bearing on who gets it. */
  readonly details?: Readonly<Record<string, unknown>>
  /** For a message to a channel: its text is JSON. */
  readonly json?: true
  /** For a message to a channel: a client's call has sent it, so it must cost no reader the connection. */
  readonly relayed?: true
}

/** Whether `to` and `except` name a member, which need not be in the index. */
export function selects ({ to, except = [] }: Selector, member: Member): boolean {
  const meets = (clauses: Clauses): boolean => clauses.length > 0 && clauses.every(([key, values]) => {
    const own = new Set(member.valuesOf(key))
    return values.some((value) => own.has(value))
  })
  return (to === 'all' || meets(to)) && !except.some(meets)
}

function isClauses (value: unknown): value is Clauses {
  return Array.isArray(value) && value.every((clause) => Array.isArray(clause) && isName(clause[0]) && isListOf(clause[1], isName))
}

/** Checks a selector that came from another node. */
export function readSelector (value: unknown): Selector {
  const { to, except = [], hub, json, relayed, details } = isRecord(value) ? value : {} as Record<string, unknown>
  expectArgument((to === 'all' || isClauses(to)) && isListOf(except, isClauses) && (hub === undefined || isName(hub)), 'the broker carried a selector that cannot be read')
  if (isRecord(details)) return { to, except, hub, details }
  return { to, except, hub, ...json === true && { json }, ...relayed === true && { relayed } }
}
