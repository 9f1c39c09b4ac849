// `app.wsAuth.channel(name)`. Any node may send to a channel without declaring it, so every app loads this file.
import type { Channel, ChannelSelection, ConnectionInfo, Member, Scope, Target } from '../../types/connections.js'
import type { Clauses, Selector } from '../core/groups/selector.js'
import { type Cluster, ClusterSelection } from '../core/node/selection.js'
import { bytesOf, Message } from '../core/wire/message.js'
import { CHANNEL_KEY, channelNameOf, isChannelName, toChannelId } from '../protocol/channels.js'
import { expectArgument } from '../support/expect.js'
import { membersIn, presenceQuestion } from './presence/report.js'

declare module '../core/groups/selector.js' {
  interface Selector {
    /** For a message to a channel: its text is JSON. */
    readonly json?: true
    /** For a message to a channel: a client's call has sent it, so it must cost no reader the connection. */
    readonly relayed?: true
  }
}

/** An empty target matches nobody, and must not come to mean the whole channel. */
const NOBODY: Clauses = [['connection', []]]

/** Given where a client's call is the sender. It is told the size of each message, in bytes. */
type Meter = (bytes: number) => void

/** Some of a channel's subscribers, on all nodes. */
class Subscribers implements ChannelSelection {
  readonly #cluster: Cluster
  readonly #selector: Selector & { to: Clauses }
  readonly #meter: Meter | undefined

  constructor (cluster: Cluster, selector: Selector & { to: Clauses }, meter: Meter | undefined) {
    this.#cluster = cluster
    this.#selector = selector
    this.#meter = meter
  }

  to (target: Target): ChannelSelection {
    const clauses = this.#cluster.targeting.narrowing(target)
    if (clauses === 'all') return this
    const { to, except } = this.#selector
    const narrowed = [...to, ...clauses.length === 0 ? NOBODY : clauses]
    return new Subscribers(this.#cluster, { to: narrowed, except }, this.#meter)
  }

  except (target: Target): ChannelSelection {
    const clauses = this.#cluster.targeting.narrowing(target)
    if (clauses === 'all') return this.to({})
    const { to, except = [] } = this.#selector
    return new Subscribers(this.#cluster, { to, except: [...except, clauses] }, this.#meter)
  }

  send (data: unknown): void {
    this.#dispatch('send', data)
  }

  async publish (data: unknown): Promise<void> {
    await this.#dispatch('publish', data)
  }

  count (): Promise<number> {
    return new ClusterSelection(this.#cluster, this.#selector).count()
  }

  list (): Promise<ConnectionInfo[]> {
    return new ClusterSelection(this.#cluster, this.#selector).list()
  }

  reauthorize (): Promise<void> {
    return new ClusterSelection(this.#cluster, this.#selector).reauthorize()
  }

  #dispatch (method: 'send' | 'publish', data: unknown): void | Promise<void> {
    const { to, except } = this.#selector
    const json = typeof data === 'string' || bytesOf(data) !== undefined ? undefined : true
    const selection = new ClusterSelection(this.#cluster, { to, except, json, relayed: this.#meter && true })
    if (this.#meter === undefined) return selection[method](data)
    const message = new Message(data)
    this.#meter(message.size)
    return selection[method](message.data)
  }
}

/** One channel of one tenant. It needs no declaration here, since the subscribers may all be on other nodes. */
export class ClusterChannel extends Subscribers implements Channel {
  readonly name: string
  readonly #cluster: Cluster
  readonly #id: string

  constructor (cluster: Cluster, id: string, meter?: Meter) {
    super(cluster, { to: [[CHANNEL_KEY, [id]]], except: undefined }, meter)
    this.name = channelNameOf(id)
    this.#cluster = cluster
    this.#id = id
  }

  async members (): Promise<Member[]> {
    const { node, link } = this.#cluster
    const question = presenceQuestion([this.#id])
    const elsewhere = await link.ask(question)
    return membersIn([node.run(question), ...elsewhere])
  }
}

export const channelsOf = (cluster: Cluster): Pick<Scope, 'channel'> => ({
  channel (name) {
    cluster.targeting.expectTenant('channel(name)')
    expectArgument(isChannelName(name),
      'a channel\'s name must be a string of 1 to 256 characters, with no control characters')
    return new ClusterChannel(cluster, toChannelId(name, cluster.targeting.tenant))
  }
})
