import type { Client, Pool } from 'pg'
import type { BrokerSender, CallClaim, ClaimReply } from '../../../types/broker.js'
import { CALL_RECORDS } from '../../support/limits.js'
import { type Settings, TICKET_OVERHEAD } from '../log/settings.js'
import { Sleeper } from '../log/sleeper.js'
import type {
  ConnectionEvents, NewEntry, NodeStatus, Page, Pulse, StoreConnection, StoredRevocation
} from '../log/store.js'
import { FunctionCaller } from './caller.js'
import { Dialer, rowsOf } from './dialer.js'
import { ENTRY_COLUMNS, entryOf, type EntryRow, keyOf, textOf } from './format.js'
import { checkSchema } from './schema.js'

const REVOCATIONS_PER_PAGE = 2000

/** Entries, each with whether it is the log's last, and then answers. */
const READ = `
  (SELECT ${ENTRY_COLUMNS}, to_json(id = (SELECT id FROM log WHERE app = $1 ORDER BY id DESC LIMIT 1))
    FROM log WHERE app = $1 AND id > $3 ORDER BY id LIMIT $5)
  UNION ALL (SELECT json_build_array(id), encode(record, 'base64'), NULL
    FROM answers WHERE app = $1 AND asker = $2 AND id > $4 ORDER BY id LIMIT $5)`

export interface PostgresSettings extends Settings {
  schema: string
  migrate: boolean
}

function revocationRow ({ record, at, until }: StoredRevocation): object {
  const ends = until === undefined ? undefined : Math.min(Math.ceil(until), Number.MAX_SAFE_INTEGER)
  return { record: `\\x${Buffer.from(record).toString('hex')}`, at, until: ends }
}

/** Two clients: one calls the functions, and one listens and reads. */
export class PostgresConnection implements StoreConnection {
  readonly #dialer: Dialer
  readonly #settings: PostgresSettings
  readonly #app: string
  readonly #self: string
  #writer!: Client
  #reader!: Client
  #caller!: FunctionCaller
  #isListening = false
  #mayHaveNews = true
  readonly #sleeper = new Sleeper()
  /** What lapsed before this time has been deleted. */
  #sweptUntil = 0
  #era: string | undefined

  constructor (pool: Pool, settings: PostgresSettings, self: string, events: ConnectionEvents) {
    this.#dialer = new Dialer(pool, events)
    this.#settings = settings
    this.#app = keyOf(settings.prefix)
    this.#self = self
  }

