import type { Duplex } from 'node:stream'
import type { Identity } from '../../../types/identity.js'
import type { SocketRoute } from './route.js'

interface Closing {
  readonly route: SocketRoute
  readonly identity: Identity
}

/**
 * Closing sockets that get extra time, because their peers may still be reading. They have left the count of open
 * connections but still hold their messages, so each route's limits on connections apply to them once more.
 */
export class Lingerers {
  readonly #counts = new Map<string, number>()
  readonly #verdicts = new WeakMap<Closing, boolean>()

  /** Gives whether the socket may stay. The first call takes its place, which is free again when the socket has closed. */
  keep (closing: Closing, transport: Duplex): boolean {
    if (!this.#verdicts.has(closing)) this.#verdicts.set(closing, this.#takePlace(closing, transport))
    return this.#verdicts.get(closing)!
  }

  refuse (closing: Closing): void {
    this.#verdicts.set(closing, false)
  }

  #takePlace ({ route: { url, limits }, identity: { issuer, user } }: Closing, transport: Duplex): boolean {
    const caps = new Map([[url, limits.maxConnections]])
    if (user !== undefined) caps.set(JSON.stringify([url, issuer, user]), limits.maxConnectionsPerUser)
    for (const [key, cap] of caps) if ((this.#counts.get(key) ?? 0) >= cap) return false
    this.#add(caps.keys(), 1)
    transport.once('close', () => this.#add(caps.keys(), -1))
    return true
  }

  #add (keys: Iterable<string>, change: number): void {
    for (const key of keys) {
      const count = (this.#counts.get(key) ?? 0) + change
      if (count === 0) this.#counts.delete(key)
      else this.#counts.set(key, count)
    }
  }
}
