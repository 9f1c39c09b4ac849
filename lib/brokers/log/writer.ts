import { setTimeout as sleep } from 'node:timers/promises'
import type { BrokerSender } from '../../../types/broker.js'
import type { EntryBatch } from './batch.js'
import type { LiveNodes } from './live-nodes.js'
import type { SendQueue } from './queue.js'
import { MAX_REFUSALS, type StoreSession, unavailable } from './session.js'
import type { EntrySender, Pulse, Store } from './store.js'

/** Milliseconds between looks at how far the nodes have read. */
const POLL = 20

/**
 * Writes the queue to the log in order. One entry is under way at a time and the next gathers meanwhile, so no failure
 * can reorder them. An entry is written again until the store confirms it; readers know a repeat by its sequence.
 *
 * A backlog is held to the speed of the slowest node, since the log would trim what that has yet to read. One slow
 * node must not cost the others their messages, so the waiting has limits.
 */
export class LogWriter {
  written = 0
  readonly #store: Store
  readonly #self: BrokerSender
  readonly #queue: SendQueue
  readonly #liveNodes: LiveNodes
  /** Where the log ended at the last pulse. */
  #head: string
  #after: EntrySender['after']
  #session: StoreSession | undefined
  #isWriting = false
  /** How far each node has read. */
  #cursors = new Map<string, string>()
  /** The nodes that have stopped reading, and where. */
  readonly #stuck = new Map<string, string>()
  /** When, and at what size of the queue, the waiting for this backlog ends. */
  #waitLimit: { until: number, queuedBytes: number } | undefined

  constructor (store: Store, self: BrokerSender, queue: SendQueue, liveNodes: LiveNodes) {
    this.#store = store
    this.#self = self
    this.#queue = queue
    this.#liveNodes = liveNodes
    this.#head = store.ids.zero
  }

  takePulse ({ head, cursors }: Pulse): void {
    this.#head = head
    // Just after an outage, a node that is not listed may be on its way back.
    this.#cursors = new Map(this.#liveNodes.isHeld ? [...this.#cursors, ...cursors] : cursors)
    for (const [node, cursor] of this.#stuck) if (this.#cursors.get(node) !== cursor) this.#stuck.delete(node)
  }

  resume (session: StoreSession): void {
    this.#session = session
    // After an outage every node may have a backlog, however small this one is.
    this.#queue.isBacklog = this.#queue.holdsMessages
    this.#waitLimit = undefined
    this.schedule()
  }

  schedule (): void {
    if (this.#isWriting) return
    this.#isWriting = true
    // After this turn of the event loop, so that all of its sends share the entry.
    setImmediate(this.#writeAll)
  }

  readonly #writeAll = async (): Promise<void> => {
    const { batches } = this.#queue
    while (batches[0] !== undefined && this.#session?.isOpen) {
      const batch = batches[0]
      const session = this.#session
      try {
        await this.#write(batch, session)
      } catch {
        // The failure has ended the session, and the batch waits for the next.
        this.#noteFailure(batch, String(session.endReason))
      }
    }
    if (batches.length === 0) this.#waitLimit = undefined
    this.#isWriting = false
  }

  async #write (batch: EntryBatch, session: StoreSession): Promise<void> {
    const slowest = this.#queue.isBacklog ? this.#slowest() : undefined
    this.#queue.seal(batch)
    const { sequence, triedAfter, body, revocations, asks } = batch
    const sender = { id: this.#self.id, sequence, after: this.#after, triedAfter }
    const entry = { sender, body: body.bytes, revocations, wantsNodes: asks, slowest }
    const reply = await session.call((store) => store.append(entry))
    if (this.#queue.isClosed) return
    if (reply === undefined) return await this.#waitForReaders(slowest ?? this.#store.ids.zero, session)
    this.#queue.shift()
    this.written++
    if (batch.matters) this.#after = reply
    if (reply.liveNodes !== undefined) this.#liveNodes.update(reply.liveNodes, reply.era)
    batch.settle()
  }

  #noteFailure (batch: EntryBatch, reason: string): void {
    const { size } = batch
    batch.triedAfter ??= this.#head
    if (this.#queue.isClosed || !this.#store.mayBeCausedByWrite(reason, size) || ++batch.refusals < MAX_REFUSALS) return
    // Nothing smaller could take its place.
    if (batch.isMinimal) return
    const refusal = `${this.#store.name} keeps refusing`
    this.#self.log.error({ bytes: size, reason }, `${refusal} one write: giving it up, so that the rest can pass`)
    this.#queue.replaceFirst(batch)
    batch.settle(unavailable(`${refusal} a write of ${size} bytes: ${reason}`))
  }

  /** The cursor of the slowest node that is worth waiting for. */
  #slowest (): string | undefined {
    const limit = this.#waitLimit
    if (limit && (performance.now() > limit.until || this.#queue.space.used > limit.queuedBytes)) return undefined
    const { ids } = this.#store
    let slowest: string | undefined
    for (const [node, cursor] of this.#cursors) {
      if (!this.#stuck.has(node) && (slowest === undefined || ids.isLater(slowest, cursor))) slowest = cursor
    }
    return slowest
  }

  /** Resolves when `cursor` is no longer the slowest. */
  async #waitForReaders (cursor: string, session: StoreSession): Promise<void> {
    const { timeout, answerTimeout, maxQueuedBytes } = this.#store.settings
    const { used } = this.#queue.space
    // The first half of the queue drops nothing. A backlog that is larger may still grow a little.
    const queuedBytes = Math.max(maxQueuedBytes / 2, used + (maxQueuedBytes - used) / 8)
    this.#waitLimit ??= { until: performance.now() + answerTimeout, queuedBytes }
    // Early enough for a `publish` to get through in time.
    const stuckAt = performance.now() + timeout * 0.6
    while (session.isOpen && this.#slowest() === cursor) {
      session.hurry()
      await sleep(POLL)
      if (performance.now() < stuckAt) continue
      for (const [node, at] of this.#cursors) if (at === cursor) this.#stuck.set(node, at)
    }
  }
}
