// All that a broker must supply. Each call is one atomic step in the store, and takes its time from the store's clock.
import type { BrokerSender, CallClaim, ClaimReply } from '../../../types/broker.js'
import type { Settings } from './settings.js'

/** Keeps one app's ordered log, live nodes, answers, revocations, tickets and calls. */
export interface Store {
  readonly settings: Settings
  readonly ids: IdOrder
  /** For messages, as in "the <name> <logName> was trimmed". */
  readonly name: string
  readonly logName: string
  /** For an operator: where revocations are stored, and how to remove one by hand. */
  readonly revocationHelp: { readonly key: string, readonly removal: string }
  /** Called once for each node or sender. Gives what makes its connections, one after another. */
  connector (self: string): (events: ConnectionEvents) => StoreConnection
  /** A failure as text that may be logged, so without a password or users' data. */
  reasonOf (error: unknown): string
  /** Whether waiting will not mend this failure. At boot it stops the app. */
  isMisconfigured (reason: string): boolean
  /** Whether a write of this size may have caused this failure itself, so that another write would pass. */
  mayBeCausedByWrite (reason: string, bytes: number): boolean
}

/** The ids of entries and of answers. They rise in the order in which readers get them, and may skip values. */
export interface IdOrder {
  /** Comes before every id. */
  readonly zero: string
  isLater (id: string, other: string): boolean
  /** Letters and digits that sort as the ids do, and of which none starts another. See `sortable` in format.ts. */
  markOf (id: string): string
}

export interface ConnectionEvents {
  /** The connection has broken. A call that rejects need not say so as well. */
  fail (error: unknown): void
  /** Connecting has got a step further, so its time limit starts again. */
  progress (): void
}

/**
 * It never retries, reconnects or times out: after a failure or a silence, the caller closes it and makes another.
 * Its methods reject, and never throw. Only `read` may wait for something, and it must not hold up the other calls.
 */
export interface StoreConnection {
  connect (): Promise<void>
  /** Rejects if the set-up is wrong, and warns of a risky one. Gives `false` if the store is in no state to tell. */
  check (log: BrokerSender['log']): Promise<boolean>
  close (): void

  /**
   * Reports on the shared state, and starts a new era if the store may have lost data. Deletes lapsed records, and
   * may delete this caller's answers up to `answersRead`. A sender gives no `node`, and is never listed.
   */
  pulse (answersRead: string, node?: NodeStatus): Promise<Pulse>

  /** Adds an entry, and trims older ones to `maxStreamEntries` and `maxStreamBytes`. Gives nothing if it must wait. */
  append (entry: NewEntry): Promise<{ era: string, id: string, liveNodes: string[] | undefined } | undefined>
  /**
   * Up to `count` entries after `logCursor`, and as many of this caller's answers after `answersCursor`. If there are
   * none, it waits for some, but no longer than `readBlock`. A sender gives no `logCursor`, and gets only answers.
   */
  read (logCursor: string | undefined, answersCursor: string, count: number): Promise<Page>
  /** Up to `count` entries, from `id` itself towards the log's start. */
  readBackwards (id: string, count: number): Promise<Page['entries']>
  /** Keeps a record for `asker` to read, for at least `answerTimeout`. */
  answer (asker: string, record: string): Promise<void>

  /** A page of the stored revocations, and the cursor of the next if there is one. A record may come twice. */
  scanRevocations (cursor: string | undefined): Promise<{ page: StoredRevocation[], next: string | undefined }>
  /** Starts this node's turn at writing back revocations, if `turn` is the next and no other live node has one. */
  takeTurn (turn: number): Promise<boolean>
  /** Ends this node's turn, or a dead node's. Gives the number of the next, or nothing during another node's. */
  endTurn (): Promise<number | undefined>

  /** Gives the secret that all nodes share. If there is none, `offer` becomes it. */
  shareKey (offer: string): Promise<string>
  /** Gives `false` if it would pass `maxTicketBytes`. */
  putTicket (key: string, record: string, ttl: number): Promise<boolean>
  /** Deletes the ticket, and gives it unless it has lapsed or is from an earlier era. */
  takeTicket (key: string): Promise<string | undefined>

  /** As `CallStore` describes them. Claims take effect in the order of the calls. A new era keeps the records. */
  claimCall (claim: CallClaim): Promise<ClaimReply>
  finishCall (claim: CallClaim, outcome: string): Promise<void>
}

export interface NodeStatus {
  /** Milliseconds for which the node counts as alive. `0` says that it leaves. */
  readonly lifetime: number
  /** The node counts as restoring if this is neither empty nor the current era. */
  readonly restoredEra: string
  /** The last entry that it has read. With none, it starts at the head. */
  readonly cursor: string | undefined
}

export interface Pulse {
  /** Names a period in which the store cannot have lost anything. It starts with an entry that has no sender. */
  readonly era: string
  readonly eraAge: number
  /** The log's last entry. */
  readonly head: string
  /** The store's clock. */
  readonly time: number
  readonly liveNodes: string[]
  /** How many of them have yet to write back their revocations. */
  readonly restoringNodes: number
  /** How far each node has read. */
  readonly cursors: Array<[node: string, cursor: string]>
  /** Milliseconds until a pulse would have news or work, such as a node that counts as dead. */
  readonly dueIn: number
}

export interface EntrySender {
  readonly id: string
  /** Counts the sender's entries. A write that is tried again has the same. */
  readonly sequence: number
  /** The sender's last entry that mattered, if any. */
  readonly after: { readonly era: string, readonly id: string } | undefined
  /** Set on a write that is tried again: an earlier copy may stand anywhere after this entry. */
  readonly triedAfter: string | undefined
}

export interface NewEntry {
  readonly sender: EntrySender
  readonly body: Buffer
  /** To be stored in the same step. Of two with one `record`, the later `at` stays. */
  readonly revocations: readonly StoredRevocation[]
  /** Whether the reply must name the live nodes. */
  readonly wantsNodes: boolean
  /** If given, the entry must wait while it and those after this id would fill more than half of the log. */
  readonly slowest: string | undefined
}

export interface Entry {
  readonly id: string
  /** The entry that was the head when this one was added. */
  readonly prev: string
  readonly era: string
  readonly time: number
  /** About how many bytes it took to read. */
  readonly size: number
  readonly sender?: EntrySender
  readonly body?: Buffer
}

/** An entry of another format, or with malformed fields. */
export type UnreadableEntry = Pick<Entry, 'id' | 'size'> & Partial<Entry> & { readonly problem: string }

export interface Page {
  readonly entries: Array<Entry | UnreadableEntry>
  readonly answers: Array<{ readonly id: string, readonly record: string }>
}

export interface StoredRevocation {
  readonly record: string
  readonly at: number
  /** When the store may delete it. A scan can leave this out. */
  readonly until?: number
}
