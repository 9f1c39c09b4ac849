import { setImmediate as nextTurn } from 'node:timers/promises'
import type { BrokerNode } from '../../../types/broker.js'
import type { Continuity } from './continuity.js'
import { audienceIn, dataIn, Item, parseItem, parseJson, readBody, revocationIn } from './format.js'
import type { HistoryFeed } from './history.js'
import type { Questions } from './questions.js'
import { messageOf, type StoreSession } from './session.js'
import type { Entry, Store, UnreadableEntry } from './store.js'

interface ReaderEvents {
  /** With a selector, only messages to it are missing. */
  gap (cause: string, selector?: unknown): void
  left (node: string): void
  unreadable (): void
  /** Whether the node has yet to load the stored revocations, which include all that the log holds so far. */
  willLoad (): boolean
  /** The cursor has moved. */
  progress (): void
}

const MAX_ENTRIES_PER_READ = 128

/** What one read should bring. All of it is delivered in one turn, which sockets must be able to take. */
const BYTES_PER_READ = 512 * 1024

/** Reads the log and this node's answers, and hands each item to whoever acts on it. */
export class LogReader {
  read = 0
  skipped = 0
  readonly #store: Store
  readonly #node: BrokerNode
  readonly #continuity: Continuity
  readonly #questions: Questions
  readonly #events: ReaderEvents
  readonly #history: HistoryFeed | undefined

  constructor (
    store: Store, node: BrokerNode, continuity: Continuity, questions: Questions, events: ReaderEvents,
    history?: HistoryFeed
  ) {
    this.#store = store
    this.#node = node
    this.#continuity = continuity
    this.#questions = questions
    this.#events = events
    this.#history = history
  }

  async follow (session: StoreSession): Promise<void> {
    const { ids, settings } = this.#store
    const questions = this.#questions
    questions.cursor = ids.zero
    // Starts small, so that a backlog of large entries on a slow link does not time out over and over.
    let count = 1
    let unreported = 0
    while (session.isOpen) {
      const { entries, answers } = await session.read(this.#continuity.cursor ?? ids.zero, questions.cursor, count)
      if (!session.isOpen) return
      let bytes = 0
      for (const entry of entries) {
        bytes += entry.size
        this.read++
        if ('problem' in entry) this.#skipEntry(entry)
        else this.#takeEntry(entry, session)
      }
      questions.receive(answers, this.#skip)
      this.#events.progress()
      // The sockets are written to at the end of this turn, and should not wait for the next read to leave.
      await nextTurn()
      const fitting = bytes === 0 ? Infinity : Math.ceil(entries.length * BYTES_PER_READ / bytes)
      count = Math.max(1, Math.min(2 * Math.max(entries.length, answers.length), fitting, MAX_ENTRIES_PER_READ))
      // A node with a backlog waits to hear how far this one has read.
      unreported += Math.max(bytes / settings.maxStreamBytes, entries.length / settings.maxStreamEntries)
      if (unreported < 1 / 8) continue
      unreported = 0
      session.hurry()
    }
  }

  #skipEntry (entry: UnreadableEntry): void {
    this.#continuity.skip(entry)
    this.#history?.skip(entry.id)
    this.#skip(entry.id, entry.problem)
  }

  #takeEntry (entry: Entry, session: StoreSession): void {
    const { id, sender, body } = entry
    const history = this.#history
    // An era has begun. A node that began it by booting waits only `recoveryWindow` for this one's revocations.
    if (sender === undefined) session.hurry()
    const isUnread = this.#continuity.advance(entry)
    if ((history?.begin(entry, isUnread) ?? isUnread) && sender !== undefined) {
      if (sender.id === this.#node.id) {
        history?.takeWhole(body)
      } else if (body === undefined || !this.#takeBody(id, sender.id, body)) {
        history?.unreadable(0)
        this.#skip(id, 'its body is missing or cut short')
      }
    }
    history?.end()
  }

  #takeBody (id: string, from: string, body: Buffer): boolean {
    let selector: unknown
    return readBody(body, (type, start, end) => {
      try {
        const place = this.#history?.take(type, body, start, end)
        if (type === Item.text || type === Item.bytes) {
          if (selector === undefined) throw new Error('a message has no selector')
          this.#node.deliver({ selector, data: dataIn(type, body, start, end) }, place)
        } else if (type === Item.selector) {
          // If this one cannot be read, its messages must not go to the audience of the one before.
          selector = undefined
          selector = parseJson(body.toString('utf8', start, end))
        } else {
          this.#takeControl(id, from, type, body.toString('utf8', start, end))
        }
      } catch (error) {
        this.#history?.unreadable(end)
        this.#skip(id, messageOf(error))
      }
    })
  }

  #takeControl (id: string, from: string, type: number, payload: string): void {
    if (type === Item.hello) return
    if (type === Item.leaving) return this.#events.left(from)
    if (type === Item.dropped) {
      const cause = `node ${from} dropped messages, as its queue for ${this.#store.name} was full`
      return this.#events.gap(cause, audienceIn(payload))
    }
    if (type !== Item.command && type !== Item.revocation) throw new Error(`an item has the unknown type ${type}`)
    // Nobody waits for a revocation that is written back, and there may be very many.
    if (type === Item.revocation && payload.startsWith('{"revocation":') && this.#events.willLoad()) return
    const item = parseItem(payload)
    const node = this.#node
    const work = (): unknown => type === Item.command ? node.answer(item.command) : node.revoke(revocationIn(item))
    if (typeof item.ask === 'number') {
      this.#questions.answer(from, item.ask, work).catch((error) => this.#skip(id, messageOf(error)))
    } else {
      if (type === Item.command) throw new Error('a command has no number')
      work()
    }
  }

  readonly #skip = (entry: string, reason: string): void => {
    this.skipped++
    this.#node.log.warn({ entry, reason }, `Skipped something in ${this.#store.name} that this node cannot read`)
    this.#events.unreadable()
  }
}
