import type { BrokerSender, Delivery, Revocation } from '../../../types/broker.js'
import { Batch, onlyLooks } from './batch.js'
import { isNumbered, Item, ITEM_HEADER, numberOf, revocationItem, type ItemType } from './format.js'
import { audienceOf, EVERYONE, QueueSpace } from './queue-space.js'
import { unavailable } from './session.js'
import type { Settings } from './settings.js'

/** Well under the least that Redis can be set to take in one command. */
const MAX_BATCH_BYTES = 256 * 1024

/** A refusal makes batches smaller, down to this. */
const MIN_BATCH_BYTES = 1024

/** What waits for Redis, in order and in batches. What does not fit is dropped, and the nodes are told whom it was for. */
export class Queue {
  dropped = 0
  lastNumber = 0
  /** Whether more waits than the flow of one moment. It lasts until the queue is empty. */
  isBacklog = false
  readonly batches: Batch[] = []
  readonly space: QueueSpace
  readonly #limit: number
  readonly #log: BrokerSender['log']
  readonly #onBatch: () => void
  /** The audiences that a batch which has not left yet tells of a drop. That covers their later drops too. */
  readonly #told = new Map<string, Batch>()
  readonly #refusedAlone = new Set<string>()
  #batchBytes: number
  #sequence = 0
  #overflowing = false
  #closed = false

  constructor ({ maxQueuedBytes, maxStreamBytes }: Settings, log: BrokerSender['log'], onBatch: () => void) {
    this.#limit = maxQueuedBytes
    this.#log = log
    this.#onBatch = onBatch
    this.space = new QueueSpace(maxQueuedBytes)
    // Several entries must fit in the stream, or each would trim the one before it.
    this.#batchBytes = Math.min(MAX_BATCH_BYTES, maxStreamBytes / 8)
  }

  /** Gives `false` if it was dropped. */
  addDelivery ({ selector, data }: Delivery): boolean {
    const json = JSON.stringify(selector) ?? 'null'
    const size = ITEM_HEADER + Buffer.byteLength(data)
    const selectorSize = ITEM_HEADER + Buffer.byteLength(json)
    const hasSpare = this.space.hasSpare(size + selectorSize)
    const audience = hasSpare ? '' : audienceOf(selector)
    if (!hasSpare && !this.space.fitsShare(audience, size + selectorSize)) return this.#drop(audience)
    const batch = this.#batchFor(size + selectorSize)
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
    // Dropping it would close every connection.
    if (!fits && (bytes > this.#limit / 4 || !this.space.fitsReserve(bytes))) return this.#drop(EVERYONE)
    const batch = this.#batchFor(bytes)
    batch.asks = true
    // It may move connections into an audience that has been told.
    if (mustArrive) this.#told.clear()
    if (fits) this.#add(batch, Item.command, json)
    else this.#addToReserve(batch, Item.command, json)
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
  seal (batch: Batch): void {
    batch.sealed = true
    for (const audience of batch.told) if (this.#told.get(audience) === batch) this.#told.delete(audience)
  }

  /** Removes the first batch, which Redis has confirmed. */
  shift (): void {
    const batch = this.batches.shift()
    if (batch !== undefined) this.space.release(batch.held)
    if (this.batches.length === 0) this.#overflowing = this.isBacklog = false
  }

  /**
   * Gives up the first batch, which Redis will never take. Word of the loss takes its place and its number, so if one
   * of the tries did arrive, readers skip that word as a repeat.
   */
  replaceFirst (refused: Batch): void {
    const { audiences, revocations } = refused.unpack()
    const notice = new Batch(refused.sequence)
    const isShorter = audiences.reduce((sum, audience) => sum + ITEM_HEADER + audience.length, 0) < refused.size
    for (const audience of isShorter ? audiences : [EVERYONE]) notice.add(Item.dropped, audience)
    notice.sealed = true
    this.space.release(refused.held)
    this.batches[0] = notice
    this.dropped++
    if (refused.size <= MAX_BATCH_BYTES) this.#batchBytes = Math.min(this.#batchBytes, Math.max(MIN_BATCH_BYTES, refused.size / 2))
    if (revocations.length === 1 && audiences.length === 0) {
      // Its second try comes after the notice has passed, so Redis is then known to refuse just this revocation.
      if (this.#refusedAlone.delete(refused.stored)) return
      this.#refusedAlone.add(refused.stored)
    }
    for (const revocation of revocations) this.addRevocation(revocation)
  }

  /** Gives the batches that were still waiting. */
  close (): Batch[] {
    this.#closed = true
    this.space.used = 0
    this.#told.clear()
    return this.batches.splice(0)
  }

  /** An item that is larger than a batch gets one to itself, so that it takes nothing else down with it. */
  #batchFor (bytes: number): Batch {
    if (this.#closed) throw unavailable('it is closed')
    const last = this.batches.at(-1)
    if (last?.sealed === false) {
      if (last.size + bytes <= this.#batchBytes) return last
      this.isBacklog = true
    }
    const batch = new Batch(++this.#sequence)
    this.batches.push(batch)
    this.#onBatch()
    return batch
  }

  /** Leaves word of the gap for the nodes, unless it concerns nobody. */
  #drop (audience: string | undefined): false {
    if (this.#closed) throw unavailable('it is closed')
    this.dropped++
    if (!this.#overflowing) {
      this.#overflowing = true
      this.#log.error({ maxQueuedBytes: this.#limit, dropped: this.dropped }, 'The queue for Redis is full: dropping messages for other nodes')
    }
    if (audience === undefined || this.#told.has(audience) || this.#told.has(EVERYONE)) return false
    const named = this.space.fitsReserve(ITEM_HEADER + audience.length) ? audience : EVERYONE
    const batch = this.#batchFor(ITEM_HEADER + named.length)
    batch.told.push(named)
    this.#told.set(named, batch)
    this.#addToReserve(batch, Item.dropped, named)
    return false
  }

  #append (batch: Batch, type: ItemType, payload: string | Uint8Array): number {
    const bytes = batch.add(type, payload)
    if (isNumbered(type)) this.lastNumber = numberOf(batch.sequence, batch.count)
    return bytes
  }

  #add (batch: Batch, type: ItemType, payload: string | Uint8Array): void {
    const bytes = this.#append(batch, type, payload)
    batch.held.bytes += bytes
    this.space.used += bytes
  }

  #addToReserve (batch: Batch, type: ItemType, payload: string): void {
    const bytes = this.#append(batch, type, payload)
    batch.held.reserved += bytes
    this.space.reserved += bytes
  }
}
