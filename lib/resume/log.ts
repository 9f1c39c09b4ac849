import type { Selector } from '../core/groups/selector.js'
import { EVERYONE, keyOf } from './audience.js'
import { covers, type Origin, type Position } from './position.js'
import { Queue } from './queue.js'

/** The entries for one group. */
class Shelf<Payload> extends Queue<Entry<Payload>> {
  readonly key: string

  constructor (key: string) {
    super()
    this.key = key
  }
}

export interface Entry<Payload> extends Origin {
  /** Counts this log's entries, in the order in which the node acted on them. */
  readonly serial: number
  /** In seconds since the log was made: a small integer takes no memory of its own. */
  readonly second: number
  readonly cost: number
  readonly shelves: Shelf<Payload> | Array<Shelf<Payload>>
  /** Left out when being in the shelf's group is all that it takes. */
  readonly selector: Selector | undefined
  readonly payload: Payload
}

// Bytes of heap, as `npm run bench -- resume-memory` finds them.
const ENTRY_COST = 200
const SHELF_COST = 260
const CLAUSE_COST = 200
const VALUE_COST = 40

/** About how many entries a page has. */
const PAGE = 512

function costOf ({ to, except = [] }: Selector): number {
  let cost = CLAUSE_COST
  for (const [, values] of [...to === 'all' ? [] : to, ...except.flat()]) {
    cost += values.reduce((sum, value) => sum + VALUE_COST + 2 * value.length, CLAUSE_COST)
  }
  return cost
}

/** Recent events, within a size in bytes. Each is filed under its groups, so that a reader looks only at its own. */
export class Log<Payload> {
  bytes = 0
  /** The serial that the next entry will get. */
  end = 0
  readonly #self: string
  readonly #maxBytes: number
  readonly #madeAt = Date.now()
  #shelves = new Map<string, Shelf<Payload>>()
  // Apart, because each is in the order of its marks and the two together are not.
  #own = new Queue<Entry<Payload>>()
  #others = new Queue<Entry<Payload>>()
  /** How many of the last own entries have no mark yet. */
  #unplaced = 0
  /** The last of what is gone. A position must cover both. */
  #goneMark = ''
  #goneOwn: Origin | undefined

  constructor (self: string, maxBytes: number) {
    this.#self = self
    this.#maxBytes = maxBytes
  }

  get size (): number {
    return this.#own.length + this.#others.length
  }

  /** The serial of the oldest entry. */
  get start (): number {
    return this.end - this.size
  }

