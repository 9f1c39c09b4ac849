import { FORMAT, isLater, isStreamId, NO_ID } from './format.js'

/** What a readable entry says about its place. An entry with no sender opens an era. */
export interface Placement {
  readonly id: string
  /** The entry before it in the log. */
  readonly prev: string
  readonly era: string
  readonly sender?: {
    readonly id: string
    readonly sequence: number
    /** The sender's last entry that mattered, if any. */
    readonly after: { readonly era: string, readonly id: string } | undefined
    /** Set on a write that is tried again: an earlier copy may stand anywhere after this entry. */
    readonly triedAfter: string | undefined
  }
}

/** Gives `undefined` for an entry of another format, or with malformed fields. */
export function placementOf (id: string, fields: ReadonlyMap<string, Buffer | undefined>): Placement | undefined {
  const text = (field: string): string | undefined => fields.get(field)?.toString()
  const [prev, era, from] = [text('prev'), text('era'), text('from')]
  if (text('v') !== String(FORMAT) || !isStreamId(prev) || era === undefined) return undefined
  if (from === undefined) return { id, prev, era }
  const sequence = Number(text('seq'))
  const [afterEra, afterId, triedAfter] = text('after')?.split(' ') ?? []
  const after = afterEra !== undefined && isStreamId(afterId) ? { era: afterEra, id: afterId } : undefined
  if (!Number.isSafeInteger(sequence) || (after === undefined && afterEra !== '')) return undefined
  return { id, prev, era, sender: { id: from, sequence, after, triedAfter: isStreamId(triedAfter) ? triedAfter : undefined } }
}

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
  last = NO_ID
  readonly #onGap: (cause: string) => void
  /** Entries up to here came before the node joined, or were reported as missed. */
  #floor = NO_ID
  readonly #readThrough = new Map<string, string>()
  readonly #senders = new Map<string, { sequence: number, era: string }>()
  readonly #rollCall = new Set<string>()

  constructor (onGap: (cause: string) => void) {
    this.#onGap = onGap
  }

  startAt (id: string): void {
    this.cursor = this.last = this.#floor = id
  }

  hasRead (id: string): boolean {
    return this.cursor !== undefined && !isLater(id, this.cursor)
  }

  /** Passes over an entry that cannot be read. */
  skip (id: string, prev: string | undefined, era: string | undefined): void {
    if (prev !== undefined) this.#checkTrim(id, prev)
    if (era !== undefined) remember(this.#readThrough, era, id)
    this.cursor = id
  }

  /** Moves on to an entry. `false` means that it repeats an earlier one. */
  advance ({ id, prev, era, sender }: Placement): boolean {
    this.#checkTrim(id, prev)
    if (sender !== undefined && isLater(this.last, prev)) this.#gap(id, 'Redis came back with older data')
    this.cursor = this.last = id
    const after = sender?.after
    if (after !== undefined && isLater(after.id, this.#readThrough.get(after.era) ?? NO_ID) && isLater(after.id, this.#floor)) {
      this.#gap(id, 'Redis lost messages before this node had read them')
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
    if (silent.length > 0) this.#onGap(`Redis may have lost messages from node ${silent.join(', ')}, which has not come back`)
  }

  #checkTrim (id: string, prev: string): void {
    if (!this.hasRead(prev)) this.#gap(id, 'the Redis stream was trimmed past what this node had read')
  }

  #gap (id: string, cause: string): void {
    this.#floor = id
    this.#onGap(cause)
  }
}
