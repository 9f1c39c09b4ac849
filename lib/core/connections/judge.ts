// A policy may wait, and the connection may change meanwhile. Every verdict on an open connection comes through here,
// and is used only in a step in which it is still current.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { isPending, withDeadline } from '../../support/async.js'
import type { GroupKey, Member } from '../groups/group-index.js'
import { toRefusal } from '../policy/denials.js'
import type { Rule } from '../policy/rule.js'
import type { LiveConnection } from './connection.js'

/** A rule, and what it is asked about. A membership with a guard lasts only while the identity passes it. */
export interface Guard {
  readonly rule: Rule
  readonly resource: unknown
}

interface Terms {
  /** The connection as it will be once `act` has let it into a group. */
  readonly entering?: Member
  /** Once this gives `false`, the guard is not asked again. */
  readonly isWanted?: () => boolean
  /** Each new identity gets the whole timeout. Otherwise all tries share it. */
  readonly restartsTimeout?: boolean
}

/**
 * Tells `act` whether the principal that asked passes the guard. Gives a promise only if a check waits, and that
 * rejects if none is decided in time.
 */
export function judge (
  connection: LiveConnection, { rule, resource }: Guard, act: (refusal?: Error) => void,
  { entering, isWanted, restartsTimeout }: Terms
): Promise<void> | undefined {
  const { principal, core: { gatekeeper, registry } } = connection
  let { identity } = connection
  let since = registry.reauthorizeLog
  let verdict = gatekeeper.judge(rule, connection, connection.request, resource)
  if (!isPending(verdict)) {
    act(verdict && toRefusal(verdict))
    return undefined
  }
  return withDeadline(connection.limits.handshakeTimeout, async (deadline) => {
    for (;;) {
      const denial = await verdict
      if (deadline.passed) return
      if (principal.ending !== undefined) return act(principal.ending)
      // A `reauthorize` of the group meanwhile did not find the connection, since that was not yet in it.
      const wasMissed = denial === undefined && entering !== undefined && since.missed(connection, entering)
      if (connection.identity === identity && !wasMissed) return act(denial && toRefusal(denial))
      if (restartsTimeout) deadline.restart()
      // So that the deadline can pass, should every try be overtaken.
      await nextTurn()
      if (isWanted?.() === false) return
      identity = connection.identity
      since = registry.reauthorizeLog
      if (!deadline.passed && principal.ending === undefined) {
        verdict = gatekeeper.judge(rule, connection, connection.request, resource)
      }
    }
  })
}

/** A group that a connection is to enter, in the step in which it passes the guard. */
interface Entry {
  readonly key: GroupKey
  readonly value: string
  readonly isWanted: () => boolean
  enter (): void
}

/** Rejects unless the connection is open and passes the guard. It never decides within the call. */
export async function enforce (connection: LiveConnection, { rule, resource }: Guard, entry?: Entry): Promise<void> {
  const entering = entry && {
    valuesOf: (key: GroupKey) => [...connection.valuesOf(key), ...key === entry.key ? [entry.value] : []]
  }
  const whileLive: Rule = async (context) => {
    connection.assertLive()
    return await rule(context)
  }
  await judge(connection, { rule: whileLive, resource }, (refusal) => {
    if (refusal !== undefined) throw refusal
    connection.assertLive()
    if (entry?.isWanted()) entry.enter()
  }, { entering, isWanted: entry?.isWanted })
}
