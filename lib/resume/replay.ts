import type { LiveConnection } from '../core/connections/connection.js'
import { CHANNEL_KEY } from '../protocol/channels.js'
import type { Allowance } from './allowance.js'
import { Audience, keyOf } from './audience.js'
import type { Claim } from './checkpoint.js'
import type { Journal } from './journal.js'
import type { Pacer } from './pacer.js'
import { messageIn } from './payloads.js'
import { covers } from './position.js'
import { type Owed, payerOf } from './verdict.js'

/** A replay waits while this much is still on its way to the reader. */
const HIGH_WATER = 128 * 1024

export interface ReplayServices {
  readonly journal: Journal
  readonly pacer: Pacer
  readonly allowance: Allowance
  readonly counts: { messagesSent: number }
}

/** Sends a client what it is owed, a step at a time, as fast as it reads. */
export class Replay {
  readonly #services: ReplayServices
  readonly #connection: LiveConnection
  readonly #channel: string | undefined
  readonly #claim: Claim
  readonly #to: number
  /** A message must be for the groups of the checkpoint, and for those of the moment at which it is replayed. */
  readonly #then: Audience
  #now: Audience | undefined
  #from: number

  constructor (services: ReplayServices, connection: LiveConnection, channel: string | undefined, claim: Claim, { from, to }: Owed) {
    this.#services = services
    this.#connection = connection
    this.#channel = channel
    this.#claim = claim
    this.#from = from
    this.#to = to
    this.#then = this.#now = this.#audience()
  }

  groupsChanged (): void {
    this.#now = undefined
  }

  /** Gives `false` if it could not be finished. It stops once `isWanted` gives `false`. Its first step is in the verdict's turn. */
  async run (isWanted: () => boolean): Promise<boolean> {
    const { pacer } = this.#services
    const { socket, limits } = this.#connection
    const highWater = Math.min(HIGH_WATER, limits.maxBufferedBytes / 4)
    while (this.#from < this.#to && isWanted()) {
      if (socket.bufferedAmount > highWater) {
        // A reader that has stopped takes no turns from the others.
        while (socket.bufferedAmount > highWater && isWanted()) await pacer.rest()
      } else if (!this.#step(highWater)) {
        return false
      }
      if (this.#from < this.#to) await pacer.turn()
    }
    return true
  }

  #audience (): Audience {
    return new Audience(this.#connection, [this.#connection.id, ...this.#claim.checkpoint.ids], this.#channel)
  }

  #step (maxBytes: number): boolean {
    const { journal: { messages }, allowance, counts } = this.#services
    if (this.#from < messages.start) return false
    const then = this.#then
    const now = this.#now ??= this.#audience()
    const keys = this.#channel === undefined ? [...then.keys].filter((key) => now.keys.has(key)) : [keyOf(CHANNEL_KEY, this.#channel)]
    const { entries, next } = messages.page(keys, this.#from, this.#to)
    const time = Date.now()
    let [bytes, cost] = [0, 0]
    this.#from = next
    for (const entry of entries) {
      if (bytes >= maxBytes) {
        this.#from = entry.serial
        break
      }
      cost += entry.cost
      if (covers(this.#claim.position, entry) || !then.isIn(entry.selector) || (now !== then && !now.isIn(entry.selector))) continue
      if (!this.#connection.write(messageIn(entry.payload), time)) return false
      counts.messagesSent++
      bytes += entry.payload.size
    }
    return allowance.charge(payerOf(this.#connection), cost) || this.#from >= this.#to
  }
}
