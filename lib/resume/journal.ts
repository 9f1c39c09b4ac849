import { randomUUID } from 'node:crypto'
import type { NodeHistory, PastEvent, Place } from '../../types/broker.js'
import { Envelope } from '../core/connections/envelope.js'
import { readSelector, type Selector } from '../core/groups/selector.js'
import { Message } from '../core/wire/message.js'
import { CHANNEL_KEY, channelIdOf, channelNameOf } from '../protocol/channels.js'
import { BlockPacker, unpooledCopy } from '../support/buffers.js'
import { digestOf } from '../support/digest.js'
import { barrierOf, mayReachFeeds } from './barriers.js'
import { byRoomKey, keyOf } from './keys.js'
import { EventLog } from './log.js'
import { type Ahead, type Origin, type Position, Signer, writeTag } from './position.js'

/** Barriers have room of their own, so that a flood of messages cannot push them out. */
const BARRIER_SHARE = 1 / 8
/** For the unused ends of blocks. */
const SPARE_SHARE = 1 / 16

// Bytes of heap for a `StoredFrame`, and for a block of its own.
const FRAME_COST = 56
const BLOCK_COST = 200

const SENDERS_KEPT = 1000
const ERAS_KEPT = 16

/** A message that the node has kept for replays, on its way to the connections that are open now. */
export interface Kept {
  readonly sender: string
  readonly number: number
  readonly selector: Selector
  readonly envelope: Envelope
}

/** A message's frame, in a block that it may share with its neighbours. */
interface StoredFrame {
  readonly block: Buffer
  readonly start: number
  readonly end: number
  /** Of the payload. */
  readonly size: number
}

/**
 * A run of marks between two restarts of the broker's store. Around a restart, nodes may have read different things.
 * So until the broker has settled that, an era's name also says how far the node had read in the era before. Only a
 * node that stopped at the same mark, and then found nothing missing, knows that name.
 */
interface Era {
  /** The broker's. */
  readonly id: string
  readonly name: string
  readonly nameInDoubt?: string
  readonly from: string
  to?: string
}

const nameOf = (...parts: string[]): string => digestOf(parts.join(' '), 6)

const mentions = (clauses: Selector['to'], key: string): boolean =>
  clauses !== 'all' && clauses.some((clause) => clause[0] === key)

/** What this node has seen lately, in the order in which it acted on it. */
export class Journal implements NodeHistory {
  /** The node's id. */
  readonly id = randomUUID()
  /** How long a checkpoint is good for: the window, and the age that it may have had when the link dropped. */
  readonly reach: number
  readonly maxBytes: number
  readonly signer = new Signer()
  readonly messages: EventLog<StoredFrame>
  readonly barriers: EventLog<undefined>
  /** The last number that this node has given to a send of its own. */
  sent = 0
  readonly #isolate: string | undefined
  readonly #onStart: () => void
  readonly #blockSize: number
  /** Messages are dropped in the order in which they came, so a block is collected with its last one. */
  readonly #packer: BlockPacker
  /** The last number from each other sender. */
  readonly #heard = new Map<string, number>()
  /** The last mark that the broker has told of. */
  #head = ''
  #eras: Era[] = []
  /** The name that positions carry now; empty until the broker has started the history. */
  #eraName = ''
  #lostUpTo = ''
  #placed = { mark: '', number: 0 }

  /** `onStart` is called when the history starts afresh. */
  constructor (reach: number, maxBytes: number, isolate: string | undefined, onStart: () => void) {
    this.reach = reach
    this.maxBytes = maxBytes
    this.#isolate = isolate
    this.#onStart = onStart
    this.messages = new EventLog(this.id, maxBytes * (1 - BARRIER_SHARE - SPARE_SHARE))
    this.barriers = new EventLog(this.id, maxBytes * BARRIER_SHARE)
    this.#blockSize = Math.min(256 * 1024, Math.ceil(maxBytes / 64))
    this.#packer = new BlockPacker(this.#blockSize)
  }

  useKey (key: string): void {
    this.signer.useKey(key)
  }

