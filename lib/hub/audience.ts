// How an app or an emitter reaches a hub's clients on any node: with events for many, and with commands for one.
import type { Connection, ConnectionInfo, Target } from '../../types/connections.js'
import type { Hub, HubScope, HubSelection } from '../../types/hub.js'
import type { Scalar } from '../../types/identity.js'
import type { Selector } from '../core/groups/selector.js'
import { type Credential, isCredential } from '../core/identity/credential.js'
import type { Command } from '../core/node/local-node.js'
import { type Cluster, ClusterSelection, withinTenant } from '../core/node/selection.js'
import { errors } from '../support/errors.js'
import { expectArgument, isName, isRecord } from '../support/expect.js'
import { type Failure, handled } from '../support/failure.js'
import { type EventOptions, fromTyped, type HubEvent, toEvent, toTyped } from './events.js'

/** A selection whose sends are events. Each is written as JSON, and then takes the path of a raw send. */
class EventSelection implements HubSelection {
  readonly #raw: ClusterSelection
  readonly #options: EventOptions

  constructor (raw: ClusterSelection, options: EventOptions) {
    this.#raw = raw
    this.#options = options
  }

  send (event: string, ...args: unknown[]): void {
    const { record, details } = toEvent(event, args, this.#options)
    ClusterSelection.with(this.#raw, { details }).send(record)
  }

  async publish (event: string, ...args: unknown[]): Promise<void> {
    const { record, details } = toEvent(event, args, this.#options)
    await ClusterSelection.with(this.#raw, { details }).publish(record)
  }

  except (target: Target): EventSelection { return new EventSelection(this.#raw.except(target), this.#options) }
  count (): Promise<number> { return this.#raw.count() }
  list (): Promise<ConnectionInfo[]> { return this.#raw.list() }
  join (room: Scalar, options?: unknown): Promise<void> { return this.#raw.join(room, options) }
  leave (room: Scalar): Promise<void> { return this.#raw.leave(room) }
  close (code?: number, reason?: string): Promise<void> { return this.#raw.close(code, reason) }
  reauthorize (): Promise<void> { return this.#raw.reauthorize() }
  local (): Iterable<Connection> { return this.#raw.local() }
}

function scopeOf (cluster: Cluster, hub: string, options: EventOptions): HubScope<any> {
  const { targeting } = cluster
  const select = (to: Selector['to']) => new EventSelection(new ClusterSelection(cluster, { to, hub }), options)
  async function invoke (to: Selector['to'], event: HubEvent): Promise<any> {
    const outcome = await sendCommand(cluster, { to, hub }, { action: 'invoke', ...event })
    if (outcome === undefined) throw new errors.FST_WS_AUTH_CONNECTION_CLOSED()
    return outcome.result
  }
  return {
    to: (target) => select(targeting.to(target)),
    all: () => select(targeting.all()),
    client (connectionId) {
      targeting.expectTenant('client(id)')
      const to = targeting.to({ connection: isName(connectionId) ? connectionId : undefined })
      return {
        send: (event, ...args) => select(to).send(event, ...args),
        invoke: (event, ...args) => handled(invoke(to, toEvent(event, args, options)))
      }
    }
  }
}

/** The sending side of the hub at `url`, prefix included. It serves both protocols without the hub's `options`. */
export function hubAt (cluster: Cluster, url: string, options: EventOptions = {}): Hub<any> {
  return { ...scopeOf(cluster, url, options), within: (tenant) => scopeOf(withinTenant(cluster, tenant), url, options) }
}

/** What a node can ask of a hub connection on any node. Stored in Redis, so it holds no token of either kind. */
type HubCommand =
  /** `typed` asks for a result that keeps its types through the broker. A released node may ignore it. */
  | HubEvent & { action: 'invoke', typed?: boolean }
  | { action: 'refresh', credential: Credential }

/** A failure travels as a value: the broker would take a rejection for a broken node. */
type Outcome = { result?: unknown, typed?: unknown, failure?: Pick<Failure, 'code' | 'statusCode' | 'message'> }

/** Runs a command on the node that has the connection. Throws what it threw, and gives `undefined` if none has it. */
export async function sendCommand ({ node, link }: Cluster, selector: Selector, fields: HubCommand) {
  const command = { name: 'hub', selector, ...fields }
  const answer = await node.run(command) ?? (await link.ask({ ...command, typed: true })).find(isRecord)
  const outcome = answer as Outcome | undefined
  if (outcome?.typed !== undefined) return { result: fromTyped(outcome.typed) }
  if (outcome?.failure === undefined) return outcome
  const { code, statusCode, message } = outcome.failure
  const ErrorClass = Object.hasOwn(errors, code) ? errors[code as keyof typeof errors] : errors.FST_WS_AUTH_REFUSED
  throw Object.assign(new ErrorClass(), { statusCode, message })
}

export function readCommand (command: Command): HubCommand {
  const { action, record, credential } = command
  const isSound = (action === 'invoke' && isName(record)) || (action === 'refresh' && isCredential(credential))
  expectArgument(isSound, 'the broker carried an order for a hub that cannot be read')
  return command as HubCommand
}

export function toOutcome (work: Promise<unknown>, keepTypes = false): Promise<Outcome> {
  return work.then((result) => {
    const typed = keepTypes ? toTyped(result) : undefined
    return typed === undefined ? { result } : { typed }
  }, ({ code, statusCode, message }: Failure) => ({ failure: { code, statusCode, message } }))
}
