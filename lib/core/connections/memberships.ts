import type { Identity } from '../../../types/identity.js'
import type { Selector } from '../groups/selector.js'
import type { Rule, Verdict } from '../policy/rule.js'
import type { Parcel } from './parcel.js'

/** A membership, of a room or a channel, that lasts only while the identity passes the rule. */
export interface Guard {
  readonly rule: Rule
  readonly resource: unknown
}

/** The channels whose messages have to wait just now. */
export interface Holding {
  /** Gives `true` if the message has to wait, and will be sent later. */
  holdBack (id: string, parcel: Parcel, selector: Selector): boolean
}

/** One principal's channels on one connection, as the connection sees them. */
export interface Memberships {
  /** The channels under which it is in the index. */
  ids (): Iterable<string>
  /** What a new identity has to pass, to stay in each of those. */
  guards (): Guard[]
  /** Called within the step that changed the identity. A guard with no verdict came too late to be judged. */
  renewed (verdicts: ReadonlyMap<Guard, Verdict>, before: Identity): void
  /** The connection has gone on as another principal, which starts with no channels. */
  principalEnded (ending: Error): void
  /** Answers and stops the calls that have not finished, ahead of a close. */
  cutCalls (): void
  /** A message to this channel had no room, so the subscription cannot go on. It is called from within a send. */
  fellBehind (id: string): void
  /** The connection has ended. It may be called from within a send, so it must send nothing itself. */
  ended (code: number, reason: string, byServer: boolean): void
}
