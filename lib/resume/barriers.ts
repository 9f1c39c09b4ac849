import type { PastEvent, Revocation } from '../../types/broker.js'
import { readSelector, type Selector } from '../core/groups/selector.js'
import { subjectOf } from '../core/identity/revocations.js'
import { CloseCode } from '../protocol/close-codes.js'
import { isListOf, isName, isRecord } from '../support/expect.js'
import { tokenKey, tokenKeyIn } from './audience.js'

/** An event that a replay cannot make up for. Whoever it concerns cannot resume from before it. */
export interface Barrier {
  readonly selector: Selector
  /** The shelves that say whom it concerns, where a selector cannot. */
  readonly keys?: string[]
}

const ANYONE: Selector = { to: 'all' }

/** Commands that change nothing about a connection's messages. One of a later release counts as a change. */
const HARMLESS = new Set<unknown>(['count', 'list', 'hub'])

/** A close with one of these only asks the client to come back. */
const COME_BACK = new Set<unknown>([CloseCode.GoingAway, 1012, CloseCode.TryAgainLater])

/** A message that reaches nobody, on any release, and voids checkpoints on the nodes that resume. */
export const cutSelector = (keys: string[]): object => ({ to: [], cut: keys })

export const reachesNobody = ({ to }: Selector): boolean => to !== 'all' && (to.length === 0 || to.some(([, values]) => values.length === 0))

function concerning (value: unknown): Barrier | undefined {
  try {
    const selector = readSelector(value)
    return selector.hub !== undefined || reachesNobody(selector) ? undefined : { selector }
  } catch {
    return { selector: ANYONE }
  }
}

/** Without `isolate`, a tenant's revocation concerns every tenant. */
function barrierOfRevocation (revocation: Revocation, isolate: string | undefined): Barrier | undefined {
  const { kind, value, issuer } = revocation
  const tenant = isolate !== undefined && isName(revocation.tenant) ? revocation.tenant : undefined
  if (kind !== 'user' || subjectOf(revocation) !== undefined) {
    const key = tokenKey(kind, String(value))
    return { selector: ANYONE, keys: [tenant === undefined ? key : tokenKeyIn(tenant, key)] }
  }
  const to = [['user', [value]]]
  if (issuer !== undefined) to.push(['issuer', [issuer]])
  if (tenant !== undefined) to.push([isolate!, [tenant]])
  return concerning({ to })
}

export function barrierOf (event: PastEvent, isolate: string | undefined): Barrier | undefined {
  if ('dropped' in event) return concerning(event.dropped)
  if ('delivery' in event) {
    const { selector } = event.delivery
    return isRecord(selector) && isListOf(selector.cut, isName) && selector.cut.length > 0 ? { selector: ANYONE, keys: [...new Set(selector.cut)] } : undefined
  }
  if ('command' in event) {
    const { name, code, selector } = isRecord(event.command) ? event.command : {} as Record<string, unknown>
    return HARMLESS.has(name) || (name === 'close' && COME_BACK.has(code)) ? undefined : concerning(selector)
  }
  return barrierOfRevocation(event.revocation, isolate)
}