  async connect (): Promise<void> {
    const { writer, reader } = await this.#dialer.open(this.#settings.schema, this.#settings.timeout)
    this.#writer = writer
    this.#caller = new FunctionCaller(writer)
    this.#reader = reader.on('notification', () => {
      this.#mayHaveNews = true
      this.#sleeper.wake()
    })
  }

  async check (log: BrokerSender['log']): Promise<boolean> {
    await checkSchema(this.#writer, this.#settings, log)
    return true
  }

  close (): void {
    this.#dialer.close()
    this.#sleeper.wake()
  }

  /** Answers are left to lapse. */
  async pulse (answersRead: string, node?: NodeStatus): Promise<Pulse> {
    const { isSwept, dueIn, ...pulse } = await this.#call<Pulse & { isSwept: boolean }>(
      'pulse', this.#self, this.#sweptUntil, node?.lifetime, node?.restoredEra, node?.cursor
    )
    if (isSwept) this.#sweptUntil = pulse.time
    // A restore may have brought back rows that lapsed long ago.
    if (pulse.era !== this.#era) this.#sweptUntil = 0
    this.#era = pulse.era
    return { ...pulse, dueIn: isSwept ? dueIn ?? Infinity : 0 }
  }

  async append ({ sender: { id, sequence, after, triedAfter }, body, revocations, wantsNodes, slowest }: NewEntry) {
    const { maxStreamEntries, maxStreamBytes } = this.#settings
    const sender = JSON.stringify({ id, sequence, after: after && { era: after.era, id: after.id }, triedAfter })
    const rows = revocations.length === 0 ? undefined : JSON.stringify(revocations.map(revocationRow))
    const reply = await this.#call<{ era: string, id: string, liveNodes: string[] | null } | undefined>(
      'append', sender, body, rows, wantsNodes, slowest, maxStreamEntries, maxStreamBytes
    )
    return reply && { ...reply, liveNodes: reply.liveNodes ?? undefined }
  }

  async read (logCursor: string | undefined, answersCursor: string, count: number): Promise<Page> {
    const reader = [this.#app, this.#self]
    if (!this.#isListening) {
      await rowsOf(this.#reader, { text: 'SELECT start_listening($1, $2, $3)', values: [...reader, !!logCursor] })
      this.#isListening = true
    }
    // The read that follows also finds what a lost notification did not announce.
    if (!this.#mayHaveNews) await this.#sleeper.sleep(this.#settings.readBlock)
    this.#mayHaveNews = false
    const values = [...reader, logCursor, answersCursor, count]
    const rows = await rowsOf<[...EntryRow, isLast: boolean | null]>(this.#reader, { name: 'read', text: READ, values })
    const [entries, answers] = [rows.filter((row) => row[2] !== null), rows.filter((row) => row[2] === null)]
    this.#mayHaveNews ||= entries.at(-1)?.[2] === false || answers.length === count
    return {
      entries: entries.map(([fields, body]) => entryOf([fields, body])),
      answers: answers.map(([[id], record]) => ({ id: String(id), record: textOf(record) }))
    }
  }

  async readBackwards (id: string, count: number): Promise<Page['entries']> {
    return (await this.#call<EntryRow[]>('read_backwards', id, count)).map(entryOf)
  }

  async answer (asker: string, record: string): Promise<void> {
    await this.#call('answer', asker, Buffer.from(record), this.#settings.answerTimeout)
  }

  async scanRevocations (cursor = '') {
    const rows = await this.#call<Array<[digest: string, record: string, at: number]>>(
      'scan_revocations', Buffer.from(cursor, 'hex'), REVOCATIONS_PER_PAGE
    )
    const page = rows.map(([, record, at]) => ({ record: textOf(record), at }))
    return { page, next: rows[REVOCATIONS_PER_PAGE - 1]?.[0] }
  }

  takeTurn (turn: number): Promise<boolean> {
    return this.#call('take_turn', this.#self, turn)
  }

  endTurn (): Promise<number | undefined> {
    return this.#call('end_turn', this.#self)
  }

  shareKey (offer: string): Promise<string> {
    return this.#call('share_key', offer)
  }

  putTicket (key: string, record: string, ttl: number): Promise<boolean> {
    const bytes = Buffer.from(record)
    const size = bytes.length + TICKET_OVERHEAD
    return this.#call('put_ticket', keyOf(key), bytes, size, ttl, this.#settings.maxTicketBytes)
  }

  async takeTicket (key: string): Promise<string | undefined> {
    const record = await this.#call<string | undefined>('take_ticket', keyOf(key))
    return record && textOf(record)
  }

  async claimCall ({ holder, slot, number, tag, era }: CallClaim): Promise<ClaimReply> {
    const reply = await this.#call<ClaimReply>(
      'claim_call', this.#self, keyOf(holder), keyOf(slot), number, Buffer.from(tag), keyOf(era),
      CALL_RECORDS.lifetime, CALL_RECORDS.maxPerHolder
    )
    if (reply === 'full' || 'era' in reply) return reply
    const { outcome } = reply
    return { ...reply, tag: textOf(reply.tag), outcome: typeof outcome === 'string' ? textOf(outcome) : undefined }
  }

  async finishCall ({ holder, slot, number, tag }: CallClaim, outcome: string): Promise<void> {
    const record = [keyOf(holder), keyOf(slot), number, Buffer.from(tag)]
    await this.#call('finish_call', ...record, Buffer.from(outcome), CALL_RECORDS.maxBytesPerHolder)
  }

  #call<Reply> (name: string, ...args: unknown[]): Promise<Reply> {
    return this.#caller.call(name, [this.#app, ...args])
  }
}
