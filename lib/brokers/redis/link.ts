import type { BrokerLink, BrokerNode, BrokerValue, Delivery, Revocation } from '../../../types/broker.js'
import type { RedisClient } from '../../../types/redis.js'
import { decodeRecord, encodeRecord, Item } from './format.js'
import { Line } from './line.js'
import { Outgoing } from './outgoing.js'
import { Replica } from './replica.js'
import { reasonOf, unavailable } from './session.js'
import type { Settings } from './settings.js'

/** Offers a node what the `BrokerLink` interface promises. */
export class RedisLink implements BrokerLink {
  readonly #settings: Settings
  readonly #node: BrokerNode
  readonly #outgoing: Outgoing
  readonly #replica: Replica
  readonly #line: Line
  #closing: Promise<void> | undefined

  /** Resolves once the node knows every revocation or, with Redis away, when it has waited long enough; it is then not trusted yet. */
  static async open (client: RedisClient, settings: Settings, node: BrokerNode): Promise<RedisLink> {
    const link = new RedisLink(client, settings, node)
    try {
      await link.#line.start()
    } catch (error) {
      await link.close()
      throw error
    }
    link.#replica.serving = true
    if (!link.trusted) node.log.error('Starting without the revocations from Redis: credentials get 503 until they are loaded')
    return link
  }

  private constructor (client: RedisClient, settings: Settings, node: BrokerNode) {
    this.#settings = settings
    this.#node = node
    this.#outgoing = new Outgoing(settings, node)
    this.#replica = new Replica(settings, node, this.#outgoing, () => this.#line.endBoot())
    this.#line = new Line(client, settings, node, this.#replica)
  }

  get trusted (): boolean {
    return this.#replica.trusted
  }

  get lastNumber (): number {
    return this.#outgoing.outbox.queue.lastNumber
  }

  send (delivery: Delivery): void {
    this.#outgoing.send(delivery)
  }

  publish (delivery: Delivery): Promise<void> {
    return this.#outgoing.publish(delivery)
  }

  ask (command: BrokerValue): Promise<BrokerValue[]> {
    return this.#outgoing.ask(command)
  }

  revoke (revocation: Revocation): Promise<void> {
    // The node has applied it with its own, earlier date.
    return this.#outgoing.revoke(revocation, (corrected) => this.#node.revoke(corrected))
  }

  // Tickets do not wait out an outage, and are never retried: a second try at taking one could not tell who got it.
  async putTicket (key: string, value: string, ttl: number): Promise<void> {
    const stored = await this.#line.session.run('putTicket', [key, encodeRecord({ value }), Math.ceil(ttl), this.#settings.maxTicketBytes])
    if (stored === 0) throw unavailable('too many tickets are waiting to be used (maxTicketBytes)')
  }

  async takeTicket (key: string): Promise<string | undefined> {
    const record = await this.#line.session.run('takeTicket', [key])
    if (record === null) return undefined
    try {
      const { value } = decodeRecord(record)
      if (typeof value !== 'string') throw new Error('it has no value')
      return value
    } catch (error) {
      this.#node.log.warn({ reason: reasonOf(error) }, 'Refused a stored ticket that this node cannot read')
      return undefined
    }
  }

  stats (): Record<string, number> {
    const { outbox, roster } = this.#outgoing
    const { reader, revocations, gaps } = this.#replica
    return {
      connected: Number(this.#line.connected),
      trusted: Number(this.trusted),
      otherNodes: roster.nodes.size,
      queuedBytes: outbox.queue.space.used,
      unreadableRevocations: revocations.unreadable,
      entriesWritten: outbox.written,
      entriesRead: reader.read,
      dropped: outbox.queue.dropped,
      skipped: reader.skipped,
      gaps,
      outages: this.#line.outages
    }
  }

  close (): Promise<void> {
    this.#closing ??= this.#leave()
    return this.#closing
  }

  async #leave (): Promise<void> {
    const { outbox } = this.#outgoing
    const line = this.#line
    this.#replica.leaving = true
    if (line.connected || outbox.holdsMessages) {
      outbox.queue.addNotice(Item.leaving)
      await Promise.allSettled([line.connected && this.#replica.pulse(line.session), outbox.confirmed(this.#settings.timeout)])
    }
    line.stop()
    this.#outgoing.close()
  }
}
