import { once } from 'node:events'
import type { DrainOptions } from '../../../types/resume.js'
import type { LiveConnection } from '../connections/connection.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { withDeadline } from '../../support/async.js'
import { expectArgument, isDuration, isRecord, unknownKey } from '../../support/expect.js'
import { SHUTDOWN_REASON } from '../wire/closing.js'
import type { LocalNode } from './local-node.js'

/** The longest pause, so that a drain ends soon after the last connection has left by itself. */
const LONGEST_PAUSE = 100

/** The part of the timeout that calls may not use. It is for the close, and for what the app does about that. */
const CLOSING_SHARE = 1 / 6

/** Gives how long it took: on a busy node, timers are late. */
async function pause (duration: number): Promise<number> {
  const start = performance.now()
  await new Promise((resolve) => setTimeout(resolve, duration))
  return Math.max(duration, performance.now() - start)
}

/** Sends a node's clients to the other nodes: all at a shutdown, or slowly, so that they do not all arrive at once. */
export class Drain {
  /** From then on the node refuses upgrades, for good. */
  hasBegun = false
  hasDismissedAll = false
  readonly #node: LocalNode
  readonly #callTime: number
  readonly #closingTime: number

  /** `timeout` is how long a connection may take to close. */
  constructor (node: LocalNode, timeout: number) {
    this.#node = node
    this.#closingTime = timeout * CLOSING_SHARE
    this.#callTime = timeout - this.#closingTime
  }

  /** Closes a connection with 1001 once its calls have finished and its client has stopped sending. Never rejects. */
  async dismiss (connection: LiveConnection): Promise<void> {
    if (connection.isDismissed || !connection.open) return
    connection.isDismissed = true
    const { socket, log } = connection
    const idle = connection.idle()
    if (idle !== undefined) await withDeadline(this.#callTime, () => idle).catch(() => log.warn('cutting calls short to keep within shutdownTimeout'))
    if (!connection.open) return
    const stopped = connection.dialect?.takeLeave?.()
    if (stopped !== undefined) await withDeadline(this.#closingTime, () => Promise.race([stopped, once(socket, 'close')])).catch(() => {})
    this.#close(connection)
  }

  dismissAll (): void {
    this.hasDismissedAll = true
    for (const connection of this.#node.select({ to: 'all' })) this.dismiss(connection)
  }

  async run (options: DrainOptions = {}): Promise<void> {
    expectArgument(isRecord(options) && unknownKey(options, ['over']) === undefined, 'drain() takes { over } as its options')
    const { over = 10_000 } = options
    expectArgument(over === 0 || isDuration(over), '"over" must be a number of milliseconds')
    this.hasBegun = true
    const connections = this.#node.select({ to: 'all' })
    const closes = []
    let elapsed = 0
    for (const [index, connection] of connections.entries()) {
      const due = over * index / connections.length
      while (connection.open && elapsed < due) elapsed += await pause(Math.min(LONGEST_PAUSE, Math.ceil(due - elapsed)))
      closes.push(this.dismiss(connection))
    }
    await Promise.all(closes)
  }

  #close (connection: LiveConnection): void {
    if (!connection.open) return
    connection.close(CloseCode.GoingAway, SHUTDOWN_REASON)
    // A hub keeps its own connections there, until their last calls have run.
    if (connection.route.hub !== undefined) return
    const { departed } = this.#node
    departed.add(connection)
    connection.socket.once('close', () => departed.delete(connection))
  }
}
