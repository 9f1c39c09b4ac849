import { randomUUID } from 'node:crypto'
import type { BrokerNode, CallClaim, CallStore, ClaimReply } from '../../../types/broker.js'
import { detached } from '../../support/async.js'
import { CALL_RECORDS } from '../../support/limits.js'

const SWEEP_INTERVAL = 10_000

interface Slot {
  readonly number: number
  readonly tag: string
  readonly node: string
  readonly until: number
  outcome: string | undefined
  bytes: number
}

/** The records of calls with `retry`, for the nodes of one in-process broker. */
export class MemoryCalls {
  /** Another process has another, so a call that this one may have run is never new there. */
  readonly #era = randomUUID()
  readonly #holders = new Map<string, { readonly slots: Map<string, Slot>, bytes: number }>()
  readonly #nodes: ReadonlySet<BrokerNode>
  #sweeper: NodeJS.Timeout | undefined

  constructor (nodes: ReadonlySet<BrokerNode>) {
    this.#nodes = nodes
  }

  storeFor (node: string): CallStore {
    return {
      era: this.#era,
      claim: (claim) => this.#claim(claim, node),
      finish: (claim, outcome) => this.#finish(claim, outcome)
    }
  }

  #claim ({ holder, slot, number, tag, era }: CallClaim, node: string): ClaimReply {
    const held = this.#holders.get(holder) ?? { slots: new Map<string, Slot>(), bytes: 0 }
    const known = held.slots.get(slot)
    if (known !== undefined && known.number >= number) {
      return { ...known, isAlive: [...this.#nodes].some(({ id }) => id === known.node) }
    }
    if (era !== this.#era) return { era: this.#era }
    if (known === undefined && held.slots.size >= CALL_RECORDS.maxPerHolder) return 'full'
    const until = performance.now() + CALL_RECORDS.lifetime
    held.bytes -= known?.bytes ?? 0
    held.slots.set(slot, { number, tag, node, until, outcome: undefined, bytes: 0 })
    this.#holders.set(holder, held)
    this.#sweeper ??= detached(() => setInterval(() => this.#sweep(), SWEEP_INTERVAL).unref())
    return { number, tag, isAlive: true }
  }

  #finish ({ holder, slot, tag }: CallClaim, outcome: string): void {
    const held = this.#holders.get(holder)
    const known = held?.slots.get(slot)
    if (held === undefined || known?.tag !== tag || known.outcome !== undefined) return
    const bytes = Buffer.byteLength(outcome)
    const fits = held.bytes + bytes <= CALL_RECORDS.maxBytesPerHolder
    known.outcome = fits ? outcome : ''
    if (fits) held.bytes += known.bytes = bytes
  }

  #sweep (): void {
    const now = performance.now()
    for (const [holder, held] of this.#holders) {
      for (const [slot, { until, bytes }] of held.slots) {
        if (until > now) continue
        held.slots.delete(slot)
        held.bytes -= bytes
      }
      if (held.slots.size === 0) this.#holders.delete(holder)
    }
    if (this.#holders.size > 0) return
    clearInterval(this.#sweeper)
    this.#sweeper = undefined
  }
}
