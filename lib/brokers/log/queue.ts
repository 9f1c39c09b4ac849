import type { BrokerSender, Delivery, Revocation } from '../../../types/broker.js'
import { audienceOf, EntryBatch, EVERYONE, onlyLooks, QueueSpace } from './batch.js'
import { isNumbered, Item, ITEM_HEADER, type ItemType, numberOf, revocationItem } from './format.js'
import { unavailable } from './session.js'
import type { Store } from './store.js'

/** Well under the least that a store can be set to take in one command. */
const MAX_BATCH_BYTES = 256 * 1024

/** A refusal makes batches smaller, down to this. */
const MIN_BATCH_BYTES = 1024

/** What waits for the store, in order. What does not fit is dropped, and the nodes are told whom it was for. */
export class SendQueue {
  dropped = 0
  lastNumber = 0
  /** Whether more waits than the flow of one moment. It lasts until the queue is empty. */
  isBacklog = false
  isClosed = false
  readonly batches: EntryBatch[] = []
  readonly space: QueueSpace
  readonly #store: Store
  readonly #log: BrokerSender['log']
  readonly #onBatch: () => void
  /** The audiences that a batch which has not left yet tells of a drop. That covers their later drops too. */
  readonly #told = new Map<string, EntryBatch>()
  readonly #refusedAlone = new Set<string>()
  #batchBytes: number
  #sequence = 0
  #overflowing = false

  constructor (store: Store, log: BrokerSender['log'], onBatch: () => void) {
    const { maxQueuedBytes, maxStreamBytes } = store.settings
    this.#store = store
    this.#log = log
    this.#onBatch = onBatch
    this.space = new QueueSpace(maxQueuedBytes)
    // Several entries must fit in the log, or each would trim the one before it.
    this.#batchBytes = Math.min(MAX_BATCH_BYTES, maxStreamBytes / 8)
  }

  get holdsMessages (): boolean {
    return this.batches.some((batch) => batch.matters)
  }

  /** Resolves once the store has all that was added so far. A timeout takes nothing out of the queue. */
  confirmed (timeout?: number): Promise<void> {
    if (this.isClosed) return Promise.reject(unavailable('it is closed'))
    const waiters = this.batches.at(-1)?.waiters
    if (waiters === undefined) return Promise.resolve()
    return new Promise((resolve, reject) => {
      const giveUp = (): void => settle(unavailable(`${this.#store.name} did not confirm within ${timeout} ms`))
      const timer = timeout === undefined ? undefined : setTimeout(giveUp, timeout)
      const settle = (error?: Error): void => {
        clearTimeout(timer)
        waiters.delete(settle)
        if (error === undefined) resolve()
        else reject(error)
      }
      waiters.add(settle)
    })
  }

  /** Gives `false` if it was dropped. */
  addDelivery ({ selector, data }: Delivery): boolean {
    const json = JSON.stringify(selector) ?? 'null'
    const bytes = 2 * ITEM_HEADER + Buffer.byteLength(data) + Buffer.byteLength(json)
    const hasSpare = this.space.hasSpare(bytes)
    const audience = hasSpare ? '' : audienceOf(selector)
    if (!hasSpare && !this.space.fitsShare(audience, bytes)) return this.#drop(audience)
    const batch = this.#batchFor(bytes)
    const before = batch.held.bytes
    if (batch.selector !== json) this.#add(batch, Item.selector, json)
    batch.selector = json
    this.#add(batch, typeof data === 'string' ? Item.text : Item.bytes, data)
    if (!hasSpare) this.space.claim(audience, batch.held.bytes - before, batch.held.shares)
    return true
  }

  /** Gives `false` if it was dropped. */
  addCommand (command: unknown, ask: number): boolean {
    const json = JSON.stringify({ ask, command })
    const bytes = ITEM_HEADER + Buffer.byteLength(json)
    const fits = this.space.fits(bytes)
    const mustArrive = !onlyLooks(command)
    if (!fits && !mustArrive) return this.#drop(undefined)
    // The reserve takes it if it can, since dropping it closes every connection.
    const isHuge = bytes > this.#store.settings.maxQueuedBytes / 4
    if (!fits && (isHuge || !this.space.fitsReserve(bytes))) return this.#drop(EVERYONE)
    const batch = this.#batchFor(bytes)
    batch.asks = true
    // It may move connections into an audience that has been told.
    if (mustArrive) this.#told.clear()
    this.#add(batch, Item.command, json, !fits)
    return true
  }

