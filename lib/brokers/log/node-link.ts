import type { BrokerLink, BrokerNode, CallClaim, ClaimReply, Revocation } from '../../../types/broker.js'
import { Continuity } from './continuity.js'
import { decodeRecord, encodeRecord, Item } from './format.js'
import { HistoryFeed } from './history.js'
import { LogLink } from './link.js'
import { LogReader } from './reader.js'
import { RevocationSync } from './revocation-sync.js'
import { MAX_REFUSALS, messageOf, type StoreSession, unavailable } from './session.js'
import type { Store } from './store.js'

/** The end of the log as a pulse saw it. A node that has read so far is up to date as of `at`. */
interface CatchUpTarget {
  readonly head: string
  readonly at: number
  readonly hasAllRevocations: boolean
  readonly endsRollCall: boolean
}

/** A node's link. Across sessions, it knows where the node is in the log, and how far the node can be trusted. */
export class NodeLink extends LogLink implements BrokerLink {
  readonly calls = {
    era: '',
    claim: (claim: CallClaim) => this.#claimCall(claim),
    finish: (claim: CallClaim, outcome: string) => this.#finishCall(claim, outcome)
  }

  readonly #node: BrokerNode
  readonly #continuity: Continuity
  readonly #history: HistoryFeed | undefined
  readonly #revocations: RevocationSync
  readonly #reader: LogReader
  readonly #refusals = new WeakMap<CallClaim, number>()
  #era: string | undefined
  #target: CatchUpTarget | undefined
  /** When the node last knew every revocation. */
  #upToDateAt: number | undefined
  #gaps = 0
  /** Set once the node may have connections. */
  #isServing = false
  #isLeaving = false

