import type { PastEvent } from '../../types/broker.js'
import { readSelector, type Selector } from '../core/groups/selector.js'
import { subjectOf } from '../core/identity/revocations.js'
import { CloseCode } from '../protocol/close-codes.js'
import { isListOf, isName, isRecord } from '../support/expect.js'
import { tokenKey, tokenKeyIn } from './keys.js'

/** An event that a replay cannot make up for. Whoever it concerns cannot resume from before it. */
interface Barrier {
  readonly selector: Selector
  /** The keys that say whom it concerns, where a selector cannot. */
  readonly keys?: string[]
}

const ANYONE: Selector = { to: 'all' }

/** Commands that change nothing about a connection's messages. One of a later release counts as a change. */
const HARMLESS = new Set<unknown>(['count', 'list', 'hub'])

/** A close with one of these only asks the client to come back. */
const COME_BACK = new Set<unknown>([CloseCode.GoingAway, 1012, CloseCode.TryAgainLater])

/** Whether a selector may name a client that resumes. A hub's clients never do. */
export function mayReachFeeds ({ to, hub }: Selector): boolean {
  return hub === undefined && (to === 'all' || (to.length > 0 && to.every(([, values]) => values.length > 0)))
}

function concerning (value: unknown): Barrier | undefined {
  try {
    const selector = readSelector(value)
    return mayReachFeeds(selector) ? { selector } : undefined
  } catch {
    return { selector: ANYONE }
  }
}

/** `isolate` is the group key that names the tenant. Without it, a tenant's revocation concerns every tenant. */
export function barrierOf (event: PastEvent, isolate: string | undefined): Barrier | undefined {
  if ('dropped' in event) return concerning(event.dropped)
  if ('delivery' in event) {
    const { selector } = event.delivery
    const cut = isRecord(selector) && selector.cut
    return isListOf(cut, isName) && cut.length > 0 ? { selector: ANYONE, keys: [...new Set(cut)] } : undefined
  }
  if ('command' in event) {
    const { name, code, selector } = isRecord(event.command) ? event.command : {} as Record<string, unknown>
    return HARMLESS.has(name) || (name === 'close' && COME_BACK.has(code)) ? undefined : concerning(selector)
  }
  const { revocation, revocation: { kind, value, issuer } } = event
  const tenant = isolate !== undefined && isName(revocation.tenant) ? revocation.tenant : undefined
  if (kind !== 'user' || subjectOf(revocation) !== undefined) {
    return { selector: ANYONE, keys: [tokenKeyIn(tenant, tokenKey(kind, String(value)))] }
  }
  const to = [['user', [value]]]
  if (issuer !== undefined) to.push(['issuer', [issuer]])
  if (tenant !== undefined) to.push([isolate!, [tenant]])
  return concerning({ to })
}
