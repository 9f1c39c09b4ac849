import type { Identity } from '../../../types/identity.js'
import { previewRequest } from '../../core/connections/handle.js'
import type { Core } from '../../core/core.js'
import type { Member } from '../../core/groups/group-index.js'
import type { ReauthorizeLog } from '../../core/groups/selector.js'
import { CHANNEL_KEY } from '../../protocol/channels.js'
import { withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { statusOf } from '../../support/failure.js'
import type { Subscription } from '../subscription.js'
import { isOfTenant } from './room.js'

/** Each may be a database query. */
const JUDGED_AT_ONCE = 64

interface Absence {
  readonly until: number
  /** The last one that had the seat. */
  readonly subscription: Subscription
  /** Its connection may still be open, and get another. */
  identity: Identity
  /** It has to be judged again. */
  isDoubted: boolean
}

interface Exits<Seat> {
  /** Its time is up. */
  vacate (seat: Seat): void
  /** Its user would not be let in again. */
  expel (seat: Seat): void
}

/** The seats that are kept for users who may come back, for as long as they would be let in. */
export class KeptSeats<Seat> {
  readonly #services: Pick<Core, 'gatekeeper' | 'registry'>
  readonly #exits: Exits<Seat>
  readonly #absences = new Map<Seat, Absence>()
  /** Unset while no seat is kept, since it pins all later entries. */
  #seen: ReauthorizeLog | undefined
  #judging = 0

  constructor (services: Pick<Core, 'gatekeeper' | 'registry'>, exits: Exits<Seat>) {
    this.#services = services
    this.#exits = exits
  }

  keep (seat: Seat, subscription: Subscription, until: number): void {
    this.#seen ??= this.#services.registry.reauthorizeLog
    this.#absences.set(seat, { until, subscription, identity: subscription.connection.identity, isDoubted: false })
  }

  delete (seat: Seat): void {
    this.#absences.delete(seat)
    if (this.#absences.size === 0) this.#seen = undefined
  }

  tick (now: number): void {
    const { gatekeeper, registry: { reauthorizeLog } } = this.#services
    const seen = this.#seen
    if (seen === undefined) return
    this.#seen = reauthorizeLog
    for (const [seat, absence] of this.#absences) {
      const { connection } = absence.subscription
      if (gatekeeper.revocations.has(connection)) {
        this.#exits.expel(seat)
        continue
      }
      if (now >= absence.until) {
        this.#exits.vacate(seat)
        continue
      }
      absence.isDoubted ||= connection.identity !== absence.identity || (seen !== reauthorizeLog && wasReauthorized(seen, absence.subscription))
      if (absence.isDoubted && this.#judging < JUDGED_AT_ONCE) this.#judge(seat, absence)
    }
  }

  /** Never rejects. Only a refusal counts: a user whose token has just expired is on the way back with another. */
  async #judge (seat: Seat, absence: Absence): Promise<void> {
    const { gatekeeper } = this.#services
    const { id, connection, rule, resource } = absence.subscription
    const { credential, request } = connection
    absence.identity = connection.identity
    absence.isDoubted = false
    this.#judging++
    try {
      await withDeadline(connection.limits.handshakeTimeout, async () => gatekeeper.admit(credential, connection.judgedRequest, (context) => {
        if (!isOfTenant(id, gatekeeper.tenantOf(context.identity))) throw new errors.FST_WS_AUTH_FORBIDDEN()
        return rule({ ...context, resource, request: previewRequest(connection, { credential, identity: context.identity }, request) })
      }))
    } catch (error) {
      const status = statusOf(error)
      const isRefusal = status === 403 || (status === 401 && !(error instanceof errors.FST_WS_AUTH_TOKEN_EXPIRED))
      if (isRefusal && this.#absences.get(seat) === absence) this.#exits.expel(seat)
    } finally {
      this.#judging--
    }
  }
}

/** Whether a `reauthorize` since `seen` would have reached the subscription, had it not ended. */
function wasReauthorized (seen: ReauthorizeLog, { id, connection }: Subscription): boolean {
  const member: Member = { valuesOf: (key) => key === CHANNEL_KEY ? [id] : connection.valuesOf(key) }
  return seen.missed(member, member)
}
