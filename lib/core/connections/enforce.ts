import { setImmediate as nextTurn } from 'node:timers/promises'
import type { GroupKey, Member } from '../groups/group-index.js'
import type { ReauthorizeLog } from '../groups/reauthorize-log.js'
import { type Gatekeeper, toRefusal } from '../policy/gatekeeper.js'
import type { Rule } from '../policy/rule.js'
import { withDeadline } from '../../support/async.js'
import type { Guard } from './memberships.js'
import type { Principal } from './principal.js'
import type { Subject } from './subject.js'

interface EntryServices {
  readonly gatekeeper: Gatekeeper
  readonly registry: { readonly reauthorizeLog: ReauthorizeLog }
}

/** Throws unless the principal that asked is still there, and passes the rule. `act` runs in the same step as that finding. */
export async function enforce (
  gatekeeper: Gatekeeper, connection: Subject, principal: Principal, rule: Rule, resource: unknown, act?: () => void
): Promise<void> {
  for (;;) {
    if (principal.ending !== undefined) throw principal.ending
    connection.assertOpen()
    const { identity } = connection
    const denial = await gatekeeper.judge(rule, connection, connection.request, resource)
    // A verdict on an identity that was replaced meanwhile is worth nothing.
    if (connection.identity !== identity) continue
    if (denial !== undefined) throw toRefusal(denial)
    connection.assertOpen()
    return act?.()
  }
}

/**
 * Lets a connection into a group, a room or a channel, in the step in which it passes the guard. It gives up quietly
 * once that is no longer wanted. A `reauthorize` of the group meanwhile has passed the connection by, so it is judged again.
 */
export function enforceEntry (
  { gatekeeper, registry }: EntryServices, connection: Subject, guard: Guard, [key, value]: readonly [GroupKey, string], isWanted: () => boolean, enter: () => void
): Promise<void> {
  const entered: Member = { valuesOf: (asked) => asked === key ? [...connection.valuesOf(key), value] : connection.valuesOf(asked) }
  const { principal } = connection
  return withDeadline(connection.route.limits.handshakeTimeout, async (deadline) => {
    let isStale = false
    do {
      const { reauthorizeLog } = registry
      await enforce(gatekeeper, connection, principal, guard.rule, guard.resource, () => {
        isStale = reauthorizeLog.missed(connection, connection.route.hub, entered)
        if (!isStale && !deadline.passed && isWanted()) enter()
      })
      // So that the deadline can pass, should every try be overtaken.
      if (isStale) await nextTurn()
      if (deadline.passed || !isWanted()) return
    } while (isStale)
  })
}
