import { Tally } from './tally.js'
import { messageText } from './workload.js'

/** Messages 0 to 999, as flat strings. */
export const CYCLE = Array.from({ length: 1_000 }, (_, id) => Buffer.from(messageText(id)).toString())

/**
 * Checks that one connection carries `CYCLE` over and over, at so little cost that it can run in a measured process.
 */
export class Sequence extends Tally {
  #position = 0

  take (text) {
    if (text !== CYCLE[this.#position]) this.fail(`message ${this.#position} arrived changed or out of order`)
    this.#position = (this.#position + 1) % CYCLE.length
    this.done()
  }

  /** Waits for `count` messages more than the last call did. */
  reached (count) {
    this.add(count)
    return this.settled()
  }
}