  /** It is filed under `keys`, if those are given, and else under the clause whose shelves hold least. */
  add ({ mark, sender, number }: Origin, selector: Selector, payload: Payload, payloadCost: number, keys = this.#keysFor(selector)): void {
    const isImplied = !selector.except?.length && (selector.to === 'all' || selector.to.length === 1)
    const cost = ENTRY_COST + payloadCost + (isImplied ? 0 : costOf(selector)) + (keys.length - 1) * VALUE_COST
    const shelves = keys.map((key) => this.#shelf(key))
    const entry: Entry<Payload> = {
      mark, sender, number, serial: this.end++, second: this.#secondOf(Date.now()), cost, shelves: shelves.length === 1 ? shelves[0]! : shelves, selector: isImplied ? undefined : selector, payload
    }
    for (const shelf of shelves) shelf.push(entry)
    ;(sender === this.#self ? this.#own : this.#others).push(entry)
    if (mark === undefined) this.#unplaced++
    this.bytes += cost
    while (this.bytes > this.#maxBytes) this.#dropOldest()
  }

  /** Gives this mark to the node's own entries up to `number`. */
  place (mark: string, number: number): void {
    for (; this.#unplaced > 0; this.#unplaced--) {
      const entry = this.#own.at(this.#own.length - this.#unplaced)!
      if (entry.number > number) break
      entry.mark = mark
    }
    if (this.#goneOwn !== undefined && this.#goneOwn.number <= number) this.#goneOwn.mark ??= mark
  }

  dropBefore (time: number): void {
    const second = this.#secondOf(time)
    while ((this.#oldest()?.second ?? Infinity) < second) this.#dropOldest()
  }

  /** Starts afresh after `mark`. */
  clear (mark: string): void {
    const lastOwn = this.#own.at(this.#own.length - 1)
    if (lastOwn !== undefined) this.disown(lastOwn.number, lastOwn.mark)
    this.#shelves = new Map()
    this.#own = new Queue()
    this.#others = new Queue()
    this.#unplaced = this.bytes = 0
    this.#goneMark = mark
  }

  /** From now on, the log cannot serve a client that lacks any of this node's sends up to `number`. */
  disown (number: number, mark?: string): void {
    if (number >= (this.#goneOwn?.number ?? 0)) this.#goneOwn = { mark, sender: this.#self, number }
  }

  /** The serial from which entries may be owed, or `undefined` if some that may be owed are gone. */
  firstAfter (position: Position): number | undefined {
    if (position.mark < this.#goneMark || (this.#goneOwn !== undefined && !covers(position, this.#goneOwn))) return undefined
    const own = this.#own.at(this.#own.search((entry) => !covers(position, entry)))
    const other = this.#others.at(this.#others.search(({ mark }) => mark! > position.mark))
    return Math.min(own?.serial ?? this.end, other?.serial ?? this.end)
  }

  /** The first entries under `keys` from serial `from` up to `to`, in order and each once, and where to go on. */
  page (keys: readonly string[], from: number, to: number): { entries: Array<Entry<Payload>>, next: number } {
    const runs: Array<[Shelf<Payload>, number]> = []
    for (const key of keys) {
      const shelf = this.#shelves.get(key)
      const index = shelf?.search(({ serial }) => serial >= from)
      if (shelf !== undefined && index! < shelf.length) runs.push([shelf, index!])
    }
    const share = Math.ceil(PAGE / runs.length)
    const next = runs.reduce((end, [shelf, index]) => Math.min(end, shelf.at(index + share)?.serial ?? end), to)
    const entries: Array<Entry<Payload>> = []
    for (const [shelf, first] of runs) {
      for (let index = first; index < shelf.length && shelf.at(index)!.serial < next; index++) entries.push(shelf.at(index)!)
    }
    return { entries: runs.length > 1 ? [...new Set(entries)].sort((a, b) => a.serial - b.serial) : entries, next }
  }

  #keysFor ({ to }: Selector): string[] {
    if (to === 'all') return [EVERYONE]
    const choices = to.map(([key, values]) => (values.length === 1 ? values : [...new Set(values)]).map((value) => keyOf(key, value)))
    if (choices.length === 1) return choices[0]!
    const loads = choices.map((keys) => keys.reduce((load, key) => load + 1 + (this.#shelves.get(key)?.length ?? 0), 0))
    return choices[loads.indexOf(Math.min(...loads))]!
  }

  #shelf (key: string): Shelf<Payload> {
    let shelf = this.#shelves.get(key)
    if (shelf === undefined) {
      // A copy: a name that was cut from a message keeps all of that message alive.
      shelf = new Shelf(structuredClone(key))
      this.#shelves.set(shelf.key, shelf)
      this.bytes += SHELF_COST + 2 * key.length
    }
    return shelf
  }

  #secondOf (time: number): number {
    return Math.floor((time - this.#madeAt) / 1000)
  }

  #oldest (): Entry<Payload> | undefined {
    const own = this.#own.at(0)
    return own?.serial === this.start ? own : this.#others.at(0)
  }

  #dropOldest (): void {
    const entry = this.#oldest()!
    if (entry.sender === this.#self) {
      this.#own.shift()
      if (entry.mark === undefined) this.#unplaced--
      this.disown(entry.number, entry.mark)
    } else {
      this.#others.shift()
      this.#goneMark = entry.mark!
    }
    this.bytes -= entry.cost
    for (const shelf of Array.isArray(entry.shelves) ? entry.shelves : [entry.shelves]) {
      shelf.shift()
      if (shelf.length > 0) continue
      this.#shelves.delete(shelf.key)
      this.bytes -= SHELF_COST + 2 * shelf.key.length
    }
  }
}
