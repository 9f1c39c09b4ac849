import type { BrokerSender, Revocation, SenderLink } from '../../../types/broker.js'
import type { Connection, ConnectionInfo, Selection, Target } from '../../../types/connections.js'
import type { Scalar } from '../../../types/identity.js'
import type { TenantScope, WsAuth } from '../../../types/manager.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { errors } from '../../support/errors.js'
import { expectArgument } from '../../support/expect.js'
import { handled } from '../../support/failure.js'
import { toRoomName } from '../connections/rooms.js'
import type { Selector } from '../groups/selector.js'
import type { Targeting } from '../groups/targeting.js'
import { toRevocation } from '../identity/revocations.js'
import { Message } from '../wire/message.js'
import type { LocalNode } from './local-node.js'

/** How a selection reaches connections: those of this node directly, and the others through the broker. */
export interface Cluster {
  readonly node: LocalNode
  readonly link: SenderLink
  readonly targeting: Targeting
  readonly log: BrokerSender['log']
  /** Revokes on every node. */
  revoke (revocation: Revocation): Promise<void>
  /** How long a revocation has to be kept, if not for good. */
  readonly revocationLife?: number
}

/** The same cluster, with every target kept inside one tenant. */
export function withinTenant (cluster: Cluster, source: unknown): Cluster {
  return { ...cluster, targeting: cluster.targeting.within(source) }
}

type BasicScope = Pick<TenantScope, 'to' | 'all' | 'revoke'>

/** The ways to pick an audience, for `app.wsAuth` and for an emitter. `extend` gives those that features add. */
export function createScope (
  whole: Cluster, extend: (cluster: Cluster) => Omit<TenantScope, keyof BasicScope>
): TenantScope & Pick<WsAuth, 'within'> {
  const scopeOf = (cluster: Cluster): TenantScope => ({
    to: (target) => new ClusterSelection(cluster, { to: cluster.targeting.to(target) }),
    all: () => new ClusterSelection(cluster, { to: cluster.targeting.all() }),
    ...extend(cluster),
    async revoke (target, options) {
      const terms = { tenant: cluster.targeting.tenant, life: cluster.revocationLife }
      await cluster.revoke(toRevocation(target, options, terms))
    }
  })
  return { ...scopeOf(whole), within: (tenant) => scopeOf(withinTenant(whole, tenant)) }
}

const sum = (counts: readonly number[]): number => counts.reduce((total, count) => total + count, 0)

/** Acts on this node's connections at once, and on the other nodes' through the broker. */
export class ClusterSelection implements Selection {
  readonly #cluster: Cluster
  readonly #selector: Selector

  constructor (cluster: Cluster, selector: Selector) {
    this.#cluster = cluster
    this.#selector = selector
  }

  except (target: Target): ClusterSelection {
    const clauses = this.#cluster.targeting.narrowing(target)
    const change = clauses === 'all' ? { to: [] } : { except: [...this.#selector.except ?? [], clauses] }
    return new ClusterSelection(this.#cluster, { ...this.#selector, ...change })
  }

  /** The same connections, with a feature's own fields in the selector. It is static, since apps hold instances. */
  static with (selection: ClusterSelection, fields: Omit<Selector, 'to' | 'except'>): ClusterSelection {
    return new ClusterSelection(selection.#cluster, { ...selection.#selector, ...fields })
  }

  send (data: unknown): void {
    this.#dispatch('send', data)
  }

  async publish (data: unknown): Promise<void> {
    await this.#dispatch('publish', data)
  }

  async count (): Promise<number> {
    return sum(await this.#everywhere<number>('count'))
  }

  async list (): Promise<ConnectionInfo[]> {
    const lists = await this.#everywhere<ConnectionInfo[]>('list')
    // JSON drops the user of an anonymous connection, and every node's entries should look alike.
    return lists.flat().map(({ id, user, route, connectedAt }) => ({ id, user, route, connectedAt }))
  }

  join (room: Scalar, options?: unknown): Promise<void> {
    return this.#changeRooms('join', room, options)
  }

  leave (room: Scalar): Promise<void> {
    return this.#changeRooms('leave', room)
  }

  async close (code: number = CloseCode.Forbidden, reason = ''): Promise<void> {
    await this.#everywhere('close', { code, reason })
  }

  async reauthorize (): Promise<void> {
    await this.#everywhere('reauthorize')
  }

  local (): Connection[] {
    return this.#cluster.node.select(this.#selector).map(({ handle }) => handle)
  }

  /** Rooms are often named by clients, who must not be able to cause an unhandled rejection. */
  #changeRooms (name: 'join' | 'leave', room: Scalar, options?: unknown): Promise<void> {
    const change = async (): Promise<void> => {
      // A policy cannot cross nodes, and dropping it would admit everybody.
      expectArgument(options === undefined,
        'a selection\'s join() takes no policy; call join(room, { policy }) on each connection of local()')
      const full = sum((await this.#everywhere(name, { room: toRoomName(room) })).map(Number))
      if (full > 0) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED(`maxRooms on ${full} of the connections`)
    }
    return handled(change(), (err) => this.#cluster.log.warn({ err }, 'a selection\'s %s failed', name))
  }

  /** The broker's queue comes first, since it gives the message its number. */
  #dispatch (method: 'send' | 'publish', data: unknown): void | Promise<void> {
    const message = new Message(data)
    const result = this.#cluster.link[method]({ selector: this.#selector, data: message.data })
    this.#cluster.node.deliver(this.#selector, message)
    return result
  }

  async #everywhere<Answer> (name: string, args?: object): Promise<Answer[]> {
    const { node, link } = this.#cluster
    const command = { name, selector: this.#selector, ...args }
    const [here, elsewhere] = await Promise.all([node.run(command), link.ask(command)])
    return [here, ...elsewhere] as Answer[]
  }
}
