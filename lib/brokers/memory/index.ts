// The in-process broker: a link calls the other nodes directly. Once a node has `resume` on, order.ts gives each event
// its place. Every app loads this folder, so it imports nothing from the other brokers.
import cluster from 'node:cluster'
import type { FastifyBaseLogger } from 'fastify'
import type {
  Broker, BrokerNode, BrokerValue, Delivery, PastEvent, Place, Revocation, SenderLink
} from '../../../types/broker.js'
import { Revocations } from '../../core/identity/revocations.js'
import { errors } from '../../support/errors.js'
import { ExpiringMap } from '../../support/expiring-map.js'
import { MemoryCalls } from './calls.js'
import { MemoryOrder, type Sender } from './order.js'

const MAX_TICKET_BYTES = 64 * 1024 * 1024

/** What a ticket costs beyond its value: the key and the map's entry. */
const TICKET_OVERHEAD = 256

type Ticket = { until: number, value: string }

class TicketStore {
  readonly #tickets = new ExpiringMap<Ticket>(({ value }) => { this.#bytes -= costOf(value) })
  #bytes = 0
  #sweptAt = 0

  put (key: string, value: string, ttl: number): void {
    const now = Date.now()
    const fits = (): boolean => this.#bytes + costOf(value) <= MAX_TICKET_BYTES
    // A sweep visits every ticket, so a full store does not get one for each caller.
    if (!fits() && Math.abs(now - this.#sweptAt) >= 1000) {
      this.#sweptAt = now
      this.#tickets.sweep()
    }
    if (!fits()) throw new errors.FST_WS_AUTH_SERVER_FULL('of 64 MiB of unused tickets')
    this.#bytes += costOf(value)
    this.#tickets.set(key, { until: now + ttl, value })
  }

  take (key: string): string | undefined {
    const ticket = this.#tickets.get(key)
    this.#tickets.delete(key)
    return ticket?.value
  }
}

const costOf = (value: string): number => value.length + TICKET_OVERHEAD

/** With `keepsHistory`, a node that joins later can resume the clients of earlier ones. */
export function createMemoryBroker (keepsHistory: boolean): Broker {
  const nodes = new Set<BrokerNode>()
  const revocations = new Revocations()
  const tickets = new TicketStore()
  const calls = new MemoryCalls(nodes)
  let order: MemoryOrder | undefined

  function linkFrom (sender: Sender): SenderLink & { lastNumber: number } {
    function inOrder (event: PastEvent, act: (place?: Place) => void): void {
      if (order === undefined) act()
      else order.add(sender, ++link.lastNumber, event, act)
    }
    /** For a command or a revocation, which each node records in its history before it acts on it. */
    function onOthers<Result> (event: PastEvent, act: (node: BrokerNode) => Result): Promise<Array<Awaited<Result>>> {
      return new Promise((resolve) => inOrder(event, (place) => {
        const others = [...nodes].filter((node) => node !== sender)
        resolve(Promise.all(others.map((node) => {
          if (place !== undefined) node.history?.record(place, event)
          return act(node)
        })))
      }))
    }
    function handOver (delivery: Delivery, place?: Place): void {
      for (const node of nodes) if (node !== sender) node.deliver(delivery, place)
    }
    function send (delivery: Delivery): void {
      if (order === undefined) handOver(delivery)
      else inOrder({ delivery }, (place) => handOver(delivery, place))
    }
    const link = {
      lastNumber: 0,
      send,
      publish: async (delivery: Delivery) => send(delivery),
      ask: (command: BrokerValue) => onOthers({ command }, (node) => node.answer(command)),
      async revoke (revocation: Revocation) {
        revocations.add(revocation)
        await onOthers({ revocation }, (node) => node.revoke(revocation))
      },
      close: async () => { nodes.delete(sender as BrokerNode) }
    }
    return link
  }

  return {
    storesTenants: true,

    connect (self) {
      nodes.add(self)
      for (const revocation of revocations) self.revoke(revocation)
      if (self.history !== undefined) {
        order ??= new MemoryOrder(keepsHistory ? self.history : undefined)
        order.introduce(self.history)
      }
      return Object.assign(linkFrom(self), {
        trusted: true,
        calls: calls.storeFor(self.id),
        putTicket: async (key: string, value: string, ttl: number) => tickets.put(key, value, ttl),
        takeTicket: async (key: string) => tickets.take(key),
        stats: () => ({})
      })
    },

    connectSender: linkFrom
  }
}

/** The default broker. Apps in one process that are given the same one behave as nodes of one cluster. */
export function memoryBroker (): Broker {
  return createMemoryBroker(true)
}

/** For an app that names no broker. The default one knows the sockets of this process alone. */
export function warnIfClusterWorker (log: FastifyBaseLogger): void {
  if (!cluster.isWorker) return
  log.warn(
    'this process is a cluster worker and has no "broker", so revoke, sends and tickets do not reach the other ' +
    'workers; give broker: redisBroker(client), or broker: memoryBroker() if there is only one worker'
  )
}
