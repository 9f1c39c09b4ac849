import type { Revocation } from '../../../types/broker.js'
import { isRecord } from '../../support/expect.js'
import { BodyWriter, isNumbered, Item, ITEM_HEADER, readBody, revocationIn, revocationMember, type ItemType } from './format.js'
import { audienceOf, EVERYONE, type Held } from './queue-space.js'

/** Whether a node that never gets this command has missed nothing. */
export function onlyLooks (command: unknown): boolean {
  return isRecord(command) && (command.name === 'count' || command.name === 'list')
}

/** What becomes one entry. Once a write has been tried it never changes, so that a retry is an exact repeat. */
export class Batch {
  readonly sequence: number
  readonly body = new BodyWriter()
  readonly waiters = new Set<(error?: Error) => void>()
  readonly held: Held = { bytes: 0, shares: new Map(), reserved: 0 }
  /** The audiences that it tells of a drop. */
  readonly told: string[] = []
  /** A line for each revocation to store. They travel as one argument, since some servers limit the number. */
  stored = ''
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

  constructor (sequence: number) {
    this.sequence = sequence
  }

  get size (): number {
    return this.body.length + this.stored.length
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
    this.stored += `${revocation.at} ${revocation.until ?? ''} ${revocationMember(revocation)}\n`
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
