import { errors } from '../support/errors.js'
import type { FirstMessageUpgrade } from './early-upgrade.js'

type Waiter = FirstMessageUpgrade

/** An address with more than this share of a full room is taken for a flood. */
const FAIR_SHARE = 0.1

function oldestSilent (waiters: Iterable<Waiter>): Waiter | undefined {
  for (const waiter of waiters) if (!waiter.isBeingJudged) return waiter
  return undefined
}

/** The sockets that are open and have not been admitted. Upgrades that bring a credential never come here. */
export class WaitingRoom {
  readonly #waiters = new Set<Waiter>()
  readonly #byAddress = new Map<string, Set<Waiter>>()
  readonly #seats: number
  /** The waiters of the address that has the most, as of the last arrival. */
  #crowd = new Set<Waiter>()

  constructor (seats: number) {
    this.#seats = seats
  }

  enter (waiter: Waiter): void {
    if (this.#waiters.size >= this.#seats) {
      const loser = this.#loserTo(waiter)
      if (loser === undefined) throw new errors.FST_WS_AUTH_SERVER_FULL('maxWaitingSockets')
      this.leave(loser)
      loser.evict()
    }
    const neighbours = this.#byAddress.get(waiter.address) ?? new Set()
    this.#byAddress.set(waiter.address, neighbours.add(waiter))
    this.#waiters.add(waiter)
    if (neighbours.size > this.#crowd.size) this.#crowd = neighbours
  }

  leave (waiter: Waiter): void {
    if (!this.#waiters.delete(waiter)) return
    const neighbours = this.#byAddress.get(waiter.address)!
    neighbours.delete(waiter)
    if (neighbours.size === 0) this.#byAddress.delete(waiter.address)
  }

  /**
   * A flood from one address pays for every seat, however fast it is and however slow its tokens are to check.
   * Otherwise the socket that has been silent longest goes, since a real client speaks soon.
   */
  #loserTo (newcomer: Waiter): Waiter | undefined {
    const crowd = this.#crowd
    if (crowd.size <= Math.max(1, this.#seats * FAIR_SHARE)) return oldestSilent(this.#waiters)
    const [oldest] = crowd
    return oldestSilent(crowd) ?? (oldest!.address === newcomer.address ? undefined : oldest)
  }
}
