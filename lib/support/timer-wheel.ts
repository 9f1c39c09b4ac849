const MAX_SLOTS = 64

/** Visits many items once an interval, a slot of them at each tick, on one timer that keeps no process alive. */
export class TimerWheel<Item> {
  readonly slots: ReadonlyArray<Set<Item>>
  readonly #interval: number
  readonly #onTick: (slot: Set<Item>, tick: number) => void
  #timer: NodeJS.Timeout | undefined
  #added = 0

  /** `tick` counts from 1 after each `start`. */
  constructor (interval: number, shortestTick: number, onTick: (slot: Set<Item>, tick: number) => void) {
    this.slots = Array.from({ length: Math.min(MAX_SLOTS, Math.ceil(interval / shortestTick)) }, () => new Set())
    this.#interval = interval
    this.#onTick = onTick
  }

  start (): void {
    const { slots } = this
    let tick = 0
    const turn = (): void => this.#onTick(slots[++tick % slots.length]!, tick)
    this.#added = 0
    this.#timer = setInterval(turn, Math.floor(this.#interval / slots.length)).unref()
  }

  stop (): void {
    clearInterval(this.#timer)
  }

  /** Gives the item's slot, which `delete` needs. */
  add (item: Item): number {
    // Backwards from the slot whose turn comes last, so that the first few items wait longest for their first visit.
    const { length } = this.slots
    const slot = (length - this.#added++ % length) % length
    this.slots[slot]!.add(item)
    return slot
  }

  /** Gives whether the item was there. */
  delete (item: Item, slot: number): boolean {
    return this.slots[slot]!.delete(item)
  }
}
