import type { ConnectionInfo } from '../../../types/connections.js'
import type { LiveConnection } from '../connections/connection.js'
import { toRoomName } from '../connections/rooms.js'
import { readSelector } from '../groups/selector.js'
import { expectArgument, isRecord } from '../../support/expect.js'
import { checkClose } from '../wire/closing.js'
import type { LocalNode } from './local-node.js'

type Arguments = Readonly<Record<string, unknown>>

/** The dialect of a hub's connection. */
export interface HubDialect {
  obey (order: Arguments): Promise<unknown>
}

/** What a selection can have each node do. Each checks its arguments, which may come from another node. */
const commands = {
  count: (connections): number => connections.length,

  list: (connections): ConnectionInfo[] => connections.map((connection) => connection.toJSON()),

  /** Gives how many were at `maxRooms`. */
  join (connections, { room }): number {
    const name = toRoomName(room)
    return connections.filter(({ rooms }) => !rooms.add(name)).length
  },

  leave (connections, { room }): null {
    const name = toRoomName(room)
    for (const connection of connections) connection.leave(name)
    return null
  },

  close (connections, { selector, code, reason }, node): null {
    checkClose(code, reason)
    node.departed.shutOut(readSelector(selector))
    for (const connection of connections) connection.close(code as number, reason as string)
    return null
  },

  async reauthorize (connections, { selector }, node): Promise<null> {
    await node.reauthorize(readSelector(selector), connections)
    return null
  },

  /** For one hub connection. Gives `null` on the nodes that do not have it. */
  hub ([connection], order): Promise<unknown> | null {
    return (connection?.dialect as Partial<HubDialect> | undefined)?.obey?.(order) ?? null
  }
} satisfies Record<string, (connections: LiveConnection[], args: Arguments, node: LocalNode) => unknown>

export type CommandName = keyof typeof commands
export type Answer<Name extends CommandName> = Awaited<ReturnType<typeof commands[Name]>>

/** Runs `{ name, selector, ...arguments }` on this node's connections. It takes effect within the call. */
export function runCommand (node: LocalNode, command: unknown): unknown {
  expectArgument(isRecord(command) && Object.hasOwn(commands, String(command.name)), 'the broker carried a command that is not known')
  return commands[command.name as CommandName](node.select(readSelector(command.selector)), command, node)
}
