import type { LiveConnection } from '../core/connections/connection.js'
import type { Allowance } from './allowance.js'
import { Audience, byRoomKey, cutKey, keyOf, tokenKeyIn } from './audience.js'
import type { Claim } from './checkpoint.js'
import type { Journal } from './journal.js'
import type { Log } from './log.js'
import { covers, type Position } from './position.js'

/** Why a client cannot resume, for the log. */
export type Reason = string

/** The serials of the journal's messages among which are those that a client is owed. */
export interface Owed {
  readonly from: number
  readonly to: number
}

/** Each node that dies with messages in its queue leaves an entry in `ahead` for good. */
const MOST_AHEAD = 8

/** Who pays for a replay. Anonymous callers share one allowance. */
export const payerOf = ({ identity }: LiveConnection): string => identity.user === undefined ? '' : keyOf(identity.issuer ?? '', identity.user)

function findAny<Payload> (log: Log<Payload>, keys: readonly string[], from: number, position: Position, audience: Audience | undefined): { found: boolean, cost: number } {
  let cost = 0
  while (from < log.end) {
    const { entries, next } = log.page(keys, from, log.end)
    for (const entry of entries) {
      cost += entry.cost
      if (!covers(position, entry) && (audience?.isIn(entry.selector) ?? true)) return { found: true, cost }
    }
    from = next
  }
  return { found: false, cost }
}

/** Whether this node has yet to learn something that the verdict needs. */
export const isTooEarly = ({ eras, head }: Journal, { position }: Claim): boolean => !eras.isSettled || head < position.mark

/** Decides whether the journal holds exactly what the client has missed. Its signature has held for the connection as it is now. */
export function judge (journal: Journal, allowance: Allowance, claim: Claim, connection: LiveConnection, channel: string | undefined): Owed | Reason {
  const { checkpoint, position } = claim
  const { messages, barriers, eras } = journal
  if (isTooEarly(journal, claim)) return 'this node has not caught up with the broker'
  if (!eras.knows(position) || !eras.knows(checkpoint)) return 'this node has not seen all that was sent since'
  if (position.ahead.some(([sender, number]) => sender === journal.id && number > journal.sent)) return 'its tag names a message that this node has not sent'
  if (journal.stillAhead(position.ahead).length > MOST_AHEAD) return 'too many nodes have died with its messages'
  const from = messages.firstAfter(position)
  // Only what the signer could check counts here. The tag is the client's to choose, and other nodes' numbers came from tags.
  const checked = { ...checkpoint, ahead: checkpoint.ahead.filter(([sender]) => sender === checkpoint.node) }
  const firstBarrier = barriers.firstAfter(checked)
  if (from === undefined || firstBarrier === undefined) return 'what it has missed is no longer kept'

  const id = checkpoint.ids[0]!
  const audience = new Audience(connection, [id], channel)
  const keys = [...audience.keys, ...checkpoint.token, cutKey(id, channel)]
  const { tenant } = connection
  if (tenant !== undefined) keys.push(...checkpoint.token.map((key) => tokenKeyIn(tenant, key)))
  const { found, cost } = findAny(barriers, keys, firstBarrier, checked, audience)
  allowance.charge(payerOf(connection), cost)
  if (found) return 'a command, a revocation or a dropped message concerns it'
  if (channel !== undefined && findAny(messages, [byRoomKey(channel)], from, position, undefined).found) return 'a message to the channel went by rooms'
  return { from, to: messages.end }
}