  /** Needs no room: a revocation is never dropped for a full queue. */
  addRevocation (revocation: Revocation, ask?: number): void {
    const json = revocationItem(revocation, ask)
    const batch = this.#batchFor(2 * json.length)
    batch.asks ||= ask !== undefined
    batch.store(revocation)
    this.#add(batch, Item.revocation, json)
  }

  addNotice (type: typeof Item.hello | typeof Item.leaving): void {
    this.#add(this.#batchFor(ITEM_HEADER), type, '')
  }

  /** Nothing more joins the batch: it is about to be written. */
  seal (batch: EntryBatch): void {
    batch.sealed = true
    for (const audience of batch.told) if (this.#told.get(audience) === batch) this.#told.delete(audience)
  }

  /** Removes the first batch, which the store has confirmed. */
  shift (): void {
    const batch = this.batches.shift()
    if (batch !== undefined) this.space.release(batch.held)
    if (this.batches.length === 0) this.#overflowing = this.isBacklog = false
  }

  /**
   * Gives up the first batch, which the store will never take. Word of the loss takes its place and its number, so
   * if one of the tries did arrive, readers skip that word as a repeat.
   */
  replaceFirst (refused: EntryBatch): void {
    const { audiences, revocations } = refused.unpack()
    const notice = new EntryBatch(refused.sequence)
    const isShorter = audiences.reduce((sum, audience) => sum + ITEM_HEADER + audience.length, 0) < refused.size
    for (const audience of isShorter ? audiences : [EVERYONE]) notice.add(Item.dropped, audience)
    notice.sealed = true
    this.space.release(refused.held)
    this.batches[0] = notice
    this.dropped++
    if (refused.size <= MAX_BATCH_BYTES) {
      this.#batchBytes = Math.min(this.#batchBytes, Math.max(MIN_BATCH_BYTES, refused.size / 2))
    }
    if (revocations.length === 1 && audiences.length === 0) {
      // Its second try comes after the notice has passed, so the store is then known to refuse just this revocation.
      const key = JSON.stringify(refused.revocations)
      if (this.#refusedAlone.delete(key)) return
      this.#refusedAlone.add(key)
    }
    for (const revocation of revocations) this.addRevocation(revocation)
  }

  close (): void {
    if (this.holdsMessages) {
      const problem = `Closed before ${this.#store.name} confirmed everything`
      this.#log.error({ queuedBytes: this.space.used }, `${problem}: other nodes may miss messages and revocations`)
    }
    this.isClosed = true
    this.space.used = 0
    this.#told.clear()
    for (const batch of this.batches.splice(0)) batch.settle(unavailable('it is closed'))
  }

  /** An item that is larger than a batch gets one to itself, so that it takes nothing else down with it. */
  #batchFor (bytes: number): EntryBatch {
    if (this.isClosed) throw unavailable('it is closed')
    const last = this.batches.at(-1)
    if (last?.sealed === false) {
      if (last.size + bytes <= this.#batchBytes) return last
      this.isBacklog = true
    }
    const batch = new EntryBatch(++this.#sequence)
    this.batches.push(batch)
    this.#onBatch()
    return batch
  }

  /** Leaves word of the gap for the nodes, unless it concerns nobody. */
  #drop (audience: string | undefined): false {
    if (this.isClosed) throw unavailable('it is closed')
    this.dropped++
    if (!this.#overflowing) {
      this.#overflowing = true
      const fields = { maxQueuedBytes: this.#store.settings.maxQueuedBytes, dropped: this.dropped }
      this.#log.error(fields, `The queue for ${this.#store.name} is full: dropping messages for other nodes`)
    }
    if (audience === undefined || this.#told.has(audience) || this.#told.has(EVERYONE)) return false
    const named = this.space.fitsReserve(ITEM_HEADER + audience.length) ? audience : EVERYONE
    const batch = this.#batchFor(ITEM_HEADER + named.length)
    batch.told.push(named)
    this.#told.set(named, batch)
    this.#add(batch, Item.dropped, named, true)
    return false
  }

  #add (batch: EntryBatch, type: ItemType, payload: string | Uint8Array, usesReserve = false): void {
    const bytes = batch.add(type, payload)
    if (isNumbered(type)) this.lastNumber = numberOf(batch.sequence, batch.count)
    if (usesReserve) {
      batch.held.reserved += bytes
      this.space.reserved += bytes
    } else {
      batch.held.bytes += bytes
      this.space.used += bytes
    }
  }
}
