import { errors } from '../../support/errors.js'
import { Sleeper } from './sleeper.js'
import type { ConnectionEvents, NodeStatus, Page, Pulse, Store, StoreConnection } from './store.js'

/** Milliseconds that a waiting read may always be late, since a store may end it on a coarse timer. */
const READ_SLACK = 500

/** Sessions that one write may end before it is given up. Each of them had begun with a pulse that passed. */
export const MAX_REFUSALS = 3

/** Every store and every link takes a write of up to this many bytes. */
export const SURELY_SMALL = 16 * 1024

export const unavailable = (reason: string): Error => new errors.FST_WS_AUTH_BROKER_UNAVAILABLE(reason)

export function messageOf (error: unknown): string {
  return error instanceof Error ? error.message || error.name : String(error)
}

type Call<Reply> = (store: StoreConnection) => Promise<Reply>

/** One connection to the store. The first error or silence ends it for good, so the one way to recover is a new one. */
export class StoreSession implements ConnectionEvents {
  /** Why it ended; `undefined` while it is open. */
  endReason: string | undefined
  readonly #store: Store
  readonly #connection: StoreConnection
  /** The calls under way, each with the time at which the store counts as silent. */
  readonly #waiting = new Map<(error: Error) => void, number>()
  readonly #watchdog: NodeJS.Timeout
  readonly #sleeper = new Sleeper()
  #isHurried = false
  #lastCallAt = 0

  constructor (store: Store, makeConnection: (events: ConnectionEvents) => StoreConnection) {
    this.#store = store
    this.#connection = makeConnection(this)
    const interval = Math.min(store.settings.timeout / 10, 250)
    // After a stall of this process, the replies that came meanwhile are read first.
    this.#watchdog = setInterval(() => setImmediate(() => this.#endIfSilent()), interval)
  }

  get isOpen (): boolean {
    return this.endReason === undefined
  }

  connect (): Promise<void> {
    return this.#watch((store) => store.connect(), this.#store.settings.timeout)
  }

  /** Rejects only when the session has ended, which a failure of this call brings about. */
  call<Reply> (call: Call<Reply>, timeLimit = this.#store.settings.timeout): Promise<Reply> {
    this.#lastCallAt = performance.now()
    return this.#watch(call, timeLimit)
  }

  pulse (answersRead: string, node?: NodeStatus): Promise<Pulse> {
    const { timeout, idleInterval } = this.#store.settings
    // The link may have frozen at the start of the rest before a pulse, so that rest counts as silence.
    const rested = Math.min(performance.now() - this.#lastCallAt, idleInterval)
    return this.call((store) => store.pulse(answersRead, node), timeout - rested)
  }

  read (logCursor: string | undefined, answersCursor: string, count: number): Promise<Page> {
    const { timeout, readBlock } = this.#store.settings
    const timeLimit = Math.max(timeout, readBlock + READ_SLACK)
    return this.#watch((store) => store.read(logCursor, answersCursor, count), timeLimit)
  }

  /** Waits until the next pulse is due. */
  async rest (delay = this.#store.settings.pulseInterval): Promise<void> {
    if (this.isOpen && !this.#isHurried) await this.#sleeper.sleep(delay)
    this.#isHurried = false
  }

  /** Makes the next pulse due now. */
  hurry (): void {
    this.#isHurried = true
    this.#sleeper.wake()
  }

  progress (): void {
    for (const call of this.#waiting.keys()) this.#waiting.set(call, performance.now() + this.#store.settings.timeout)
  }

  readonly fail = (error: unknown): void => this.end(this.#store.reasonOf(error))

  end (reason: string): void {
    if (!this.isOpen) return
    this.endReason = reason
    clearInterval(this.#watchdog)
    for (const reject of this.#waiting.keys()) reject(unavailable(reason))
    this.#waiting.clear()
    this.#sleeper.wake()
    this.#connection.close()
  }

  #endIfSilent (): void {
    const { name, settings } = this.#store
    const now = performance.now()
    for (const silentAt of this.#waiting.values()) {
      if (now >= silentAt) return this.end(`${name} was silent for ${settings.timeout} ms`)
    }
  }

  #watch<Reply> (call: Call<Reply>, timeLimit: number): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.endReason !== undefined) return reject(unavailable(this.endReason))
      this.#waiting.set(reject, performance.now() + timeLimit)
      call(this.#connection).then((reply) => {
        this.#waiting.delete(reject)
        resolve(reply)
      }, this.fail)
    })
  }
}
