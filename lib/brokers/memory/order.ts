import { randomBytes } from 'node:crypto'
import type { BrokerNode, NodeHistory, PastEvent, Place } from '../../../types/broker.js'

export type Sender = Pick<BrokerNode, 'id' | 'history'>

/** What a kept event costs beyond its data. */
const EVENT_COST = 400

const markOf = (count: number): string => count.toString(36).padStart(9, '0')

function costOf (event: PastEvent): number {
  if (!('delivery' in event)) return EVENT_COST + JSON.stringify(event).length
  return EVENT_COST + Buffer.byteLength(event.delivery.data) + (JSON.stringify(event.delivery.selector)?.length ?? 0)
}

/** The one order of an in-process broker's events. It exists once a node has `resume` on. */
export class MemoryOrder {
  readonly #era = randomBytes(16).toString('hex')
  readonly #key = randomBytes(32).toString('base64url')
  readonly #steps: Array<() => void> = []
  /** Recent events for nodes that join later, by their count. */
  readonly #kept = new Map<number, { place: Place, event: PastEvent, at: number, cost: number }>()
  readonly #limits: Pick<NodeHistory, 'reach' | 'maxBytes'> | undefined
  #bytes = 0
  #count = 0

  /** With no `limits` it keeps nothing, which suits a broker that no other node can join. */
  constructor (limits: Pick<NodeHistory, 'reach' | 'maxBytes'> | undefined) {
    this.#limits = limits && { reach: limits.reach, maxBytes: limits.maxBytes }
  }

  introduce (history: NodeHistory): void {
    history.useKey(this.#key)
    history.start(markOf(this.#count - this.#kept.size), this.#era)
    for (const { place, event } of this.#kept.values()) history.record(place, event)
  }

  /** Gives an event its place, and has `act` hand it to the other nodes. What those send meanwhile waits its turn. */
  add (sender: Sender, number: number, event: PastEvent, act: (place: Place) => void): void {
    const steps = this.#steps
    steps.push(() => {
      const place = { mark: markOf(++this.#count), sender: sender.id, number }
      this.#keep(place, event)
      sender.history?.advance(place.mark, number)
      act(place)
    })
    if (steps.length > 1) return
    try {
      for (const step of steps) step()
    } finally {
      steps.length = 0
    }
  }

  #keep (place: Place, event: PastEvent): void {
    if (this.#limits === undefined) return
    const [at, cost] = [Date.now(), costOf(event)]
    this.#kept.set(this.#count, { place, event, at, cost })
    this.#bytes += cost
    for (let count = this.#count - this.#kept.size + 1; count <= this.#count; count++) {
      const oldest = this.#kept.get(count)!
      if (this.#bytes <= this.#limits.maxBytes && at - oldest.at <= this.#limits.reach) break
      this.#kept.delete(count)
      this.#bytes -= oldest.cost
    }
  }
}
