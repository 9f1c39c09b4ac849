import { expectArgument, isListOf, isName } from '../../support/expect.js'
import { hasAnyValue, type Member } from './group-index.js'

export type Clauses = ReadonlyArray<readonly [key: string, values: readonly string[]]>

/**
 * A selection as JSON, with nothing left that could be dropped on the way to another node. Brokers store it.
 * Features add fields, which have no bearing on who is selected.
 */
export interface Selector {
  /** No clause matches nobody; only `'all'` matches everybody. */
  readonly to: Clauses | 'all'
  readonly except?: readonly Clauses[]
  /** Only the connections in this namespace. The stored format names the field after its first use. */
  readonly hub?: string // eslint-disable-line layers/names
}

// eslint-disable-next-line layers/names
export const namespaceOf = (selector: Selector): string | undefined => selector.hub

/** The key under which a member gives its namespace. It is not in the index. */
export const NAMESPACE_KEY = Symbol('namespace')

/** Whether a selector names a member, which need not be in the index. */
export function selects (selector: Selector, member: Member): boolean {
  const { to, except } = selector
  const namespace = namespaceOf(selector)
  const meets = (clauses: Clauses): boolean =>
    clauses.length > 0 && clauses.every(([key, values]) => hasAnyValue(member, key, new Set(values)))
  if (namespace !== undefined && !hasAnyValue(member, NAMESPACE_KEY, new Set([namespace]))) return false
  return (to === 'all' || meets(to)) && !except?.some(meets)
}

const isClause = (value: unknown): value is Clauses[number] =>
  Array.isArray(value) && isName(value[0]) && isListOf(value[1], isName)

const isClauses = (value: unknown): value is Clauses => isListOf(value, isClause)

/** Checks a selector that came from another node. */
export function readSelector (value: unknown): Selector {
  const selector = Object(value) as Selector
  const { to, except = [] } = selector
  const namespace = namespaceOf(selector)
  expectArgument(
    (to === 'all' || isClauses(to)) && isListOf(except, isClauses) && (namespace === undefined || isName(namespace)),
    'the broker carried a selector that cannot be read'
  )
  return selector
}

/**
 * A place in the sequence of `reauthorize` calls. A call finds connections by the groups that they are in, so work
 * that is about to put one into a group holds a place and asks afterwards. Links point forward only: what nobody
 * holds is collected.
 */
export class ReauthorizeLog {
  #next: { selector: Selector, found: WeakSet<Member>, rest: ReauthorizeLog } | undefined

  /** Whether `reauthorize` has been called since this place, for anybody. */
  get hasGrown (): boolean {
    return this.#next !== undefined
  }

  /** Gives the new end. */
  append (selector: Selector, found: readonly Member[]): ReauthorizeLog {
    this.#next = { selector, found: new WeakSet(found), rest: new ReauthorizeLog() }
    return this.#next.rest
  }

  /** Whether a call since this place did not find the member, but would have selected it as `changed`. */
  missed (member: Member, changed: Member): boolean {
    for (let call = this.#next; call !== undefined; call = call.rest.#next) {
      if (!call.found.has(member) && selects(call.selector, changed)) return true
    }
    return false
  }
}
