import type { Subject } from '../core/connections/subject.js'
import { type Gatekeeper, toRefusal } from '../core/policy/gatekeeper.js'
import type { Rule } from '../core/policy/rule.js'
import { isPending, withDeadline } from '../support/async.js'

/**
 * Judges a call against the connection's identity, and tells `decide` in a step in which that identity is still current.
 * Gives a promise only if a check is asynchronous.
 */
export function judgeCall (gatekeeper: Gatekeeper, connection: Subject, rule: Rule, args: unknown[], decide: (refusal?: Error) => void): Promise<void> | undefined {
  const { identity, principal, route: { limits } } = connection
  const verdict = gatekeeper.judge(rule, connection, connection.request, args)
  if (!isPending(verdict)) {
    decide(verdict && toRefusal(verdict))
    return undefined
  }
  return withDeadline(limits.handshakeTimeout, () => verdict).then((denial) => {
    if (principal.ending !== undefined) return decide(principal.ending)
    return connection.identity === identity ? decide(denial && toRefusal(denial)) : judgeCall(gatekeeper, connection, rule, args, decide)
  }, decide)
}
