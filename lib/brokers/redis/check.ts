import type { BrokerSender } from '../../../types/broker.js'
import { isPassing, UNSUITABLE } from './refusals.js'
import type { Session } from './session.js'

/**
 * Tries every command that the scripts use, since Redis's own refusal names none, and some would be needed only much
 * later. Throws if one is refused, and warns of risky settings. Gives `false` if Redis is in no state to tell.
 */
export async function checkServer (session: Session, { id, log }: BrokerSender): Promise<boolean> {
  const [failures, policy] = await session.run('check', [], `${id}:check`)
  const refused = failures.filter(([, reason]) => !isPassing(reason))
  if (refused[0] !== undefined) throw new Error(`${UNSUITABLE} ${[...new Set(refused.map(([command]) => command))].join(', ')} (${refused[0][1]})`)
  if (failures.length > 0) return false
  if (policy === null) {
    log.warn('Redis does not answer INFO in scripts, so a restart with older data may go unnoticed: allow INFO')
  } else if (policy !== 'noeviction' && policy !== '' && !policy.startsWith('volatile-')) {
    // A volatile-* policy evicts only tickets and answers. Without those, a handshake or a command fails closed.
    log.warn({ policy }, `Redis's maxmemory-policy is ${policy}, so it may evict revocations, messages or tickets: set it to noeviction`)
  }
  return true
}
