import { setTimeout as sleep } from 'node:timers/promises'
import type { BrokerSender } from '../../../types/broker.js'
import { errors } from '../../support/errors.js'
import { MAX_DELAY } from '../../support/expect.js'
import type { ConnectionEvents, NodeStatus, Page, Pulse, Store, StoreConnection } from './store.js'

/** Milliseconds that a waiting read may always be late, since a store may end it on a coarse timer. */
const READ_SLACK = 500

/** Sessions that one write may end before it is given up. Each of them had begun with a pulse that passed. */
export const MAX_REFUSALS = 3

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
  #wake = (): void => {}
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
    if (this.isOpen && !this.#isHurried) {
      let timer: NodeJS.Timeout | undefined
      await new Promise<void>((resolve) => {
        this.#wake = resolve
        timer = setTimeout(resolve, delay)
      })
      clearTimeout(timer)
    }
    this.#isHurried = false
  }

  /** Makes the next pulse due now. */
  hurry (): void {
    this.#isHurried = true
    this.#wake()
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
    this.#wake()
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

/** What a link does with each session. A rejection ends the session. */
export interface SessionUser {
  /** Comes first. */
  begin (session: StoreSession): Promise<void>
  /** Reads for as long as the session is open. */
  follow (session: StoreSession): Promise<void>
  /** Gives the milliseconds until the next pulse. */
  pulse (session: StoreSession): Promise<number>
}

/** Keeps a session open until it is stopped. */
export class Reconnector {
  isConnected = false
  outages = 0
  /** Ends the wait of `start`. */
  endBoot: (error?: Error) => void = () => {}
  readonly #store: Store
  readonly #self: BrokerSender
  readonly #user: SessionUser
  readonly #stop = new AbortController()
  #session: StoreSession | undefined
  #isChecked = false
  #refusal = ''
  #isOutageLogged = false

  constructor (store: Store, self: BrokerSender, user: SessionUser) {
    this.#store = store
    this.#self = self
    this.#user = user
  }

  /** Throws during an outage. */
  get session (): StoreSession {
    if (!this.isConnected) throw unavailable(`there is no connection to ${this.#store.name}`)
    return this.#session!
  }

  /** Resolves at `endBoot` or, with the store away, when it has waited long enough. Rejects if the set-up is wrong. */
  async start (): Promise<void> {
    const { timeout, recoveryWindow } = this.#store.settings
    let timer: NodeJS.Timeout | undefined
    const error = await new Promise<Error | undefined>((resolve) => {
      this.endBoot = resolve
      timer = setTimeout(() => resolve(undefined), Math.min(timeout + recoveryWindow, MAX_DELAY))
      this.#stayConnected().catch(resolve)
    })
    clearTimeout(timer)
    if (error !== undefined) throw error
  }

  hurry (): void {
    this.#session?.hurry()
  }

  stop (): void {
    this.#stop.abort()
    this.#session?.end('it is closed')
  }

  async #stayConnected (): Promise<void> {
    const { signal } = this.#stop
    const makeConnection = this.#store.connector(this.#self.id)
    while (!signal.aborted) {
      const session = this.#session = new StoreSession(this.#store, makeConnection)
      await this.#work(session).catch(session.fail)
      this.isConnected = false
      if (signal.aborted) return
      this.#reportOutage(String(session.endReason))
      // No long backoff: a node must be back within the recovery window.
      const delay = this.#store.settings.pulseInterval * (0.25 + Math.random() / 2)
      await sleep(delay, undefined, { signal }).catch(() => {})
    }
  }

  async #work (session: StoreSession): Promise<void> {
    const { log } = this.#self
    await session.connect()
    this.#isChecked ||= await session.call((store) => store.check(log))
    await this.#user.begin(session)
    this.isConnected = true
    this.#user.follow(session).catch(session.fail)
    await session.rest()
    while (session.isOpen) {
      const delay = await this.#user.pulse(session)
      // Only now, so that a store that takes connections and refuses writes is one outage in the log.
      if (this.#isOutageLogged) log.info(`The link to ${this.#store.name} is back`)
      this.#isOutageLogged = false
      await session.rest(delay)
    }
  }

  #reportOutage (reason: string): void {
    const { name } = this.#store
    const { log } = this.#self
    if (this.#store.isMisconfigured(reason)) {
      this.endBoot(unavailable(`check the ${name} client's settings and its user's rights: ${reason}`))
      // Rights can be taken away later. The check then names them, which is worth a line of its own.
      if (!this.#isChecked && this.#refusal !== reason) {
        if (this.#isOutageLogged) log.error({ reason }, `${name} refuses this client`)
        this.#refusal = reason
      }
      this.#isChecked = false
    }
    if (this.#isOutageLogged) return
    this.#isOutageLogged = true
    this.outages++
    log.error({ reason }, `No link to ${name}: retrying`)
  }
}
