import { randomBytes } from 'node:crypto'
import type { BrokerNode, NodeHistory, PastEvent, Place } from '../../../types/broker.js'
import { isRecord } from '../../support/expect.js'
import type { Placement } from './continuity.js'
import { audienceIn, dataIn, isLater, isNumbered, Item, NO_ID, numberOf, parseJson, readBody, revocationIn } from './format.js'
import { readBack } from './read-back.js'
import type { Session } from './session.js'

const ENTRY_START = '0'
const ENTRY_END = 'z'

/** Digits that sort as the number does: how many there are comes first. */
function sortable (number: number | bigint): string {
  const digits = number.toString(36)
  return digits.length.toString(36) + digits
}

const markOf = (id: string): string => id.split('-').map((part) => sortable(BigInt(part))).join('')

function eventIn (type: number, payload: string): PastEvent | undefined {
  if (type === Item.dropped) return { dropped: audienceIn(payload) }
  const item = parseJson(payload)
  if (!isRecord(item)) throw new Error('an item is not an object')
  if (type === Item.command) return { command: item.command }
  // One that is written back after a restart is old news.
  return item.ask === undefined ? undefined : { revocation: revocationIn(item) }
}

/** Tells a node that has `resume` on where each item stands in the log. A mark is an entry's id and an offset in its body. */
export class History {
  readonly #node: BrokerNode
  readonly #history: NodeHistory
  /** Each sender's last entry among those read back. The reader knows only of later ones. */
  readonly #readBack = new Map<string, number>()
  #key = randomBytes(32).toString('base64url')
  #keyEra: string | undefined
  #joined: { head: string, era: string } | undefined
  #isStarted = false
  #era = ''
  #lastId = NO_ID
  #inDoubt = false
  /** The node has seen every entry after this one, and all are of one era. */
  #unbrokenSince = NO_ID
  // Of the entry at hand.
  #entryMark = ''
  #sender = { id: '', sequence: 0 }
  #count = 0

  constructor (node: BrokerNode, history: NodeHistory) {
    this.#node = node
    this.#history = history
  }

  /** Comes with each pulse. The first reads back what came before `head`, where the node's reader starts. */
  async keepUp (session: Session, era: string, head: string): Promise<void> {
    this.#joined ??= { head, era }
    if (this.#keyEra !== era) {
      // Offering the last key keeps the clients' positions good when Redis comes back empty.
      this.#key = await session.run('shareKey', [this.#key])
      this.#keyEra = era
      this.#history.useKey(this.#key)
    }
    if (this.#isStarted) return
    const past = await readBack(session, this.#joined, this.#history)
    this.#startAfter(past[0]?.placement.prev ?? this.#joined.head, this.#joined.era)
    for (const { placement, body } of past) {
      if (this.begin(placement, true) && placement.sender !== undefined) this.takeWhole(body)
      this.end()
    }
    this.#isStarted = true
  }

  /** Something was lost: the history starts afresh after this entry. */
  restart (id = this.#lastId, era = this.#era): void {
    if (this.#isStarted) this.#startAfter(id, era)
  }

  settle (era: string): void {
    if (era === this.#era) this.#inDoubt = false
    this.#history.settle(era)
  }

  /** Moves on to an entry. Gives `false` if it repeats one that the node has read, or read back. */
  begin (placement: Placement, isUnread: boolean): boolean {
    const { id, prev, era, sender } = placement
    this.#entryMark = markOf(id)
    if (isLater(prev, this.#lastId) || (sender === undefined && !this.#isStarted)) this.#startAt(placement)
    else if (era !== this.#era) this.#enter(placement)
    this.#lastId = id
    if (sender === undefined) return true

    if (!isUnread || sender.sequence <= (this.#readBack.get(sender.id) ?? 0)) return false
    if (!this.#isStarted) this.#readBack.set(sender.id, sender.sequence)
    this.#sender = sender
    this.#count = 0
    // Other nodes may have read a first copy that this one has not, and so may the clients that come from them.
    if (sender.triedAfter !== undefined && !this.#inDoubt && isLater(this.#unbrokenSince, sender.triedAfter)) {
      this.#startAt(placement)
      if (this.#isStarted) this.#node.missed(`node ${sender.id} repeated a write, which clients that have resumed may have had already`)
    }
    return true
  }

  /** Notes the next item of the entry, and gives its place if it is a message, command or revocation. */
  take (type: number, body: Buffer, start: number, end: number): Place | undefined {
    if (!isNumbered(type) && type !== Item.dropped) return undefined
    if (type !== Item.dropped) this.#count++
    const { id, sequence } = this.#sender
    const place = { mark: this.#entryMark + sortable(end), sender: id, number: numberOf(sequence, this.#count) }
    if (id === this.#node.id && type !== Item.dropped) {
      this.#history.advance(place.mark, place.number)
    } else if (type !== Item.text && type !== Item.bytes) {
      const event = eventIn(type, body.toString('utf8', start, end))
      if (event !== undefined) this.#history.record(place, event)
    }
    return place
  }

  /** For an entry that the node does not act on: its own, or one from before it joined. */
  takeWhole (body: Buffer | undefined): void {
    const isOwn = this.#sender.id === this.#node.id
    let selector: unknown
    const isWhole = body !== undefined && readBody(body, (type, start, end) => {
      try {
        const place = this.take(type, body, start, end)
        if (isOwn) return
        if (type === Item.selector) {
          selector = undefined
          selector = parseJson(body.toString('utf8', start, end))
        } else if (type === Item.text || type === Item.bytes) {
          this.#history.record(place!, { delivery: { selector, data: dataIn(type, body, start, end) } })
        } else if (place === undefined && type !== Item.hello && type !== Item.leaving) {
          this.unreadable(end)
        }
      } catch {
        this.unreadable(end)
      }
    })
    if (!isWhole) this.unreadable(0)
  }

  /** What ends at this offset of the entry may have been anything, for anyone. */
  unreadable (offset: number): void {
    this.#history.record({ mark: this.#entryMark + sortable(offset), sender: '', number: 0 }, { dropped: undefined })
  }

  /** For an entry whose place cannot be read. */
  skip (id: string): void {
    this.#entryMark = markOf(this.#lastId = id)
    this.unreadable(0)
    this.end()
  }

  end (): void {
    this.#history.advance(this.#entryMark + ENTRY_END)
  }

  #startAfter (id: string, era: string): void {
    this.#lastId = id
    this.#start(markOf(id) + ENTRY_END, era, id)
  }

  #startAt ({ id, prev, era, sender }: Placement): void {
    this.#start(markOf(id) + ENTRY_START, era, sender === undefined ? id : prev)
  }

  #start (mark: string, era: string, unbrokenSince: string): void {
    this.#era = era
    this.#inDoubt = false
    this.#unbrokenSince = unbrokenSince
    this.#history.start(mark, era)
  }

  #enter ({ id, era }: Placement): void {
    this.#era = era
    this.#inDoubt = true
    this.#unbrokenSince = id
    this.#history.enter(this.#entryMark + ENTRY_START, era)
  }
}
