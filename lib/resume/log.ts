import type { Selector } from '../core/groups/selector.js'
import { EVERYONE, keyOf } from './keys.js'
import { hasReceived, type Origin, type Position } from './position.js'

interface Entry<Payload> extends Origin {
  /** Counts this log's entries, in the order in which the node acted on them. */
  readonly serial: number
  /** In seconds since the log was made: a small integer takes no memory of its own. */
  readonly second: number
  readonly cost: number
  readonly filedIn: KeyEntries<Payload> | Array<KeyEntries<Payload>>
  /** Left out when being in the key's group is all that it takes. */
  readonly selector: Selector | undefined
  readonly payload: Payload
}

// Bytes of heap, as `npm run bench -- resume-memory` finds them.
const ENTRY_COST = 200
const KEY_COST = 260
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

/** A list that grows at its end, shrinks at its start, and can be searched by halves. */
class SortedQueue<Item> {
  #items: Array<Item | undefined> = []
  #start = 0

  get length (): number {
    return this.#items.length - this.#start
  }

  at (index: number): Item | undefined {
    return this.#items[this.#start + index]
  }

  push (item: Item): void {
    // A first push would reserve 17 slots, and many lists never get a second item.
    if (this.#items.length === 0) this.#items = [item]
    else this.#items.push(item)
  }

  shift (): void {
    this.#items[this.#start++] = undefined
    if (this.#start * 2 < this.#items.length) return
    this.#items = this.#items.slice(this.#start)
    this.#start = 0
  }

  /** The index of the first item that passes, or the length. Every item after one that passes must pass too. */
  search (passes: (item: Item) => boolean): number {
    let low = 0
    for (let high = this.length; low < high;) {
      const middle = (low + high) >>> 1
      if (passes(this.at(middle)!)) high = middle
      else low = middle + 1
    }
    return low
  }
}

/** The entries that are filed under one key. */
class KeyEntries<Payload> extends SortedQueue<Entry<Payload>> {
  readonly key: string

  constructor (key: string) {
    super()
    this.key = key
  }
}

/** Recent events, within a size in bytes. Each is filed under its groups, so that a reader looks only at its own. */
export class EventLog<Payload> {
  bytes = 0
  /** The serial that the next entry will get. */
  end = 0
  readonly #self: string
  readonly #maxBytes: number
  readonly #madeAt = Date.now()
  #byKey = new Map<string, KeyEntries<Payload>>()
  // Apart, because each is in the order of its marks and the two together are not.
  #own = new SortedQueue<Entry<Payload>>()
  #others = new SortedQueue<Entry<Payload>>()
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

  /** It is filed under `keys`, if those are given, and else under the clause whose keys have the fewest entries. */
  add (origin: Origin, selector: Selector, payload: Payload, size: number, keys = this.#keysFor(selector)): void {
    const { mark, sender, number } = origin
    const isImplied = !selector.except?.length && (selector.to === 'all' || selector.to.length === 1)
    const needed = isImplied ? undefined : selector
    const cost = ENTRY_COST + size + (needed ? costOf(needed) : 0) + (keys.length - 1) * VALUE_COST
    const lists = keys.map((key) => this.#entriesUnder(key))
    const filedIn = lists.length === 1 ? lists[0]! : lists
    const serial = this.end++
    const second = this.#secondOf(Date.now())
    const entry = { mark, sender, number, serial, second, cost, filedIn, selector: needed, payload }
    for (const list of lists) list.push(entry)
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
    this.#byKey = new Map()
    this.#own = new SortedQueue()
    this.#others = new SortedQueue()
    this.#unplaced = this.bytes = 0
    this.#goneMark = mark
  }

  /** From now on, the log cannot serve a client that lacks any of this node's sends up to `number`. */
  disown (number: number, mark?: string): void {
    if (number >= (this.#goneOwn?.number ?? 0)) this.#goneOwn = { mark, sender: this.#self, number }
  }

  /** The serial from which entries may be owed, or `undefined` if some that may be owed are gone. */
  firstAfter (position: Position): number | undefined {
    if (position.mark < this.#goneMark || (this.#goneOwn && !hasReceived(position, this.#goneOwn))) return undefined
    const own = this.#own.at(this.#own.search((entry) => !hasReceived(position, entry)))
    const other = this.#others.at(this.#others.search(({ mark }) => mark! > position.mark))
    return Math.min(own?.serial ?? this.end, other?.serial ?? this.end)
  }

  /** The first entries under `keys` from serial `from` up to `to`, in order and each once, and where to go on. */
  page (keys: readonly string[], from: number, to: number): { entries: Array<Entry<Payload>>, next: number } {
    const runs: Array<[list: KeyEntries<Payload>, first: number]> = []
    for (const key of keys) {
      const list = this.#byKey.get(key)
      const first = list?.search(({ serial }) => serial >= from)
      if (list !== undefined && first! < list.length) runs.push([list, first!])
    }
    const share = Math.ceil(PAGE / runs.length)
    const next = runs.reduce((end, [list, first]) => Math.min(end, list.at(first + share)?.serial ?? end), to)
    const entries: Array<Entry<Payload>> = []
    for (const [list, first] of runs) {
      for (let at = first; at < list.length && list.at(at)!.serial < next; at++) entries.push(list.at(at)!)
    }
    return { entries: runs.length > 1 ? [...new Set(entries)].sort((a, b) => a.serial - b.serial) : entries, next }
  }

  /** Whether any entry under `keys`, from serial `from` on, passes. */
  some (keys: readonly string[], from: number, passes: (entry: Entry<Payload>) => boolean): boolean {
    while (from < this.end) {
      const { entries, next } = this.page(keys, from, this.end)
      if (entries.some(passes)) return true
      from = next
    }
    return false
  }

  #keysFor ({ to }: Selector): string[] {
    if (to === 'all') return [EVERYONE]
    const choices = to.map(([key, values]) => {
      return (values.length === 1 ? values : [...new Set(values)]).map((value) => keyOf(key, value))
    })
    if (choices.length === 1) return choices[0]!
    const loads = choices.map((keys) => keys.reduce((load, key) => load + 1 + (this.#byKey.get(key)?.length ?? 0), 0))
    return choices[loads.indexOf(Math.min(...loads))]!
  }

  #entriesUnder (key: string): KeyEntries<Payload> {
    let list = this.#byKey.get(key)
    if (list === undefined) {
      // A copy: a name that was cut from a message keeps all of that message alive.
      list = new KeyEntries(structuredClone(key))
      this.#byKey.set(list.key, list)
      this.bytes += KEY_COST + 2 * key.length
    }
    return list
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
    for (const list of Array.isArray(entry.filedIn) ? entry.filedIn : [entry.filedIn]) {
      list.shift()
      if (list.length > 0) continue
      this.#byKey.delete(list.key)
      this.bytes -= KEY_COST + 2 * list.key.length
    }
  }
}
