import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import type { BrokerNode, Revocation } from '../../../types/broker.js'
import { revocationFrom, revocationRecord } from './format.js'
import type { SendQueue } from './queue.js'
import { messageOf, type StoreSession } from './session.js'
import type { Store } from './store.js'

/** So few revocations cost less to write twice than to take turns for. */
const FEW = 50

/** Revocations that are handled at a time. The node's other work goes in between. */
const PAGE = 1000

/** Milliseconds between looks at whether another node is still writing back. */
const POLL = 50

/** Revocations by their stored record. */
type ByRecord = Map<string, Revocation>

/** Loads the revocations that the store has, and writes back those that it lacks. The log then keeps both in step. */
export class RevocationSync {
  /** The era whose store holds all of this node's revocations; empty before the first. */
  restoredEra = ''
  /** Stored revocations that the last load could not read. */
  unreadable = 0
  readonly #store: Store
  readonly #node: BrokerNode
  readonly #queue: SendQueue
  /** Counts the demands for a load. `#met` is the last one that a finished load has covered. */
  #demanded = 1
  #met = 0
  #recheck = false
  #running = false
  #isBeforeLoad = false
  #finishedAt = -Infinity

  constructor (store: Store, node: BrokerNode, queue: SendQueue) {
    this.#store = store
    this.#node = node
    this.#queue = queue
  }

  get isComplete (): boolean {
    return this.#met === this.#demanded && this.unreadable === 0
  }

  /** Whether a whole load is sure to start later. */
  get willLoad (): boolean {
    return this.#met !== this.#demanded && (this.#isBeforeLoad || !this.#running)
  }

  /** The log may have left out a revocation. */
  invalidate (): void {
    this.#demanded++
  }

  /** Loads again when convenient: at most once per `timeout`. */
  recheck (): void {
    this.#recheck = true
  }

  runIfDue (session: StoreSession, era: string): void {
    const hasRested = performance.now() - this.#finishedAt >= this.#store.settings.timeout
    const mayRecheck = hasRested && (this.#recheck || this.unreadable > 0)
    if (this.#running || (this.#met === this.#demanded && !mayRecheck)) return
    this.#running = true
    this.#recheck = false
    this.#run(session, era)
      .catch((error) => {
        this.#recheck = true
        session.fail(error)
      })
      .finally(() => {
        this.#running = false
        session.hurry()
      })
  }

  /** Nodes know much the same revocations, so they take turns: the first writes, and the others find none missing. */
  async #run (session: StoreSession, era: string): Promise<void> {
    const demanded = this.#demanded
    this.#isBeforeLoad = true
    const missing = await this.#known()
    let turn: number
    do {
      this.#isBeforeLoad = true
      turn = await this.#awaitFreeTurn(session)
      this.#isBeforeLoad = false
      await this.#load(session, missing)
    } while (missing.size > FEW && !await session.call((store) => store.takeTurn(turn)))
    await this.#writeBack([...missing.values()])
    if (missing.size > FEW) await session.call((store) => store.endTurn())
    this.restoredEra = era
    this.#met = demanded
    this.#finishedAt = performance.now()
  }

  /** A page at a time, so that the node goes on serving and is not taken for dead. */
  async #known (): Promise<ByRecord> {
    const known: ByRecord = new Map()
    let seen = 0
    for (const revocation of this.#node.revocations()) {
      const record = revocationRecord(revocation)
      if (revocation.at >= (known.get(record)?.at ?? -Infinity)) known.set(record, revocation)
      if (++seen % PAGE === 0) await nextTurn()
    }
    return known
  }

  /** Waits until no node is writing back, and gives the number of the next turn. */
  async #awaitFreeTurn (session: StoreSession): Promise<number> {
    while (true) {
      const turn = await session.call((store) => store.endTurn())
      if (turn !== undefined) return turn
      await sleep(POLL)
    }
  }

  async #writeBack (revocations: Revocation[]): Promise<void> {
    const queue = this.#queue
    for (let start = 0; start < revocations.length; start += PAGE) {
      for (const revocation of revocations.slice(start, start + PAGE)) queue.addRevocation(revocation)
      queue.isBacklog = true
      // Those of a write that the store refuses are queued again, in smaller batches.
      let isDone = false
      while (!isDone) isDone = await queue.confirmed().then(() => true, () => queue.batches.length === 0)
    }
    const restored = revocations.length
    if (restored > 0) this.#node.log.warn({ restored }, `Wrote back revocations that ${this.#store.name} did not have`)
  }

  /** Goes through the store a page at a time. It applies what is new to the node, and takes the rest off `missing`. */
  async #load (session: StoreSession, missing: ByRecord): Promise<void> {
    const unreadable = new Map<string, string>()
    let cursor: string | undefined
    do {
      const { page, next } = await session.call((store) => store.scanRevocations(cursor))
      for (const stored of page) {
        const known = missing.get(stored.record)
        if (known !== undefined && stored.at >= known.at) missing.delete(stored.record)
        if (known !== undefined && stored.at <= known.at) continue
        try {
          this.#node.revoke(revocationFrom(stored))
        } catch (error) {
          unreadable.set(stored.record, messageOf(error))
        }
      }
      cursor = next
    } while (cursor !== undefined)

    this.unreadable = unreadable.size
    const [first] = unreadable
    if (first === undefined) return
    const { key, removal } = this.#store.revocationHelp
    this.#node.log.error(
      { key, member: first[0].slice(0, 1000), reason: first[1], unreadable: unreadable.size },
      `A stored revocation cannot be read, so this node cannot tell who is revoked: upgrade the node, or ${removal}`
    )
  }
}
