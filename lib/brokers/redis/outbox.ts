import type { BrokerSender } from '../../../types/broker.js'
import type { Batch } from './batch.js'
import { NO_ID } from './format.js'
import { Pace } from './pace.js'
import { Queue } from './queue.js'
import { MAX_REFUSALS, mayBeItsOwnFault } from './refusals.js'
import type { Roster } from './roster.js'
import type { ScriptReplies } from './scripts.js'
import { unavailable, type Session } from './session.js'
import type { Settings } from './settings.js'

/**
 * Writes the queue to the log in order. One entry is under way at a time and the next gathers meanwhile, so no failure
 * can reorder them. An entry is written again until Redis confirms it; readers know a repeat by its sequence number.
 */
export class Outbox {
  written = 0
  /** Where the log ended at the last pulse. */
  head = NO_ID
  readonly queue: Queue
  readonly pace: Pace
  readonly #settings: Settings
  readonly #self: BrokerSender
  readonly #roster: Roster
  /** The era and id of the last confirmed entry that matters. */
  #after = ''
  #session: Session | undefined
  #writing = false
  #closed = false

  constructor (settings: Settings, self: BrokerSender, roster: Roster) {
    this.#settings = settings
    this.#self = self
    this.#roster = roster
    this.queue = new Queue(settings, self.log, () => this.#schedule())
    this.pace = new Pace(settings, this.queue.space)
  }

  /** Resolves once Redis has all that was added so far. A timeout takes nothing out of the queue. */
  confirmed (timeout?: number): Promise<void> {
    if (this.#closed) return Promise.reject(unavailable('it is closed'))
    const waiters = this.queue.batches.at(-1)?.waiters
    if (waiters === undefined) return Promise.resolve()
    return new Promise((resolve, reject) => {
      const timer = timeout === undefined ? undefined : setTimeout(() => settle(unavailable(`Redis did not confirm within ${timeout} ms`)), timeout)
      const settle = (error?: Error): void => {
        clearTimeout(timer)
        waiters.delete(settle)
        if (error === undefined) resolve()
        else reject(error)
      }
      waiters.add(settle)
    })
  }

  get holdsMessages (): boolean {
    return this.queue.batches.some((batch) => batch.matters)
  }

  resume (session: Session): void {
    this.#session = session
    // Every node may have one, however small this one is.
    this.queue.isBacklog = this.holdsMessages
    this.pace.reset()
    this.#schedule()
  }

  close (): void {
    if (this.holdsMessages) this.#self.log.error({ queuedBytes: this.queue.space.used }, 'Closed before Redis confirmed everything: other nodes may miss messages and revocations')
    this.#closed = true
    for (const batch of this.queue.close()) {
      for (const settle of batch.waiters) settle(unavailable('it is closed'))
    }
  }

  #schedule (): void {
    if (this.#writing) return
    this.#writing = true
    // After this turn of the event loop, so that all of its sends share the entry.
    setImmediate(this.#writeAll)
  }

  readonly #writeAll = async (): Promise<void> => {
    const { batches } = this.queue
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
    if (batches.length === 0) this.pace.reset()
    this.#writing = false
  }

  async #write (batch: Batch, session: Session): Promise<void> {
    const { maxStreamEntries, maxStreamBytes } = this.#settings
    const slowest = this.queue.isBacklog ? this.pace.slowest : undefined
    this.queue.seal(batch)
    const after = batch.triedAfter === undefined ? this.#after : `${this.#after || ' '} ${batch.triedAfter}`
    const entry = [this.#self.id, batch.sequence, after, batch.body.bytes, maxStreamEntries, maxStreamBytes]
    let reply: ScriptReplies['append'] = null
    if (slowest === undefined && !batch.asks && batch.stored === '') reply = await session.run('appendQuickly', entry)
    reply ??= await session.run('append', [...entry, Number(batch.asks), slowest ?? '', batch.stored])
    if (this.#closed) return
    if (reply === null) return await this.pace.outwait(slowest ?? NO_ID, session)
    const [era, id, liveNodes] = reply
    this.queue.shift()
    this.written++
    if (batch.matters) this.#after = `${era} ${id}`
    if (liveNodes !== null) this.#roster.update(liveNodes, era)
    for (const settle of batch.waiters) settle()
  }

  #noteFailure (batch: Batch, reason: string): void {
    batch.triedAfter ??= this.head
    if (this.#closed || !mayBeItsOwnFault(reason, batch.size) || ++batch.refusals < MAX_REFUSALS) return
    // Nothing smaller could take its place.
    if (batch.isMinimal) return
    this.#self.log.error({ bytes: batch.size, reason }, 'Redis keeps refusing one write: giving it up, so that the rest can pass')
    this.queue.replaceFirst(batch)
    for (const settle of batch.waiters) settle(unavailable(`Redis keeps refusing a write of ${batch.size} bytes: ${reason}`))
  }
}