  constructor (store: Store, node: BrokerNode) {
    super(store, node)
    this.#node = node
    this.#continuity = new Continuity(store, (cause) => this.#missed(cause))
    this.#history = node.history && new HistoryFeed(store.ids, node, node.history)
    this.#revocations = new RevocationSync(store, node, this.queue)
    this.#reader = new LogReader(store, node, this.#continuity, this.questions, {
      gap: (cause, selector) => this.#missed(cause, selector),
      // It may have held a revocation.
      unreadable: () => {
        this.#revocations.recheck()
        this.pulseSoon()
      },
      willLoad: () => this.#revocations.willLoad,
      progress: () => this.#noteIfCaughtUp(),
      left: (id) => {
        this.liveNodes.remove(id)
        this.#continuity.excuse(id)
        this.questions.reviewAll()
      }
    }, this.#history)
  }

  override async open (): Promise<this> {
    await super.open()
    this.#isServing = true
    if (this.trusted) return this
    const { name } = this.store
    this.log.error(`Starting without the revocations from ${name}: credentials get 503 until they are loaded`)
    return this
  }

  get trusted (): boolean {
    return this.#upToDateAt !== undefined && performance.now() - this.#upToDateAt <= this.store.settings.grace
  }

  get lastNumber (): number {
    return this.queue.lastNumber
  }

  // Tickets do not wait out an outage, and are never retried: a second try at taking one could not tell who got it.
  async putTicket (key: string, value: string, ttl: number): Promise<void> {
    const record = encodeRecord({ value })
    const isStored = await this.session.call((store) => store.putTicket(key, record, Math.ceil(ttl)))
    if (!isStored) throw unavailable('too many tickets are waiting to be used (maxTicketBytes)')
  }

  async takeTicket (key: string): Promise<string | undefined> {
    const record = await this.session.call((store) => store.takeTicket(key))
    if (record === undefined) return undefined
    try {
      const { value } = decodeRecord(record)
      if (typeof value !== 'string') throw new Error('it has no value')
      return value
    } catch (error) {
      this.log.warn({ reason: messageOf(error) }, 'Refused a stored ticket that this node cannot read')
      return undefined
    }
  }

  stats (): Record<string, number> {
    return {
      connected: Number(this.isConnected),
      trusted: Number(this.trusted),
      otherNodes: this.liveNodes.ids.size,
      queuedBytes: this.queue.space.used,
      unreadableRevocations: this.#revocations.unreadable,
      entriesWritten: this.writer.written,
      entriesRead: this.#reader.read,
      dropped: this.queue.dropped,
      skipped: this.#reader.skipped,
      gaps: this.#gaps,
      outages: this.outages
    }
  }

  protected async begin (session: StoreSession): Promise<void> {
    if (this.#era !== undefined) this.liveNodes.hold()
    await this.pulse(session)
    this.sendOn(session)
    this.questions.greetNodes()
  }

  protected follow (session: StoreSession): Promise<void> {
    return this.#reader.follow(session)
  }

  /** Tells the store that this node lives, and learns who else does and where the log ends. */
  protected async pulse (session: StoreSession): Promise<number> {
    const { settings, ids, name, logName } = this.store
    const at = performance.now()
    const lastRead = this.#continuity.last
    const wasComplete = this.#revocations.isComplete
    const pulse = await session.pulse(this.questions.cursor, {
      lifetime: this.#isLeaving ? 0 : settings.nodeTimeout,
      restoredEra: this.#revocations.restoredEra,
      cursor: this.#continuity.cursor
    })
    const { era, head } = pulse

    if (this.#era === undefined) this.#join(head)
    else if (era !== this.#era) this.#enterNewEra()
    this.#era = this.calls.era = era
    if (ids.isLater(lastRead, head)) {
      this.#continuity.startAt(head)
      this.#missed(`the ${name} ${logName} went back in time`)
      this.#history?.restart(head, era)
      // The read under way waits for entries after the old cursor.
      session.end(`its ${logName} went back in time`)
      return 0
    }

    this.takePulse(pulse, at)
    if (this.#history !== undefined) await this.#history.keepUp(session, era, head)
    const isSettled = pulse.eraAge >= settings.recoveryWindow && pulse.restoringNodes === 0
    const hasAllRevocations = isSettled && wasComplete && this.#revocations.isComplete
    const endsRollCall = !this.liveNodes.isHeld
    this.#target ??= { head, at, hasAllRevocations, endsRollCall }
    this.#noteIfCaughtUp()
    this.#revocations.runIfDue(session, era)
    return this.delayAfter(pulse, this.#upToDateAt === at && endsRollCall)
  }

  /** The node has applied it with its own, earlier date. */
  protected override onRedated (revocation: Revocation): void {
    this.#node.revoke(revocation)
  }

  protected async leave (): Promise<void> {
    const { queue } = this
    this.#isLeaving = true
    if (this.isConnected || queue.holdsMessages) {
      queue.addNotice(Item.leaving)
      const lastPulse = this.isConnected && this.pulse(this.session)
      await Promise.allSettled([lastPulse, queue.confirmed(this.store.settings.timeout)])
    }
    this.stop()
  }

  async #claimCall (claim: CallClaim): Promise<ClaimReply> {
    const reply = await this.session.call((store) => store.claimCall(claim))
    if (reply === 'full' || 'era' in reply) return reply
    // Just after an outage, a node that seems dead may be on its way back.
    return { ...reply, isAlive: reply.isAlive || this.liveNodes.isHeld }
  }

  async #finishCall (claim: CallClaim, outcome: string): Promise<void> {
    const { session } = this
    const refusals = this.#refusals.get(claim) ?? 0
    const kept = refusals < MAX_REFUSALS ? outcome : ''
    try {
      await session.call((store) => store.finishCall(claim, kept))
    } catch (error) {
      // An outcome that the store never takes would end every session.
      if (this.store.mayBeCausedByWrite(String(session.endReason), kept.length)) this.#refusals.set(claim, refusals + 1)
      throw error
    }
  }

  #join (head: string): void {
    this.#continuity.startAt(head)
    if (this.#isServing) this.#missed(`this node was serving before it could reach ${this.store.name}`)
  }

  #enterNewEra (): void {
    this.log.warn(`${this.store.name} was restarted, replaced or emptied: checking for lost messages and revocations`)
    this.#target = undefined
    this.#revocations.invalidate()
    this.liveNodes.hold()
    this.#continuity.openRollCall(this.liveNodes.ids)
    this.queue.addNotice(Item.hello)
  }

  #noteIfCaughtUp (): void {
    const target = this.#target
    if (target === undefined || this.#era === undefined || !this.#continuity.hasRead(target.head)) return
    this.#target = undefined
    if (target.hasAllRevocations) {
      this.#upToDateAt = target.at
      this.endBoot()
    }
    if (!target.endsRollCall) return
    this.#continuity.closeRollCall(this.#era)
    this.#history?.settle(this.#era)
  }

  #missed (cause: string, selector?: unknown): void {
    this.#gaps++
    // Messages to one audience cannot have held a revocation.
    if (selector !== undefined) return this.#node.missed(cause, selector)
    this.#target = undefined
    // No grace for a known gap, unless the grace is endless.
    if (this.#upToDateAt !== undefined) this.#upToDateAt = -Infinity
    this.#revocations.invalidate()
    this.pulseSoon()
    this.#history?.restart()
    this.#node.missed(cause)
  }
}
