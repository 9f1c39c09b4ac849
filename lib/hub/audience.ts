import type { Connection, ConnectionInfo, Target } from '../../types/connections.js'
import type { Hub, HubClient, HubScope, HubSelection } from '../../types/hub.js'
import type { Scalar } from '../../types/identity.js'
import type { Selector } from '../core/groups/selector.js'
import { type Cluster, ClusterSelection, withinTenant } from '../core/node/selection.js'
import { errors } from '../support/errors.js'
import { isName } from '../support/expect.js'
import { handled } from '../support/failure.js'
import { type EventOptions, type HubEvent, toEvent } from './events.js'
import { sendOrder } from './orders.js'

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
    this.#raw.with({ details }).send(record)
  }

  async publish (event: string, ...args: unknown[]): Promise<void> {
    const { record, details } = toEvent(event, args, this.#options)
    await this.#raw.with({ details }).publish(record)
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

/** Picks among one hub's connections on all nodes. */
class Audience {
  readonly #cluster: Cluster
  readonly #hub: string
  readonly #options: EventOptions

  constructor (cluster: Cluster, hub: string, options: EventOptions) {
    this.#cluster = cluster
    this.#hub = hub
    this.#options = options
  }

  to (target: Target): HubSelection<any> {
    return this.#select(this.#cluster.targeting.to(target))
  }

  all (): HubSelection<any> {
    return this.#select(this.#cluster.targeting.all())
  }

  client (connectionId: string): HubClient<any> {
    const { targeting } = this.#cluster
    targeting.expectTenant('client(id)')
    const to = targeting.to({ connection: isName(connectionId) ? connectionId : undefined })
    return {
      send: (event, ...args) => this.#select(to).send(event, ...args),
      invoke: (event, ...args) => handled(this.#invoke(to, toEvent(event, args, this.#options)))
    }
  }

  #select (to: Selector['to']): EventSelection {
    return new EventSelection(new ClusterSelection(this.#cluster, { to, hub: this.#hub }), this.#options)
  }

  async #invoke (to: Selector['to'], event: HubEvent): Promise<any> {
    const outcome = await sendOrder(this.#cluster, { to, hub: this.#hub }, { action: 'invoke', ...event })
    if (outcome === undefined) throw new errors.FST_WS_AUTH_CONNECTION_CLOSED()
    return outcome.result
  }
}

function scopeOf (cluster: Cluster, url: string, options: EventOptions): HubScope<any> {
  const audience = new Audience(cluster, url, options)
  return {
    to: (target) => audience.to(target),
    all: () => audience.all(),
    client: (connectionId) => audience.client(connectionId)
  }
}

/** The sending side of the hub at `url`, prefix included. It serves both protocols without the hub's `options`. */
export function hubAt (cluster: Cluster, url: string, options: EventOptions = {}): Hub<any> {
  return { ...scopeOf(cluster, url, options), within: (tenant) => scopeOf(withinTenant(cluster, tenant), url, options) }
}
