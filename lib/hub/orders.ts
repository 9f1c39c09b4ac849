import type { Selector } from '../core/groups/selector.js'
import type { Credential } from '../core/identity/credential.js'
import type { Cluster } from '../core/node/selection.js'
import { errors } from '../support/errors.js'
import { expectArgument, isName, isRecord } from '../support/expect.js'
import type { Failure } from '../support/failure.js'
import type { HubRecord } from './records.js'
import { fromTyped, toTyped } from './values.js'

/** What a node can ask of a hub connection on any node. Stored in Redis, so it holds no token of either kind. */
type Order =
  /** `typed` asks for a result that keeps its types through the broker. A released node neither asks nor obeys. */
  | { action: 'invoke', record: string, details?: HubRecord, typed?: boolean }
  | { action: 'refresh', credential: Credential }

type Outcome = { result?: unknown } | { typed: unknown } | { failure: Pick<Failure, 'code' | 'statusCode' | 'message'> }

export function readOrder (value: Readonly<Record<string, unknown>>): Order {
  const { action, record, credential } = value
  const isCredential = isRecord(credential) && isRecord(credential.payload) && isName(credential.scheme)
  expectArgument((action === 'invoke' && isName(record)) || (action === 'refresh' && isCredential), 'the broker carried an order for a hub that cannot be read')
  return value as Order
}

/** A failure travels as a value: the broker would take a rejection for a broken node. */
export function toOutcome (work: Promise<unknown>, keepTypes = false): Promise<Outcome> {
  return work.then((result) => {
    const typed = keepTypes ? toTyped(result) : undefined
    return typed === undefined ? { result } : { typed }
  }, ({ code, statusCode, message }: Failure) => ({ failure: { code, statusCode, message } }))
}

/** Has the node that holds the connection obey. Throws what it threw, and gives `undefined` if no node holds it. */
export async function sendOrder ({ node, link }: Cluster, selector: Selector, order: Order): Promise<{ result?: unknown } | undefined> {
  const command = { name: 'hub', selector, ...order }
  const outcome = (await node.run(command) ?? (await link.ask({ ...command, typed: true })).find(isRecord)) as Outcome | undefined
  if (outcome !== undefined && 'typed' in outcome) return { result: fromTyped(outcome.typed) }
  if (outcome === undefined || !('failure' in outcome)) return outcome
  const { code, statusCode, message } = outcome.failure
  const ErrorClass = Object.hasOwn(errors, code) ? errors[code as keyof typeof errors] : errors.FST_WS_AUTH_REFUSED
  throw Object.assign(new ErrorClass(), { statusCode, message })
}
