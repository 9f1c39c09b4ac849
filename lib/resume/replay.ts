// Whether a client can resume, the replay of what it has missed, and the bounds on what that may cost a node.
import type { LiveConnection } from '../core/connections/connection.js'
import { Message } from '../core/wire/message.js'
import { CHANNEL_KEY } from '../protocol/channels.js'
import type { Feed } from './feed.js'
import type { Journal } from './journal.js'
import { byRoomKey, cutKey, GroupSnapshot, keyOf, tokenKeyIn } from './keys.js'
import { hasReceived, isAhead, type ResumePoint } from './position.js'

/** A replay waits while this much is still on its way to the reader. */
const HIGH_WATER = 128 * 1024

/** How long a request waits for this node to catch up. By default, Redis settles a restart sooner than this. */
const LONGEST_WAIT = 7000

/** Each node that dies with messages in its queue leaves an entry in `ahead` for good. */
const MOST_AHEAD = 8

/** An honest client presents a checkpoint again only if its link died before the answer came. */
const USES_PER_CHECKPOINT = 8

/** In one period, a user's replays may look through this many times what the node keeps. */
const LOGS_PER_USER = 4
const SMALLEST_SHARE = 64 * 1024 * 1024

/** What asking, and each short wait for the node to catch up, count as. */
const USE_COST = 4096
const WAIT_COST = 512

/** Steps in one turn of the event loop. Each takes about a millisecond at most. */
const STEPS_PER_TURN = 8
const REST = 20

/** Bounds the work that replays can cost a node. It forgets everything once a period. */
export class ReplayQuota {
  readonly #journal: Journal
  readonly #uses = new Map<string, number>()
  readonly #spent = new Map<string, number>()
  #resetAt = performance.now()

  constructor (journal: Journal) {
    this.#journal = journal
  }

