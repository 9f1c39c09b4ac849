import { setTimeout as sleep } from 'node:timers/promises'
import { isLater } from './format.js'
import type { QueueSpace } from './queue-space.js'
import type { Session } from './session.js'
import type { Settings } from './settings.js'

/** Milliseconds between looks at how far the nodes have read. */
const POLL = 20

/**
 * Holds a backlog back to the speed of the nodes that read it, since the log would trim what they have yet to read.
 * One slow node must not cost the others their messages, so the patience has limits.
 */
export class Pace {
  readonly #settings: Settings
  readonly #space: QueueSpace
  #cursors = new Map<string, string>()
  /** The nodes that have stopped reading, and where. */
  readonly #stuck = new Map<string, string>()
  /** When, and at what size of the queue, the waiting for this backlog ends. */
  #patience: { until: number, queuedBytes: number } | undefined

  constructor (settings: Settings, space: QueueSpace) {
    this.#settings = settings
    this.#space = space
  }

  /** `pairs` has each node and its cursor in turn. With `keepAbsent`, nodes that it lacks are on their way back. */
  update (pairs: string[], keepAbsent: boolean): void {
    if (!keepAbsent) this.#cursors = new Map()
    for (let i = 0; i < pairs.length; i += 2) this.#cursors.set(String(pairs[i]), String(pairs[i + 1]))
    for (const [node, cursor] of this.#stuck) if (this.#cursors.get(node) !== cursor) this.#stuck.delete(node)
  }

  /** The cursor of the slowest node that is worth waiting for. */
  get slowest (): string | undefined {
    const patience = this.#patience
    if (patience !== undefined && (performance.now() > patience.until || this.#space.used > patience.queuedBytes)) return undefined
    let slowest: string | undefined
    for (const [node, cursor] of this.#cursors) {
      if (!this.#stuck.has(node) && (slowest === undefined || isLater(slowest, cursor))) slowest = cursor
    }
    return slowest
  }

  /** Resolves when `cursor` is no longer the slowest. */
  async outwait (cursor: string, session: Session): Promise<void> {
    const { timeout, answerTimeout, maxQueuedBytes } = this.#settings
    const { used } = this.#space
    // The first half of the queue drops nothing. A backlog that is larger may still grow a little.
    this.#patience ??= { until: performance.now() + answerTimeout, queuedBytes: Math.max(maxQueuedBytes / 2, used + (maxQueuedBytes - used) / 8) }
    // Early enough for a `publish` to get through in time.
    const stuckAt = performance.now() + timeout * 0.6
    while (session.isOpen && this.slowest === cursor) {
      session.hurry()
      await sleep(POLL)
      if (performance.now() < stuckAt) continue
      for (const [node, at] of this.#cursors) if (at === cursor) this.#stuck.set(node, at)
    }
  }

  /** The backlog is gone, or starts anew. */
  reset (): void {
    this.#patience = undefined
  }
}
