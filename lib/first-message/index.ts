// Takes a token from a socket's first message, for libraries whose clients send it there. The plugin loads this for
// the first route whose protocol has `tokenFrom`. Sockets wait in a WaitingRoom, and an EarlySocket holds their
// messages.
import type { Core } from '../core/core.js'
import type { GuardedRoute } from '../core/handshake/route-options.js'
import { FirstMessageUpgrade } from './early-upgrade.js'
import { WaitingRoom } from './waiting-room.js'

/** The room of the routes that have no `maxWaitingSockets` of their own. */
const sharedRooms = new WeakMap<Core, WaitingRoom>()

export function takeTokensInFirstMessage (route: GuardedRoute): void {
  const { core, ownLimits: { maxWaitingSockets } } = route
  if (!sharedRooms.has(core)) sharedRooms.set(core, new WaitingRoom(core.limits.maxWaitingSockets))
  const room = maxWaitingSockets === undefined ? sharedRooms.get(core)! : new WaitingRoom(maxWaitingSockets)
  route.upgradeEarly = (reply) => new FirstMessageUpgrade(reply, route, room)
}
