import type { NodeHistory, PastEvent, Place } from '../../types/broker.js'
import { Envelope } from '../core/connections/envelope.js'
import { readSelector, type Selector } from '../core/groups/selector.js'
import { Message } from '../core/wire/message.js'
import { CHANNEL_KEY, channelIdOf, channelNameOf } from '../protocol/channels.js'
import { byRoomKey, keyOf, mentions } from './audience.js'
import { barrierOf, reachesNobody } from './barriers.js'
import { Signer } from './checkpoint.js'
import { Eras } from './eras.js'
import { Log } from './log.js'
import { costOfStored, Payloads, type Stored } from './payloads.js'
import { type Ahead, type Origin, type Position, writeTag } from './position.js'
import type { ResumeSettings } from './settings.js'

/** Barriers have room of their own, so that a flood of messages cannot push them out. */
const BARRIER_SHARE = 1 / 8
/** For the unused ends of blocks. */
const SPARE_SHARE = 1 / 16

const SENDERS_KEPT = 1000

/** A message that the node has kept for replays, on its way to the connections that are open now. */
export interface Kept {
  readonly sender: string
  readonly number: number
  readonly selector: Selector
  readonly envelope: Envelope
}

/** What this node has seen lately, in the order in which it acted on it. */
export class Journal implements NodeHistory {
  /** The node's id. */
  readonly id: string
  readonly reach: number
  readonly maxBytes: number
  readonly signer = new Signer()
  readonly eras = new Eras()
  readonly messages: Log<Stored>
  readonly barriers: Log<undefined>
  /** The group key that names the tenant. */
  readonly #isolate: string | undefined
  /** The last mark that the broker has told of. */
  head = ''
  /** The last number that this node has given to a send of its own. */
  sent = 0
  readonly #payloads: Payloads
  readonly #onStart: () => void
  /** The last number from each other sender. */
  readonly #heard = new Map<string, number>()
  #era = ''
  #lostUpTo = ''
  #placed = { mark: '', number: 0 }

  /** `onStart` is called when the history starts afresh. */
  constructor (id: string, { reach, maxBytes }: ResumeSettings, isolate: string | undefined, onStart: () => void) {
    this.id = id
    this.#isolate = isolate
    this.reach = reach
    this.maxBytes = maxBytes
    this.messages = new Log(id, maxBytes * (1 - BARRIER_SHARE - SPARE_SHARE))
    this.barriers = new Log(id, maxBytes * BARRIER_SHARE)
    this.#payloads = new Payloads(maxBytes)
    this.#onStart = onStart
  }

  useKey (key: string): void {
    this.signer.useKey(key)
  }

  start (mark: string, era: string): void {
    // If the broker has gone back in time, clients may stand in what it has lost, and lack the rest of that.
    this.#lostUpTo = era === this.#era ? [mark, this.head, this.#lostUpTo].sort()[2]! : mark
    this.head = mark
    this.#era = era
    this.eras.start(mark, era)
    this.messages.clear(this.#lostUpTo)
    this.barriers.clear(this.#lostUpTo)
    this.#onStart()
  }

  enter (mark: string, era: string): void {
    this.eras.enter(this.head, mark, era)
    this.head = mark
    this.#era = era
  }

  settle (era: string): void {
    this.eras.settle(era)
  }

  advance (mark: string, ownNumber?: number): void {
    this.head = mark
    if (ownNumber === undefined) return
    this.#placed = { mark, number: ownNumber }
    this.messages.place(mark, ownNumber)
    this.barriers.place(mark, ownNumber)
  }

  record (place: Place, event: PastEvent): void {
    if ('dropped' in event) return this.#noteDropped(place, event)
    this.hear(place)
    this.noteBarrier(place, event)
    if ('delivery' in event) this.keep(place, readSelector(event.delivery.selector), new Message(event.delivery.data))
  }

  /** Moves on to another node's event. */
  hear ({ mark, sender, number }: Place): void {
    this.head = mark
    if (this.#heard.set(sender, number).size > SENDERS_KEPT) this.#heard.delete(this.#heard.keys().next().value!)
  }

  /** The origin of what this node has just handed to the broker, which may have dropped it. */
  own (number: number, wasDropped: boolean): Origin {
    // No position tells a dropped message from the one before it.
    if (wasDropped) this.messages.disown(number + 1)
    this.sent = number
    return { mark: !wasDropped && number === this.#placed.number ? this.#placed.mark : undefined, sender: this.id, number }
  }

  noteBarrier (origin: Origin, event: PastEvent): void {
    const barrier = barrierOf(event, this.#isolate)
    if (barrier !== undefined) this.barriers.add(origin, barrier.selector, undefined, 0, barrier.keys)
  }

  /** Gives `undefined` for a message that is never replayed: a hub's, or one that addresses a link. */
  keep (origin: Origin, selector: Selector, message: Message): Kept | undefined {
    const { to, except, hub, json } = selector
    if (hub !== undefined || reachesNobody(selector) || (to !== 'all' && mentions(to, 'connection'))) return undefined
    const channel = channelIdOf(selector.to)
    const envelope = new Envelope(message, { c: channel && channelNameOf(channel), j: json && 1, p: writeTag(this.eras.name, this.head, this.#ownAhead()) })
    const stored = this.#payloads.store(envelope.message)
    const keys = channel === undefined ? undefined : [keyOf(CHANNEL_KEY, channel)]
    if (keys !== undefined && [to as Exclude<typeof to, 'all'>, ...except ?? []].some((clauses) => mentions(clauses, 'room'))) keys.push(byRoomKey(channel!))
    this.messages.add(origin, selector, stored, costOfStored(stored), keys)
    return { sender: origin.sender, number: origin.number, selector, envelope }
  }

  /** Of what a client got ahead of the broker, the part that the broker has still not brought here. */
  stillAhead (ahead: Ahead): Ahead {
    return ahead.filter(([sender, number]) => sender !== this.id && number > (this.#heard.get(sender) ?? 0))
  }

  /** The position of a client that has all that this node has delivered. */
  now (ahead: Ahead): Position {
    const own = this.#ownAhead()
    return { era: this.eras.name, mark: this.head, ahead: own === 0 ? ahead : [...ahead, [this.id, own]] }
  }

  dropOld (): void {
    for (const log of [this.messages, this.barriers]) log.dropBefore(Date.now() - this.reach)
  }

  /** Word of a drop may stand for later messages too, so no number is past it: only a mark is. */
  #noteDropped ({ mark, sender }: Place, event: PastEvent): void {
    this.head = mark
    // What this node still has of them will never get its true mark.
    if (sender === this.id) this.messages.clear(mark)
    this.noteBarrier({ mark, sender: '', number: Infinity }, event)
  }

  #ownAhead (): number {
    return this.sent > this.#placed.number ? this.sent : 0
  }
}
