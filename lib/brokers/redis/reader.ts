import { setImmediate as nextTurn } from 'node:timers/promises'
import type { BrokerNode } from '../../../types/broker.js'
import { isRecord } from '../../support/expect.js'
import { type Continuity, placementOf } from './continuity.js'
import { audienceIn, dataIn, fieldsOf, FORMAT, isStreamId, Item, NO_ID, parseJson, readBody, revocationIn, type StreamEntry } from './format.js'
import type { History } from './history.js'
import type { Questions } from './questions.js'
import { reasonOf, type Session } from './session.js'
import type { Settings } from './settings.js'

interface ReaderEvents {
  /** With a selector, only messages to it are missing. */
  gap (cause: string, selector?: unknown): void
  left (node: string): void
  unreadable (): void
  eraBegan (): void
  /** Whether the node has yet to load the stored revocations, which include all that the log holds so far. */
  willLoad (): boolean
  /** The cursor has moved. */
  progress (): void
}

const MAX_ENTRIES_PER_READ = 128

/** What one read should bring. All of it is delivered in one turn, which sockets must be able to take. */
const BYTES_PER_READ = 512 * 1024

/** Reads the log and this node's answers, and hands each item to whoever acts on it. */
export class Reader {
  answersCursor = NO_ID
  read = 0
  skipped = 0
  readonly #settings: Settings
  readonly #node: BrokerNode
  readonly #continuity: Continuity
  readonly #questions: Questions
  readonly #events: ReaderEvents
  readonly #history: History | undefined

  constructor (settings: Settings, node: BrokerNode, continuity: Continuity, questions: Questions, events: ReaderEvents, history?: History) {
    this.#settings = settings
    this.#node = node
    this.#continuity = continuity
    this.#questions = questions
    this.#events = events
    this.#history = history
  }

  async follow (session: Session): Promise<void> {
    // An answer that is read twice does no harm.
    this.answersCursor = NO_ID
    // Starts small, so that a backlog of large entries on a slow link does not time out over and over.
    let count = 1
    let unreported = 0
    while (session.isOpen) {
      const { log, answers } = await session.read(this.#continuity.cursor ?? NO_ID, this.answersCursor, count)
      if (!session.isOpen) return
      let bytes = 0
      for (const entry of log) {
        bytes += entry[1].at(-1)?.length ?? 0
        this.#takeEntry(entry)
      }
      for (const entry of answers) this.#takeAnswer(entry)
      this.#events.progress()
      // The sockets are written to at the end of this turn, and should not wait for the next read to leave.
      await nextTurn()
      const fitting = bytes === 0 ? Infinity : Math.ceil(log.length * BYTES_PER_READ / bytes)
      count = Math.max(1, Math.min(2 * Math.max(log.length, answers.length), fitting, MAX_ENTRIES_PER_READ))
      // A node with a backlog waits to hear how far this one has read.
      unreported += Math.max(bytes / this.#settings.maxStreamBytes, log.length / this.#settings.maxStreamEntries)
      if (unreported < 1 / 8) continue
      unreported = 0
      session.hurry()
    }
  }

  #takeAnswer (entry: StreamEntry): void {
    this.answersCursor = entry[0].toString()
    try {
      this.#questions.receive(String(fieldsOf(entry).get('answer')))
    } catch (error) {
      this.#skip(this.answersCursor, reasonOf(error))
    }
  }

  #takeEntry (entry: StreamEntry): void {
    const id = entry[0].toString()
    const fields = fieldsOf(entry)
    const placement = placementOf(id, fields)
    const history = this.#history
    this.read++
    if (placement === undefined) {
      const text = (field: string): string | undefined => fields.get(field)?.toString()
      const prev = text('prev')
      this.#continuity.skip(id, isStreamId(prev) ? prev : undefined, text('era'))
      history?.skip(id)
      return this.#skip(id, text('v') === String(FORMAT) ? 'its fields are malformed' : `it is not of format ${FORMAT}`)
    }
    const from = placement.sender?.id
    if (from === undefined) this.#events.eraBegan()
    const isUnread = this.#continuity.advance(placement)
    if ((history?.begin(placement, isUnread) ?? isUnread) && from !== undefined) {
      const body = fields.get('body')
      if (from === this.#node.id) {
        history?.takeWhole(body)
      } else if (body === undefined || !this.#takeBody(id, from, body)) {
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
        this.#skip(id, reasonOf(error))
      }
    })
  }

  #takeControl (id: string, from: string, type: number, payload: string): void {
    if (type === Item.hello) return
    if (type === Item.leaving) return this.#events.left(from)
    if (type === Item.dropped) return this.#events.gap(`node ${from} dropped messages, as its queue for Redis was full`, audienceIn(payload))
    if (type !== Item.command && type !== Item.revocation) throw new Error(`an item has the unknown type ${type}`)
    // Nobody waits for a revocation that is written back, and there may be very many.
    if (type === Item.revocation && payload.startsWith('{"revocation":') && this.#events.willLoad()) return
    const item = parseJson(payload)
    if (!isRecord(item)) throw new Error('an item is not an object')
    const work = (): unknown => type === Item.command ? this.#node.answer(item.command) : this.#node.revoke(revocationIn(item))
    if (typeof item.ask === 'number') this.#questions.answer(from, item.ask, work).catch((error) => this.#skip(id, reasonOf(error)))
    else if (type === Item.revocation) work()
    else throw new Error('a command has no number')
  }

  #skip (entry: string, reason: string): void {
    this.skipped++
    this.#node.log.warn({ entry, reason }, 'Skipped something in Redis that this node cannot read')
    this.#events.unreadable()
  }
}