  /** Counts one use of a checkpoint, and gives whether it may go ahead. */
  admits (connection: LiveConnection, signature: string): boolean {
    if (!this.charge(connection, USE_COST)) return false
    // A part that is short enough to be a copy, and not to keep the whole position alive.
    const key = signature.slice(0, 12)
    const uses = (this.#uses.get(key) ?? 0) + 1
    this.#uses.set(key, uses)
    return uses <= USES_PER_CHECKPOINT
  }

  /** Gives whether the user is still within their share. Anonymous callers have one share between them. */
  charge ({ identity: { issuer = '', user } }: LiveConnection, bytes: number): boolean {
    const payer = user === undefined ? '' : keyOf(issuer, user)
    const spent = (this.#spent.get(payer) ?? 0) + bytes
    this.#spent.set(payer, spent)
    return spent <= Math.max(SMALLEST_SHARE, LOGS_PER_USER * this.#journal.maxBytes)
  }

  resetIfDue (): void {
    if (performance.now() - this.#resetAt < this.#journal.reach) return
    this.#resetAt = performance.now()
    this.#uses.clear()
    this.#spent.clear()
  }
}

/** Lets replays, or handshakes, take turns, with each other and with everything else. */
export class Pacer {
  readonly #waiting = new Set<() => void>()
  #resting: Promise<void> | undefined

  /** Resolves when the caller may do one more step. */
  turn (): Promise<void> {
    if (this.#waiting.size === 0) setImmediate(() => this.#release())
    return new Promise((resolve) => this.#waiting.add(resolve))
  }

  /** A short wait, on one timer for all who wait. */
  rest (): Promise<void> {
    return (this.#resting ??= new Promise((resolve) => setTimeout(() => {
      this.#resting = undefined
      resolve()
    }, REST).unref()))
  }

  #release (): void {
    let steps = 0
    for (const resolve of this.#waiting) {
      if (++steps > STEPS_PER_TURN) break
      this.#waiting.delete(resolve)
      resolve()
    }
    if (this.#waiting.size > 0) setImmediate(() => this.#release())
  }
}

/** One client's attempt to resume. It sends what is owed a step at a time, as fast as the client reads. */
export class Replay {
  readonly #feed: Feed
  readonly #point: ResumePoint
  /** The serials of the journal's messages among which are those that are still owed. */
  #from = 0
  #to = 0
  /** A message must be for the groups of the checkpoint, and for those of the moment at which it is replayed. */
  #groupsThen: GroupSnapshot | undefined
  #groupsNow: GroupSnapshot | undefined

  constructor (feed: Feed, point: ResumePoint) {
    this.#feed = feed
    this.#point = point
  }

  /** Waits, for a while at most, until this node has caught up with the client. */
  async awaitJournal (): Promise<void> {
    const { connection, resumer: { journal, pacer, quota } } = this.#feed
    const deadline = performance.now() + LONGEST_WAIT
    const mayWait = (): boolean =>
      this.#feed.isOpen && performance.now() < deadline && quota.charge(connection, WAIT_COST)
    while (!journal.hasReached(this.#point.position) && mayWait()) await pacer.rest()
    await pacer.turn()
  }

  /**
   * Finds what is owed. Unless the journal holds exactly that, it gives the reason, for the log.
   * The signature must have held for the connection as it is now.
   */
  prepare (): string | undefined {
    const { connection, channel, resumer: { journal, journal: { messages, barriers }, quota } } = this.#feed
    const { checkpoint, position } = this.#point
    if (!journal.hasReached(position)) return 'this node has not caught up with the broker'
    if (!journal.knows(position) || !journal.knows(checkpoint)) return 'this node has not seen all that was sent since'
    const isAheadOfNode = isAhead(position.ahead, { sender: journal.id, number: journal.sent + 1 })
    if (isAheadOfNode) return 'its tag names a message that this node has not sent'
    if (journal.stillAhead(position.ahead).length > MOST_AHEAD) return 'too many nodes have died with its messages'
    const from = messages.firstAfter(position)
    // For barriers, only what the signer could check counts. The tag is the client's to choose, and other nodes'
    // numbers came from tags.
    const checked = { ...checkpoint, ahead: checkpoint.ahead.filter(([sender]) => sender === checkpoint.node) }
    const firstBarrier = barriers.firstAfter(checked)
    if (from === undefined || firstBarrier === undefined) return 'what it has missed is no longer kept'

    const id = checkpoint.ids[0]!
    const groups = new GroupSnapshot(connection, [id], channel)
    const tokenKeys = checkpoint.token.flatMap((key) => [key, tokenKeyIn(connection.tenant, key)])
    const keys = [...groups.keys, ...new Set(tokenKeys), cutKey(id, channel)]
    let cost = 0
    const isBarred = barriers.some(keys, firstBarrier, (barrier) => {
      cost += barrier.cost
      return !hasReceived(checked, barrier) && groups.isSelectedBy(barrier.selector)
    })
    quota.charge(connection, cost)
    if (isBarred) return 'a command, a revocation or a dropped message concerns it'
    if (channel !== undefined && messages.some([byRoomKey(channel)], from, (entry) => !hasReceived(position, entry))) {
      return 'a message to the channel went by rooms'
    }
    this.#from = from
    this.#to = messages.end
    this.#groupsThen = this.#groupsNow = this.#snapshot()
    return undefined
  }

  groupsChanged (): void {
    this.#groupsNow = undefined
  }

  /** Gives `false` if it could not be finished. It stops once the feed has closed. Its first step waits for nothing. */
  async run (): Promise<boolean> {
    const { connection: { socket, limits }, resumer: { pacer } } = this.#feed
    const highWater = Math.min(HIGH_WATER, limits.maxBufferedBytes / 4)
    while (this.#from < this.#to && this.#feed.isOpen) {
      if (socket.bufferedAmount > highWater) {
        // A reader that has stopped takes no turns from the others.
        while (socket.bufferedAmount > highWater && this.#feed.isOpen) await pacer.rest()
      } else if (!this.#step(highWater)) {
        return false
      }
      if (this.#from < this.#to) await pacer.turn()
    }
    return true
  }

  #snapshot (): GroupSnapshot {
    const { connection, channel } = this.#feed
    return new GroupSnapshot(connection, [connection.id, ...this.#point.checkpoint.ids], channel)
  }

  #step (maxBytes: number): boolean {
    const { connection, channel, resumer: { journal: { messages }, quota } } = this.#feed
    if (this.#from < messages.start) return false
    const then = this.#groupsThen!
    const now = this.#groupsNow ??= this.#snapshot()
    const keys = channel ? [keyOf(CHANNEL_KEY, channel)] : [...then.keys].filter((key) => now.keys.has(key))
    const { entries, next } = messages.page(keys, this.#from, this.#to)
    const time = Date.now()
    let [bytes, cost] = [0, 0]
    this.#from = next
    for (const entry of entries) {
      if (bytes >= maxBytes) {
        this.#from = entry.serial
        break
      }
      cost += entry.cost
      if (hasReceived(this.#point.position, entry)) continue
      const { selector, payload: { block, start, end, size } } = entry
      if (!then.isSelectedBy(selector) || (now !== then && !now.isSelectedBy(selector))) continue
      if (!connection.write(new Message(block.subarray(start, end), size), time)) return false
      connection.core.monitor.counts.messagesSent++
      bytes += size
    }
    return quota.charge(connection, cost) || this.#from >= this.#to
  }
}
