import type { Channel, ChannelSelection, ConnectionInfo, Member, Target } from '../../../types/connections.js'
import { CHANNEL_KEY, channelNameOf, toChannelId } from '../groups/channel-key.js'
import type { Clauses } from '../groups/selector.js'
import { isChannelName } from '../../protocol/channels.js'
import { expectArgument } from '../../support/expect.js'
import { bytesOf, Message } from '../wire/message.js'
import type { Cluster } from './cluster.js'
import { askForReports, type Entry, preferredOf } from './presence-exchange.js'
import { ClusterSelection } from './selection.js'

/** An empty target matches nobody, and must not come to mean the whole channel. */
const NOBODY: Clauses = [['connection', []]]

/** Given where a client's call is the sender. It is told the size of each message, in bytes. */
type Meter = (bytes: number) => void

/** Some of a channel's subscribers, on all nodes. */
class Subscribers implements ChannelSelection {
  readonly #cluster: Cluster
  readonly #to: Clauses
  readonly #except: readonly Clauses[] | undefined
  readonly #meter: Meter | undefined

  constructor (cluster: Cluster, to: Clauses, except: readonly Clauses[] | undefined, meter: Meter | undefined) {
    this.#meter = meter
    this.#cluster = cluster
    this.#to = to
    this.#except = except
  }

  to (target: Target): ChannelSelection {
    const clauses = this.#cluster.targeting.narrowing(target)
    if (clauses === 'all') return this
    return new Subscribers(this.#cluster, [...this.#to, ...clauses.length === 0 ? NOBODY : clauses], this.#except, this.#meter)
  }

  except (target: Target): ChannelSelection {
    const clauses = this.#cluster.targeting.narrowing(target)
    if (clauses === 'all') return this.to({})
    return new Subscribers(this.#cluster, this.#to, [...this.#except ?? [], clauses], this.#meter)
  }

  send (data: unknown): void {
    this.#selectionFor(data).send(this.#metered(data))
  }

  async publish (data: unknown): Promise<void> {
    await this.#selectionFor(data).publish(this.#metered(data))
  }

  count (): Promise<number> {
    return this.#selection().count()
  }

  list (): Promise<ConnectionInfo[]> {
    return this.#selection().list()
  }

  reauthorize (): Promise<void> {
    return this.#selection().reauthorize()
  }

  #metered (data: unknown): unknown {
    if (this.#meter === undefined) return data
    const message = new Message(data)
    this.#meter(message.size)
    return message.data
  }

  #selectionFor (data: unknown): ClusterSelection {
    const json = typeof data === 'string' || bytesOf(data) !== undefined ? undefined : true
    return new ClusterSelection(this.#cluster, { to: this.#to, except: this.#except, json, relayed: this.#meter && true })
  }

  #selection (): ClusterSelection {
    return new ClusterSelection(this.#cluster, { to: this.#to, except: this.#except })
  }
}

/** One channel of one tenant. It needs no declaration here, since the subscribers may all be on other nodes. */
export class ClusterChannel extends Subscribers implements Channel {
  readonly name: string
  readonly #cluster: Cluster
  readonly #id: string

  static named (cluster: Cluster, name: unknown): ClusterChannel {
    cluster.targeting.expectTenant('channel(name)')
    expectArgument(isChannelName(name), 'a channel\'s name must be a string of 1 to 256 characters, with no control characters')
    return new ClusterChannel(cluster, toChannelId(name, cluster.targeting.tenant))
  }

  constructor (cluster: Cluster, id: string, meter?: Meter) {
    super(cluster, [[CHANNEL_KEY, [id]]], undefined, meter)
    this.name = channelNameOf(id)
    this.#cluster = cluster
    this.#id = id
  }

  async members (): Promise<Member[]> {
    const { node, link } = this.#cluster
    const elsewhere = await askForReports(link, [this.#id])
    const members = new Map<string, Entry>()
    for (const report of [node.presence?.report([this.#id]), ...elsewhere]) {
      for (const entry of report?.channels[0]?.[1] ?? []) members.set(entry[0], preferredOf(members.get(entry[0]), entry))
    }
    return Array.from(members.values(), ([, user, info]) => ({ user, info: structuredClone(info) }))
  }
}
