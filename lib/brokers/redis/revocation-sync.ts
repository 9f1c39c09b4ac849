import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import type { BrokerNode, Revocation } from '../../../types/broker.js'
import { keyOf, revocationMember, storedRevocation } from './format.js'
import type { Outbox } from './outbox.js'
import { reasonOf, type Session } from './session.js'
import type { Settings } from './settings.js'

/** So few revocations cost less to write twice than to take turns for. */
const FEW = 50

/** Revocations that are handled at a time. The node's other work goes in between. */
const PAGE = 1000

/** Milliseconds between looks at whether another node is still writing back. */
const POLL = 50

/** Revocations by their member in the store. */
type Members = Map<string, Revocation>

/** Makes the node and the store agree: loads what the store has, and writes back what it lacks. The log keeps them so. */
export class RevocationSync {
  /** The era whose store holds all of this node's revocations; empty before the first. */
  restoredEra = ''
  /** Stored revocations that the last load could not read. */
  unreadable = 0
  readonly #settings: Settings
  readonly #node: BrokerNode
  readonly #outbox: Outbox
  #demanded = 1
  #met = 0
  #recheck = false
  #running = false
  #isBeforeLoad = false
  #finishedAt = -Infinity

  constructor (settings: Settings, node: BrokerNode, outbox: Outbox) {
    this.#settings = settings
    this.#node = node
    this.#outbox = outbox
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

  runIfDue (session: Session, era: string): void {
    const mayRecheck = (this.#recheck || this.unreadable > 0) && performance.now() - this.#finishedAt >= this.#settings.timeout
    if (this.#running || (this.#met === this.#demanded && !mayRecheck)) return
    this.#running = true
    this.#recheck = false
    this.#run(session, era)
      .catch((error) => {
        this.#recheck = true
        session.end(reasonOf(error))
      })
      .finally(() => {
        this.#running = false
        session.hurry()
      })
  }

  /** Nodes know much the same revocations, so they take turns: the first writes, and the others find nothing missing. */
  async #run (session: Session, era: string): Promise<void> {
    const demanded = this.#demanded
    const { id } = this.#node
    this.#isBeforeLoad = true
    const missing = await this.#known()
    let turn: number
    do {
      this.#isBeforeLoad = true
      turn = await this.#awaitLull(session)
      this.#isBeforeLoad = false
      await this.#load(session, missing)
    } while (missing.size > FEW && await session.run('takeTurn', [id, turn]) === 0)
    await this.#writeBack([...missing.values()])
    if (missing.size > FEW) await session.run('endTurn', [id])
    this.restoredEra = era
    this.#met = demanded
    this.#finishedAt = performance.now()
  }

  /** A page at a time, so that the node goes on serving and is not taken for dead. */
  async #known (): Promise<Members> {
    const members: Members = new Map()
    let seen = 0
    for (const revocation of this.#node.revocations()) {
      const member = revocationMember(revocation)
      if (revocation.at >= (members.get(member)?.at ?? -Infinity)) members.set(member, revocation)
      if (++seen % PAGE === 0) await nextTurn()
    }
    return members
  }

  /** Waits until no node is writing back, and gives the number of the next turn. */
  async #awaitLull (session: Session): Promise<number> {
    while (true) {
      const turn = await session.run('endTurn', [this.#node.id])
      if (turn !== null) return turn
      await sleep(POLL)
    }
  }

  async #writeBack (revocations: Revocation[]): Promise<void> {
    const outbox = this.#outbox
    for (let start = 0; start < revocations.length; start += PAGE) {
      for (const revocation of revocations.slice(start, start + PAGE)) outbox.queue.addRevocation(revocation)
      outbox.queue.isBacklog = true
      // Those of a write that Redis refuses are queued again, in smaller batches.
      let isDone = false
      while (!isDone) isDone = await outbox.confirmed().then(() => true, () => outbox.queue.batches.length === 0)
    }
    if (revocations.length > 0) this.#node.log.warn({ restored: revocations.length }, 'Wrote back revocations that Redis did not have')
  }

  /** Goes through the store a page at a time. It applies what is new to the node, and strikes the rest off `missing`. */
  async #load (session: Session, missing: Members): Promise<void> {
    const unreadable = new Map<string, string>()
    let cursor = '0'
    do {
      const [next, page] = await session.scanRevocations(cursor)
      for (let i = 0; i < page.length; i += 2) {
        const [member, at] = [String(page[i]), Number(page[i + 1])]
        const known = missing.get(member)
        if (known !== undefined && at >= known.at) missing.delete(member)
        if (known !== undefined && at <= known.at) continue
        try {
          this.#node.revoke(storedRevocation(member, at))
        } catch (error) {
          unreadable.set(member, reasonOf(error))
        }
      }
      cursor = next
    } while (cursor !== '0')

    this.unreadable = unreadable.size
    const [first] = unreadable
    if (first !== undefined) {
      this.#node.log.error(
        { key: keyOf(this.#settings.prefix, 'revocations'), member: first[0].slice(0, 1000), reason: first[1], unreadable: unreadable.size },
        'A stored revocation cannot be read, so this node cannot tell who is revoked: upgrade the node, or remove the member with ZREM'
      )
    }
  }
}
