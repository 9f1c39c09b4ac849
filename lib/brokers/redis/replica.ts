import type { BrokerNode } from '../../../types/broker.js'
import { Continuity } from './continuity.js'
import { isLater, Item } from './format.js'
import { History } from './history.js'
import type { SessionUser } from './line.js'
import type { Outgoing } from './outgoing.js'
import { Reader } from './reader.js'
import { RevocationSync } from './revocation-sync.js'
import { toPulse } from './scripts.js'
import type { Session } from './session.js'
import type { Settings } from './settings.js'

/** The end of the log as a pulse saw it. A node that has read so far is up to date as of `at`. */
interface Checkpoint {
  readonly head: string
  readonly at: number
  readonly hasAllRevocations: boolean
  readonly endsRollCall: boolean
}

/** One node's view of the shared state, which outlives sessions: where it is in the log, and how far it can be trusted. */
export class Replica implements SessionUser {
  gaps = 0
  /** Set once the node may have connections. */
  serving = false
  leaving = false
  readonly reader: Reader
  readonly revocations: RevocationSync
  readonly #settings: Settings
  readonly #node: BrokerNode
  readonly #outgoing: Outgoing
  readonly #continuity = new Continuity((cause) => this.#missed(cause))
  readonly #history: History | undefined
  readonly #onUpToDate: () => void
  #session: Session | undefined
  #era: string | undefined
  #checkpoint: Checkpoint | undefined
  /** When the node last knew every revocation. */
  #upToDateAt: number | undefined

  constructor (settings: Settings, node: BrokerNode, outgoing: Outgoing, onUpToDate: () => void) {
    this.#settings = settings
    this.#node = node
    this.#onUpToDate = onUpToDate
    this.#outgoing = outgoing
    this.#history = node.history && new History(node, node.history)
    this.revocations = new RevocationSync(settings, node, outgoing.outbox)
    this.reader = new Reader(settings, node, this.#continuity, outgoing.questions, {
      gap: (cause, selector) => this.#missed(cause, selector),
      // It may have held a revocation.
      unreadable: () => {
        this.revocations.recheck()
        this.#session?.hurry()
      },
      // A node that has begun the era by booting waits only `recoveryWindow` for this one's revocations.
      eraBegan: () => this.#session?.hurry(),
      willLoad: () => this.revocations.willLoad,
      progress: () => this.#passCheckpoint(),
      left: (id) => {
        outgoing.roster.strikeOff(id)
        this.#continuity.excuse(id)
        outgoing.questions.reviewAll()
      }
    }, this.#history)
  }

  get trusted (): boolean {
    return this.#upToDateAt !== undefined && performance.now() - this.#upToDateAt <= this.#settings.grace
  }

  /** Takes up work on a new session. The pulse comes first, so that nothing is written into an era that has ended. */
  async resume (session: Session): Promise<void> {
    this.#session = session
    if (this.#era !== undefined) this.#outgoing.roster.hold()
    await this.pulse(session)
    this.#outgoing.resume(session)
    this.#outgoing.questions.greetNodes()
  }

  follow (session: Session): Promise<void> {
    return this.reader.follow(session)
  }

  /** Tells Redis that this node lives, and learns who else does and where the log ends. */
  async pulse (session: Session): Promise<number> {
    const { nodeTimeout, recoveryWindow, pulseInterval, idleInterval } = this.#settings
    const at = performance.now()
    const lastRead = this.#continuity.last
    const wasComplete = this.revocations.isComplete
    const pulse = toPulse(await session.run('pulse', [
      this.#node.id, this.leaving ? 0 : nodeTimeout, this.revocations.restoredEra, this.reader.answersCursor, this.#continuity.cursor ?? ''
    ]))
    const { era, head, eraAge, restoringNodes } = pulse

    if (this.#era === undefined) this.#join(head)
    else if (era !== this.#era) this.#enterNewEra()
    this.#era = era
    if (isLater(lastRead, head)) {
      this.#continuity.startAt(head)
      this.#missed('the Redis stream went back in time')
      this.#history?.restart(head, era)
      // The read under way waits for entries after the old cursor.
      session.end('its stream went back in time')
      return 0
    }

    this.#outgoing.hear(pulse, at)
    if (this.#history !== undefined) await this.#history.keepUp(session, era, head)
    const isSettled = eraAge >= recoveryWindow && restoringNodes === 0
    const endsRollCall = !this.#outgoing.roster.isHeld
    this.#checkpoint ??= { head, at, hasAllRevocations: isSettled && wasComplete && this.revocations.isComplete, endsRollCall }
    this.#passCheckpoint()
    this.revocations.runIfDue(session, era)
    const isCaughtUp = this.#upToDateAt === at && endsRollCall
    return isCaughtUp ? Math.min(idleInterval, pulse.dueIn) : pulseInterval
  }

  #join (head: string): void {
    this.#continuity.startAt(head)
    if (this.serving) this.#missed('this node was serving before it could reach Redis')
  }

  #enterNewEra (): void {
    this.#node.log.warn('Redis was restarted, replaced or emptied: checking for lost messages and revocations')
    this.#checkpoint = undefined
    this.revocations.invalidate()
    this.#outgoing.roster.hold()
    this.#continuity.openRollCall(this.#outgoing.roster.nodes)
    this.#outgoing.outbox.queue.addNotice(Item.hello)
  }

  #passCheckpoint (): void {
    const checkpoint = this.#checkpoint
    if (checkpoint === undefined || this.#era === undefined || !this.#continuity.hasRead(checkpoint.head)) return
    this.#checkpoint = undefined
    if (checkpoint.hasAllRevocations) {
      this.#upToDateAt = checkpoint.at
      this.#onUpToDate()
    }
    if (!checkpoint.endsRollCall) return
    this.#continuity.closeRollCall(this.#era)
    this.#history?.settle(this.#era)
  }

  #missed (cause: string, selector?: unknown): void {
    this.gaps++
    // Messages to one audience cannot have held a revocation.
    if (selector !== undefined) return this.#node.missed(cause, selector)
    this.#checkpoint = undefined
    // No grace for a known gap, unless the grace is endless.
    if (this.#upToDateAt !== undefined) this.#upToDateAt = -Infinity
    this.revocations.invalidate()
    this.#session?.hurry()
    this.#history?.restart()
    this.#node.missed(cause)
  }
}
