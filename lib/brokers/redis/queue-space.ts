import { isRecord } from '../../support/expect.js'

/** Bytes by audience. */
type Shares = Map<string, number>

/** What a batch has to give back. */
export interface Held {
  bytes: number
  reserved: number
  readonly shares: Shares
}

/** The audience of a drop that may concern any connection. */
export const EVERYONE = ''

/** Room for the names of about 120,000 users, however small the queue is. */
const MIN_RESERVE = 8 * 1024 * 1024

/** A selector as JSON, without its exceptions: a room whose senders each leave themselves out is still one audience. */
export function audienceOf (selector: unknown): string {
  return JSON.stringify(isRecord(selector) ? { ...selector, except: undefined, details: undefined } : selector) ?? 'null'
}

function addTo (shares: Shares, audience: string, bytes: number): void {
  const total = (shares.get(audience) ?? 0) + bytes
  if (total === 0) shares.delete(audience)
  else shares.set(audience, total)
}

/**
 * Decides what fits in the queue for Redis. The first half is for anyone. Of the second, an audience may hold half as
 * much as is still free, so a flood loses its own messages and leaves room for the others'.
 * Beside the queue is a reserve for what keeps bystanders connected: the names of those who lost messages, and commands.
 */
export class QueueSpace {
  used = 0
  reserved = 0
  readonly #limit: number
  readonly #shares: Shares = new Map()

  constructor (limit: number) {
    this.#limit = limit
  }

  /** An item larger than the whole queue never does: Redis might never take it, and all else would wait behind it. */
  fits (bytes: number): boolean {
    return this.used + bytes <= this.#limit
  }

  /** Whether a message may join the queue whoever it is for. */
  hasSpare (bytes: number): boolean {
    return this.used < this.#limit / 2 && this.fits(bytes)
  }

  fitsShare (audience: string, bytes: number): boolean {
    return this.fits(2 * ((this.#shares.get(audience) ?? 0) + bytes))
  }

  fitsReserve (bytes: number): boolean {
    return this.reserved + bytes <= Math.max(this.#limit, MIN_RESERVE)
  }

  claim (audience: string, bytes: number, held: Shares): void {
    addTo(this.#shares, audience, bytes)
    addTo(held, audience, bytes)
  }

  release ({ bytes, reserved, shares }: Held): void {
    this.used -= bytes
    this.reserved -= reserved
    for (const [audience, share] of shares) addTo(this.#shares, audience, -share)
  }
}
