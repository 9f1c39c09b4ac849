import { randomBytes } from 'node:crypto'
import type { BrokerNode, NodeHistory, PastEvent, Place } from '../../../types/broker.js'
import {
  audienceIn, dataIn, isNumbered, Item, numberOf, parseItem, parseJson, readBody, revocationIn, sortable
} from './format.js'
import type { StoreSession } from './session.js'
import type { Entry, IdOrder } from './store.js'

const ENTRY_START = '0'
const ENTRY_END = 'z'

const MAX_ENTRIES_PER_PAGE = 512
const BYTES_PER_PAGE = 1024 * 1024

/** What an entry costs beyond its body. */
const ENTRY_COST = 256

/** The entries up to `head`, oldest first, as far back as they are wanted, readable, of this era and without a hole. */
async function readBack (session: StoreSession, head: string, era: string, limits: NodeHistory): Promise<Entry[]> {
  const found: Entry[] = []
  let wanted = head
  let bytes = 0
  for (let count = 1; ;) {
    const page = await session.call((store) => store.readBackwards(wanted, count))
    const before = bytes
    for (const entry of page) {
      if ('problem' in entry || entry.id !== wanted || entry.era !== era) return found.reverse()
      if (bytes > limits.maxBytes || (found[0] ?? entry).time - entry.time > limits.reach) return found.reverse()
      found.push(entry)
      bytes += ENTRY_COST + (entry.body?.length ?? 0)
      wanted = entry.prev
    }
    if (page.length < count) return found.reverse()
    count = Math.min(2 * count, MAX_ENTRIES_PER_PAGE, Math.ceil(count * BYTES_PER_PAGE / (bytes - before)))
  }
}

function eventIn (type: number, payload: string): PastEvent | undefined {
  if (type === Item.dropped) return { dropped: audienceIn(payload) }
  const item = parseItem(payload)
  if (type === Item.command) return { command: item.command }
  // One that is written back after a restart is old news.
  return item.ask === undefined ? undefined : { revocation: revocationIn(item) }
}

/** Tells a node that has `resume` on where each item stands in the log. A mark is an entry's id and an offset in it. */
export class HistoryFeed {
  readonly #ids: IdOrder
  readonly #node: BrokerNode
  readonly #history: NodeHistory
  /** Each sender's last entry among those read back. The reader knows only of later ones. */
  readonly #readBack = new Map<string, number>()
  #key = randomBytes(32).toString('base64url')
  #keyEra: string | undefined
  #joined: { head: string, era: string } | undefined
  #isStarted = false
  #era = ''
  #lastId: string
  #inDoubt = false
  /** The node has seen every entry after this one, and all are of one era. */
  #unbrokenSince: string
  // Of the entry at hand.
  #entryMark = ''
  #sender = { id: '', sequence: 0 }
  #count = 0

  constructor (ids: IdOrder, node: BrokerNode, history: NodeHistory) {
    this.#lastId = this.#unbrokenSince = ids.zero
    this.#ids = ids
    this.#node = node
    this.#history = history
  }

  /** Comes with each pulse. The first reads back what came before `head`, where the node's reader starts. */
  async keepUp (session: StoreSession, era: string, head: string): Promise<void> {
    this.#joined ??= { head, era }
    if (this.#keyEra !== era) {
      // Offering the last key keeps the clients' positions good when the store comes back empty.
      this.#key = await session.call((store) => store.shareKey(this.#key))
      this.#keyEra = era
      this.#history.useKey(this.#key)
    }
    if (this.#isStarted) return
    const past = await readBack(session, this.#joined.head, this.#joined.era, this.#history)
    this.#startAfter(past[0]?.prev ?? this.#joined.head, this.#joined.era)
    for (const entry of past) {
      if (this.begin(entry, true) && entry.sender !== undefined) this.takeWhole(entry.body)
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
  begin (entry: Entry, isUnread: boolean): boolean {
    const { id, prev, era, sender } = entry
    this.#entryMark = this.#ids.markOf(id)
    if (this.#ids.isLater(prev, this.#lastId) || (sender === undefined && !this.#isStarted)) this.#startAt(entry)
    else if (era !== this.#era) this.#enter(entry)
    this.#lastId = id
    if (sender === undefined) return true

    if (!isUnread || sender.sequence <= (this.#readBack.get(sender.id) ?? 0)) return false
    if (!this.#isStarted) this.#readBack.set(sender.id, sender.sequence)
    this.#sender = sender
    this.#count = 0
    // Other nodes may have read a first copy that this one has not, and so may the clients that come from them.
    const { triedAfter } = sender
    if (triedAfter !== undefined && !this.#inDoubt && this.#ids.isLater(this.#unbrokenSince, triedAfter)) {
      this.#startAt(entry)
      const cause = `node ${sender.id} repeated a write, which clients that have resumed may have had already`
      if (this.#isStarted) this.#node.missed(cause)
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
    this.#entryMark = this.#ids.markOf(this.#lastId = id)
    this.unreadable(0)
    this.end()
  }

  end (): void {
    this.#history.advance(this.#entryMark + ENTRY_END)
  }

  #startAfter (id: string, era: string): void {
    this.#lastId = id
    this.#start(this.#ids.markOf(id) + ENTRY_END, era, id)
  }

  #startAt ({ id, prev, era, sender }: Entry): void {
    this.#start(this.#ids.markOf(id) + ENTRY_START, era, sender === undefined ? id : prev)
  }

  #start (mark: string, era: string, unbrokenSince: string): void {
    this.#era = era
    this.#inDoubt = false
    this.#unbrokenSince = unbrokenSince
    this.#history.start(mark, era)
  }

  #enter ({ id, era }: Entry): void {
    this.#era = era
    this.#inDoubt = true
    this.#unbrokenSince = id
    this.#history.enter(this.#entryMark + ENTRY_START, era)
  }
}
