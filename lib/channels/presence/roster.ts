import { asAway, type Entry, isAway, preferredOf, type Report } from './reports.js'

/** Another node's members in one channel, as of one of its notes. */
interface Share {
  version: number
  readonly entries: Map<string, Entry>
}

type Part = Report['channels'][number]

export interface Changes {
  readonly joined: Entry[]
  readonly left: string[]
}

export const isSameInfo = (one: unknown, other: unknown): boolean => one === other || JSON.stringify(one) === JSON.stringify(other)

/** Who is in one channel, put together from this node's members and each other node's. */
export class Roster {
  /** The list as of the last `settle`. */
  readonly shown = new Map<string, Entry>()
  readonly own = new Map<string, Entry>()
  readonly #shares = new Map<string, Share>()
  /** The keys that may differ from what is shown. */
  readonly #touched = new Set<string>()

  get hasChanges (): boolean {
    return this.#touched.size > 0
  }

  setOwn (key: string, entry: Entry | undefined): void {
    if (entry === undefined) this.own.delete(key)
    else this.own.set(key, entry)
    this.#touched.add(key)
  }

  /** Applies a note, unless an answer has already told of a later state. */
  amend (from: string, version: number, [, present, gone]: Part): void {
    let share = this.#shares.get(from)
    if (share === undefined) this.#shares.set(from, share = { version: -1, entries: new Map() })
    if (version <= share.version) return
    share.version = version
    for (const entry of present) share.entries.set(entry[0], entry)
    for (const key of gone) share.entries.delete(key)
    for (const key of [...present.map(([key]) => key), ...gone]) this.#touched.add(key)
  }

  drop (from: string): void {
    for (const key of this.#shares.get(from)?.entries.keys() ?? []) this.#touched.add(key)
    this.#shares.delete(from)
  }

  entriesOf (from: string): Iterable<Entry> {
    return this.#shares.get(from)?.entries.values() ?? []
  }

  markAway (from: string): void {
    for (const entry of this.entriesOf(from)) {
      this.#shares.get(from)!.entries.set(entry[0], asAway(entry))
      this.#touched.add(entry[0])
    }
  }

  /** Drops the seats that other nodes keep for a user who is away from them. */
  dropAway (key: string): void {
    for (const { entries } of this.#shares.values()) {
      const entry = entries.get(key)
      if (entry === undefined || !isAway(entry)) continue
      entries.delete(key)
      this.#touched.add(key)
    }
  }

  /** The highest `at` of a user's entries, this node's included; 0 if there is none. */
  latestAt (key: string): number {
    let latest = this.own.get(key)?.[3] ?? 0
    for (const { entries } of this.#shares.values()) latest = Math.max(latest, entries.get(key)?.[3] ?? 0)
    return latest
  }

  /** Brings `shown` up to date, and gives what that has changed. */
  settle (): Changes {
    const changes: Changes = { joined: [], left: [] }
    for (const key of this.#touched) {
      let entry = this.own.get(key)
      for (const { entries } of this.#shares.values()) {
        const other = entries.get(key)
        if (other !== undefined) entry = preferredOf(entry, other)
      }
      const before = this.shown.get(key)
      if (entry === undefined) {
        if (this.shown.delete(key)) changes.left.push(key)
      } else if (before === undefined || !isSameInfo(before[2], entry[2])) {
        this.shown.set(key, entry)
        changes.joined.push(entry)
      }
    }
    this.#touched.clear()
    return changes
  }
}
