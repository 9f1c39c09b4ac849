import type { Protocol } from '../../../types/options.js'
import type { Rule } from '../policy/rule.js'
import type { AllLimits } from '../../support/limits.js'

/** Marks a protocol whose client sends an unanswered request again. One that is heard after a close would run twice. */
export const kRepeatsRequests = Symbol.for('fastify-ws-auth.repeatsRequests')

/** What the connections of one route share. */
export interface SocketRoute {
  /** As declared, prefix included. */
  readonly url: string
  readonly rule: Rule
  readonly limits: AllLimits
  /** How long a write may wait for others, in milliseconds. */
  readonly coalesce: number
  /** The URL again, if the route is a hub. */
  readonly hub: string | undefined
  /** Set if the messages belong to another library. */
  readonly protocol: Protocol | undefined
}
