import type { Entry, Store, UnreadableEntry } from './store.js'

/** Senders and eras to remember. Only a sender that was silent while so many others wrote is forgotten. */
const MEMORY = 10_000

function remember<Value> (map: Map<string, Value>, key: string, value: Value): void {
  map.delete(key)
  map.set(key, value)
  if (map.size > MEMORY) map.delete(map.keys().next().value as string)
}

/**
 * Keeps a node's place in the log and notices whatever it did not get to read. Within an era each entry names the one
 * before it. Across eras the log proves nothing, so each sender names its own last entry, and one that stays silent
 * counts as a loss.
 */
export class Continuity {
  /** The last entry read, readable or not; `undefined` until the node has joined. */
  cursor: string | undefined
  /** The last readable entry. */
  last: string
  readonly #store: Store
  readonly #onGap: (cause: string) => void
  /** Entries up to here came before the node joined, or were reported as missed. */
  #floor: string
  readonly #readThrough = new Map<string, string>()
  readonly #senders = new Map<string, { sequence: number, era: string }>()
  readonly #rollCall = new Set<string>()

  constructor (store: Store, onGap: (cause: string) => void) {
    this.last = this.#floor = store.ids.zero
    this.#store = store
    this.#onGap = onGap
  }

  startAt (id: string): void {
    this.cursor = this.last = this.#floor = id
  }

  hasRead (id: string): boolean {
    return this.cursor !== undefined && !this.#store.ids.isLater(id, this.cursor)
  }

  /** Passes over an entry that cannot be read. */
  skip ({ id, prev, era }: UnreadableEntry): void {
    if (prev !== undefined) this.#checkTrim(id, prev)
    if (era !== undefined) remember(this.#readThrough, era, id)
    this.cursor = id
  }

  /** Moves on to an entry. `false` means that it repeats an earlier one. */
  advance ({ id, prev, era, sender }: Entry): boolean {
    const { ids, name } = this.#store
    this.#checkTrim(id, prev)
    if (sender !== undefined && ids.isLater(this.last, prev)) this.#gap(id, `${name} came back with older data`)
    this.cursor = this.last = id
    const after = sender?.after
    const isUnread = after !== undefined && ids.isLater(after.id, this.#readThrough.get(after.era) ?? ids.zero)
    if (isUnread && ids.isLater(after.id, this.#floor)) {
      this.#gap(id, `${name} lost messages before this node had read them`)
    }
    remember(this.#readThrough, era, id)
    if (sender === undefined) return true
    const known = this.#senders.get(sender.id)?.sequence ?? 0
    remember(this.#senders, sender.id, { sequence: Math.max(known, sender.sequence), era })
    return sender.sequence > known
  }

  /** A new era has begun: each of `nodes` must write in it. */
  openRollCall (nodes: Iterable<string>): void {
    for (const node of nodes) this.#rollCall.add(node)
  }

  excuse (node: string): void {
    this.#rollCall.delete(node)
  }

  closeRollCall (era: string): void {
    const silent = [...this.#rollCall].filter((node) => this.#senders.get(node)?.era !== era)
    this.#rollCall.clear()
    if (silent.length === 0) return
    this.#onGap(`${this.#store.name} may have lost messages from node ${silent.join(', ')}, which has not come back`)
  }

  #checkTrim (id: string, prev: string): void {
    const { name, logName } = this.#store
    if (!this.hasRead(prev)) this.#gap(id, `the ${name} ${logName} was trimmed past what this node had read`)
  }

  #gap (id: string, cause: string): void {
    this.#floor = id
    this.#onGap(cause)
  }
}
