import type { Connection, ConnectionInfo, Selection, Target } from '../../../types/connections.js'
import type { Scalar } from '../../../types/identity.js'
import { toRoomName } from '../connections/rooms.js'
import type { Selector } from '../groups/selector.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { errors } from '../../support/errors.js'
import { expectArgument } from '../../support/expect.js'
import { handled } from '../../support/failure.js'
import { Message } from '../wire/message.js'
import type { Cluster } from './cluster.js'
import { type Answer, type CommandName, runCommand } from './commands.js'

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

  /** The same connections, for one event of a hub. */
  withDetails (details: Selector['details']): ClusterSelection {
    return details === undefined ? this : new ClusterSelection(this.#cluster, { ...this.#selector, details })
  }

  send (data: unknown): void {
    this.#dispatch('send', data)
  }

  async publish (data: unknown): Promise<void> {
    await this.#dispatch('publish', data)
  }

  async count (): Promise<number> {
    return sum(await this.#everywhere('count'))
  }

  async list (): Promise<ConnectionInfo[]> {
    // JSON drops the user of an anonymous connection, and every node's entries should look alike.
    return (await this.#everywhere('list')).flat().map(({ id, user, route, connectedAt }) => ({ id, user, route, connectedAt }))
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
      expectArgument(options === undefined, 'a selection\'s join() takes no policy; call join(room, { policy }) on each connection of local()')
      const full = sum((await this.#everywhere(name, { room: toRoomName(room) })).map(Number))
      if (full > 0) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED(`maxRooms on ${full} of the connections`)
    }
    return handled(change(), (err) => this.#cluster.log.warn({ err }, 'a selection\'s %s failed', name))
  }

  /** The broker's queue comes first, since it gives the message the number that resuming goes by. */
  #dispatch (method: 'send' | 'publish', data: unknown): void | Promise<void> {
    const message = new Message(data)
    const result = this.#cluster.link[method]({ selector: this.#selector, data: message.data })
    this.#cluster.node.deliver(this.#selector, message)
    return result
  }

  async #everywhere<Name extends CommandName> (name: Name, args?: object): Promise<Array<Answer<Name>>> {
    const command = { name, selector: this.#selector, ...args }
    const [here, elsewhere] = await Promise.all([runCommand(this.#cluster.node, command), this.#cluster.link.ask(command)])
    return [here, ...elsewhere] as Array<Answer<Name>>
  }
}