  start (mark: string, id: string): void {
    // If the broker has gone back in time, clients may stand in what it has lost, and lack the rest of that.
    this.#lostUpTo = id === this.#eras.at(-1)?.id ? [mark, this.#head, this.#lostUpTo].sort()[2]! : mark
    this.#head = mark
    this.#eraName = nameOf(id)
    this.#eras = [{ id, name: this.#eraName, from: mark }]
    this.messages.clear(this.#lostUpTo)
    this.barriers.clear(this.#lostUpTo)
    this.#onStart()
  }

  enter (mark: string, id: string): void {
    this.#eras.at(-1)!.to = this.#head
    this.#eraName = nameOf(this.#eraName, this.#head, id)
    this.#eras = [...this.#eras.slice(-ERAS_KEPT), { id, name: nameOf(id), nameInDoubt: this.#eraName, from: mark }]
    this.#head = mark
  }

  settle (id: string): void {
    if (this.#eras.at(-1)?.id === id) this.#eraName = nameOf(id)
  }

  advance (mark: string, ownNumber?: number): void {
    this.#head = mark
    if (ownNumber === undefined) return
    this.#placed = { mark, number: ownNumber }
    this.messages.place(mark, ownNumber)
    this.barriers.place(mark, ownNumber)
  }

  record (place: Place, event: PastEvent): void {
    this.noteOthers(place, event)
    if ('delivery' in event) this.keep(place, readSelector(event.delivery.selector), new Message(event.delivery.data))
  }

  /** Moves on to an event that the broker has brought. */
  noteOthers (place: Place, event: PastEvent): void {
    const { mark, sender, number } = place
    this.#head = mark
    if ('dropped' in event) {
      // What this node still has of its own dropped messages will never get its true mark.
      if (sender === this.id) this.messages.clear(mark)
      // Word of a drop may stand for later messages too, so no number is past it: only a mark is.
      return this.#noteBarrier({ mark, sender: '', number: Infinity }, event)
    }
    if (this.#heard.set(sender, number).size > SENDERS_KEPT) this.#heard.delete(this.#heard.keys().next().value!)
    this.#noteBarrier(place, event)
  }

  /** Notes what this node has just handed to the broker, which may have dropped it. */
  noteOwn (number: number, wasDropped: boolean, event: PastEvent): Origin {
    // No position tells a dropped message from the one before it.
    if (wasDropped) this.messages.disown(number + 1)
    this.sent = number
    const mark = !wasDropped && number === this.#placed.number ? this.#placed.mark : undefined
    const origin = { mark, sender: this.id, number }
    this.#noteBarrier(origin, event)
    return origin
  }

  /** Gives `undefined` for a message that is never replayed: a hub's, or one that addresses a connection. */
  keep (origin: Origin, selector: Selector, message: Message): Kept | undefined {
    const { to, except, json } = selector
    if (!mayReachFeeds(selector) || mentions(to, 'connection')) return undefined
    const channel = channelIdOf(to)
    const tag = writeTag(this.#eraName, this.#head, this.#ownAhead())
    const envelope = new Envelope(message, { c: channel && channelNameOf(channel), j: json && 1, p: tag })
    const keys = channel === undefined ? undefined : [keyOf(CHANNEL_KEY, channel)]
    if (keys && [to, ...except ?? []].some((clauses) => mentions(clauses, 'room'))) keys.push(byRoomKey(channel!))

    const { frame, frame: { length }, size } = envelope.message
    const isAlone = length > this.#blockSize / 32
    const start = isAlone ? 0 : this.#packer.pack(frame)
    const stored = { block: isAlone ? unpooledCopy(frame) : this.#packer.block, start, end: start + length, size }
    this.messages.add(origin, selector, stored, FRAME_COST + length + (isAlone ? BLOCK_COST : 0), keys)
    return { sender: origin.sender, number: origin.number, selector, envelope }
  }

  /** Whether this node has learnt all that it needs to decide on a position. */
  hasReached ({ mark }: Position): boolean {
    return this.#eraName === this.#eras.at(-1)?.name && this.#head >= mark
  }

  /** Whether a position's mark means the same here as on the node that gave it out. */
  knows ({ era, mark }: Position): boolean {
    return this.#eras.some(({ name, nameInDoubt, from, to = mark }) => {
      return (era === name || era === nameInDoubt) && from <= mark && mark <= to
    })
  }

  /** Of what a client got ahead of the broker, the part that the broker has still not brought here. */
  stillAhead (ahead: Ahead): Ahead {
    return ahead.filter(([sender, number]) => sender !== this.id && number > (this.#heard.get(sender) ?? 0))
  }

  /** The position of a client that has all that this node has delivered. */
  now (ahead: Ahead = []): Position {
    const own = this.#ownAhead()
    return { era: this.#eraName, mark: this.#head, ahead: own === 0 ? ahead : [...ahead, [this.id, own]] }
  }

  dropOld (): void {
    for (const log of [this.messages, this.barriers]) log.dropBefore(Date.now() - this.reach)
  }

  #noteBarrier (origin: Origin, event: PastEvent): void {
    const barrier = barrierOf(event, this.#isolate)
    if (barrier !== undefined) this.barriers.add(origin, barrier.selector, undefined, 0, barrier.keys)
  }

  #ownAhead (): number {
    return this.sent > this.#placed.number ? this.sent : 0
  }
}
