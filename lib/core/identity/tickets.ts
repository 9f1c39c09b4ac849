// Single-use tickets: a credential, stored in the broker under the hash of a random string.
import { randomBytes } from 'node:crypto'
import type { BrokerLink } from '../../../types/broker.js'
import type { TicketOptions } from '../../../types/manager.js'
import { digestOf } from '../../support/digest.js'
import { errors } from '../../support/errors.js'
import { expectArgument, expectOptionsOf, isDuration, isName } from '../../support/expect.js'
import { ExpiringMap } from '../../support/expiring-map.js'
import { type Credential, type Grant, isCredential } from './credential.js'

/** Stored in Redis: a change needs a new `v`, and a reader for the old one. */
interface StoredTicket {
  v: 1
  credential: Credential
  /** Whose allowance it counts against. */
  holder: string
  route?: string
}

const TICKET_SHAPE = /^[\w-]{43}$/

/** Past this, a user's new ticket cancels their oldest, so one user cannot fill the store for all. */
const MAX_PER_USER = 1_000

function readStored (json: string | undefined): StoredTicket | undefined {
  try {
    const stored = JSON.parse(json ?? '') as StoredTicket
    return stored.v === 1 && isCredential(stored.credential) ? stored : undefined
  } catch {
    return undefined
  }
}

interface Terms {
  readonly ttl: number
  readonly route: string | undefined
}

export function readTicketOptions (options: TicketOptions = {}): Terms {
  expectOptionsOf('createTicket', options, ['ttl', 'route'])
  const { ttl = 30_000, route } = options
  expectArgument(isDuration(ttl), '"ttl" must be a positive number of milliseconds')
  expectArgument(!('route' in options) || isName(route),
    '"route" must be a route\'s declared URL; leave it out for a ticket to any route')
  return { ttl, route }
}

export class Tickets {
  readonly #link: BrokerLink
  /** When each of a user's tickets ends, by key, oldest first. One spent on another node counts until then. */
  readonly #byHolder = new ExpiringMap<{ until: number, live: Map<string, number> }>()

  constructor (link: BrokerLink) {
    this.#link = link
  }

  async create ({ credential, identity }: Grant, { ttl, route }: Terms): Promise<string> {
    const ticket = randomBytes(32).toString('base64url')
    const holder = JSON.stringify([identity.issuer, identity.user ?? [digestOf(JSON.stringify(credential.payload))]])
    const stored = JSON.stringify({ v: 1, credential, holder, route } satisfies StoredTicket)
    const lifetime = Math.max(1, Math.ceil(Math.min(ttl, (credential.expiresAt ?? Infinity) - Date.now())))
    await this.put(holder, digestOf(ticket), stored, lifetime)
    return ticket
  }

  /** Stores a value for one `takeTicket` on any node, within the holder's allowance. */
  async put (holder: string, key: string, value: string, lifetime: number): Promise<void> {
    const cancelled = this.#record(holder, key, Date.now() + lifetime)
    try {
      if (cancelled !== undefined) await this.#link.takeTicket(cancelled)
      await this.#link.putTicket(key, value, lifetime)
    } catch (error) {
      this.#forget(holder, key)
      throw error
    }
  }

  /** Spends the ticket, also when it is for another route. */
  async redeem (ticket: string, route: string): Promise<Credential> {
    const key = digestOf(ticket)
    const stored = TICKET_SHAPE.test(ticket) ? readStored(await this.#link.takeTicket(key)) : undefined
    if (stored !== undefined) this.#forget(stored.holder, key)
    if (stored === undefined || (stored.route ?? route) !== route) throw new errors.FST_WS_AUTH_TICKET_INVALID()
    return stored.credential
  }

  /** Gives the key of the ticket that has to make way, if any. */
  #record (holder: string, key: string, until: number): string | undefined {
    const { live = new Map<string, number>(), until: lastEnd = 0 } = this.#byHolder.get(holder) ?? {}
    const now = Date.now()
    for (const [other, end] of live) {
      if (end <= now) live.delete(other)
      // Lifetimes differ, so only a full scan finds every lapsed ticket; that matters at the limit alone.
      else if (live.size < MAX_PER_USER) break
    }
    this.#byHolder.set(holder, { until: Math.max(lastEnd, until), live: live.set(key, until) })
    if (live.size <= MAX_PER_USER) return undefined
    const [oldest] = live.keys()
    live.delete(oldest!)
    return oldest
  }

  #forget (holder: string, key: string): void {
    const held = this.#byHolder.get(holder)
    if (held?.live.delete(key) && held.live.size === 0) this.#byHolder.delete(holder)
  }
}
