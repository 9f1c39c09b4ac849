import { answer, append, appendQuickly } from './lua/append.js'
import { check } from './lua/check.js'
import { look, pulse } from './lua/pulse.js'
import { putTicket, shareKey, takeTicket } from './lua/stores.js'
import { endTurn, takeTurn } from './lua/turns.js'

export const SCRIPTS = { pulse, look, append, appendQuickly, answer, takeTurn, endTurn, check, shareKey, putTicket, takeTicket }

/** `dueIn` is the milliseconds until a pulse would have news or work, such as a node that counts as dead. */
type PulseReply = [
  era: string, head: string, eraAge: number, restoringNodes: number, liveNodes: string[], time: number, cursors: string[],
  dueIn: number | null
]

export const toPulse = ([era, head, eraAge, restoringNodes, liveNodes, time, cursors, dueIn]: PulseReply) =>
  ({ era, head, eraAge, restoringNodes, liveNodes, time, cursors, dueIn: dueIn ?? Infinity })

export type Pulse = ReturnType<typeof toPulse>

export interface ScriptReplies {
  pulse: PulseReply
  look: PulseReply
  /** Nothing means that the slowest node must read on first. */
  append: [era: string, id: string, liveNodes: string[] | null] | null
  appendQuickly: [era: string, id: string, liveNodes: null] | null
  takeTurn: 0 | 1
  endTurn: number | null
  /** The policy is `null` if `INFO` is refused. */
  check: [failures: Array<[command: string, reason: string]>, evictionPolicy: string | null]
  answer: null
  shareKey: string
  putTicket: 0 | 1
  takeTicket: string | null
}
