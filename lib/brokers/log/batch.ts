// The parts of the send queue: the batches that become entries, and the account of the room that they take.
import type { Revocation } from '../../../types/broker.js'
import { isRecord } from '../../support/expect.js'
import { addToCount } from '../../support/limits.js'
import {
  BodyWriter, isNumbered, Item, ITEM_HEADER, type ItemType, readBody, revocationIn, revocationRecord
} from './format.js'
import type { StoredRevocation } from './store.js'

/** About what a stored revocation's two dates add to a write. */
const DATES_SIZE = 29

/** Bytes by audience. */
type Shares = Map<string, number>

/** What a batch has to give back. */
interface Held {
  bytes: number
  reserved: number
  readonly shares: Shares
}

/** The audience of a drop that may concern any connection. */
export const EVERYONE = ''

/** Room for the names of about 120,000 users, however small the queue is. */
const MIN_RESERVE = 8 * 1024 * 1024

/** A selector as JSON, without its exceptions: a room whose senders each leave themselves out is one audience. */
export function audienceOf (selector: unknown): string {
  const audience = isRecord(selector) ? { ...selector, except: undefined, details: undefined } : selector
  return JSON.stringify(audience) ?? 'null'
}

/**
 * Decides what fits in the queue. The first half is for anyone. Of the second, an audience may hold half as
 * much as is still free, so a flood loses its own messages and leaves room for the others'.
 * Beside the queue is a reserve for what keeps bystanders connected: commands, and the names of who lost messages.
 */
export class QueueSpace {
  used = 0
  reserved = 0
  readonly #limit: number
  readonly #shares: Shares = new Map()

  constructor (limit: number) {
    this.#limit = limit
  }

  /** An item larger than the queue never does: the store might never take it, and all else would wait behind it. */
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
    addToCount(this.#shares, audience, bytes)
    addToCount(held, audience, bytes)
  }

  release ({ bytes, reserved, shares }: Held): void {
    this.used -= bytes
    this.reserved -= reserved
    for (const [audience, share] of shares) addToCount(this.#shares, audience, -share)
  }
}

/** Whether a node that never gets this command has missed nothing. */
export function onlyLooks (command: unknown): boolean {
  return isRecord(command) && (command.name === 'count' || command.name === 'list')
}

/** What becomes one entry. Once a write has been tried it never changes, so that a retry is an exact repeat. */
export class EntryBatch {
  readonly sequence: number
  readonly body = new BodyWriter()
  readonly waiters = new Set<(error?: Error) => void>()
  readonly held: Held = { bytes: 0, shares: new Map(), reserved: 0 }
  /** The audiences that it tells of a drop. */
  readonly told: string[] = []
  readonly revocations: StoredRevocation[] = []
  selector: string | undefined
  /** Whether a node that misses it has missed something. */
  matters = false
  asks = false
  sealed = false
  /** Tries that failed in a way that may be this batch's own fault. */
  refusals = 0
  /** Where the log ended before its first failed try. */
  triedAfter: string | undefined
  /** How many numbered items it has. */
  count = 0
  #revocationBytes = 0

  constructor (sequence: number) {
    this.sequence = sequence
  }

  get size (): number {
    return this.body.length + this.#revocationBytes
  }

  get isMinimal (): boolean {
    return this.size <= ITEM_HEADER
  }

  /** Gives the bytes that it took. */
  add (type: ItemType, payload: string | Uint8Array): number {
    const before = this.body.length
    this.body.add(type, payload)
    if (isNumbered(type)) this.count++
    this.matters ||= type !== Item.hello && type !== Item.leaving
    return this.body.length - before
  }

  store (revocation: Revocation): void {
    const record = revocationRecord(revocation)
    this.revocations.push({ record, at: revocation.at, until: revocation.until })
    this.#revocationBytes += record.length + DATES_SIZE
  }

  settle (error?: Error): void {
    for (const waiter of this.waiters) waiter(error)
  }

  /** Who misses something if this batch is never written, and the revocations in it. */
  unpack (): { audiences: string[], revocations: Revocation[] } {
    const { bytes } = this.body
    const audiences = new Set<string>()
    const revocations: Revocation[] = []
    readBody(bytes, (type, start, end) => {
      const text = (): string => bytes.toString('utf8', start, end)
      if (type === Item.selector) audiences.add(audienceOf(JSON.parse(text())))
      else if (type === Item.dropped) audiences.add(text())
      else if (type === Item.revocation) revocations.push(revocationIn(JSON.parse(text())))
      else if (type === Item.command && !onlyLooks(JSON.parse(text()).command)) audiences.add(EVERYONE)
    })
    return { audiences: [...audiences], revocations }
  }
}
