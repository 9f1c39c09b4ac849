import { setTimeout as sleep } from 'node:timers/promises'
import type { BrokerSender, BrokerValue, Delivery, Revocation, SenderLink } from '../../../types/broker.js'
import { MAX_DELAY } from '../../support/expect.js'
import { StoreClock } from './clock.js'
import { LiveNodes } from './live-nodes.js'
import { Questions } from './questions.js'
import { SendQueue } from './queue.js'
import { messageOf, StoreSession, unavailable } from './session.js'
import type { Pulse, Store } from './store.js'
import { LogWriter } from './writer.js'

/** What the links of nodes and of senders share: they keep a session open, and send through it to the nodes. */
export abstract class LogLink implements SenderLink {
  protected isConnected = false
  protected outages = 0
  /** Ends the wait of `open`. */
  protected endBoot: (error?: Error) => void = () => {}
  protected readonly store: Store
  protected readonly log: BrokerSender['log']
  protected readonly liveNodes: LiveNodes
  protected readonly queue: SendQueue
  protected readonly writer: LogWriter
  protected readonly questions: Questions
  readonly #clock: StoreClock
  readonly #id: string
  readonly #stop = new AbortController()
  #session: StoreSession | undefined
  #storeTime = 0
  #isChecked = false
  #refusal = ''
  #isOutageLogged = false
  #closing: Promise<void> | undefined

  constructor (store: Store, self: BrokerSender) {
    this.store = store
    this.log = self.log
    this.#id = self.id
    this.liveNodes = new LiveNodes(self.id, store.settings.nodeTimeout)
    this.queue = new SendQueue(store, self.log, () => this.writer.schedule())
    this.writer = new LogWriter(store, self, this.queue, this.liveNodes)
    this.questions = new Questions(store, self.id, this.liveNodes)
    this.#clock = new StoreClock(store.name, self.log)
  }

  /** Comes first in each session. If this, `follow` or `pulse` rejects, the session ends. */
  protected abstract begin (session: StoreSession): Promise<void>
  /** Reads for as long as the session is open. */
  protected abstract follow (session: StoreSession): Promise<void>
  /** Gives the milliseconds until the next pulse. */
  protected abstract pulse (session: StoreSession): Promise<number>
  /** Hands the store what is still queued, and calls `stop`. */
  protected abstract leave (): Promise<void>

  /** Resolves at `endBoot` or, with the store away, when it has waited long enough. Rejects if the set-up is wrong. */
  async open (): Promise<this> {
    const { timeout, recoveryWindow } = this.store.settings
    let timer: NodeJS.Timeout | undefined
    const error = await new Promise<Error | undefined>((resolve) => {
      this.endBoot = resolve
      timer = setTimeout(() => resolve(undefined), Math.min(timeout + recoveryWindow, MAX_DELAY))
      this.#stayConnected().catch(resolve)
    })
    clearTimeout(timer)
    if (error === undefined) return this
    await this.close()
    throw error
  }

  close (): Promise<void> {
    return (this.#closing ??= this.leave())
  }

  send (delivery: Delivery): void {
    try {
      this.queue.addDelivery(delivery)
    } catch (error) {
      this.queue.dropped++
      if (this.queue.isClosed) return
      this.log.error({ reason: messageOf(error) }, 'A message for other nodes could not be encoded')
    }
  }

  async publish (delivery: Delivery): Promise<void> {
    await this.#confirm(this.queue.addDelivery(delivery))
  }

  ask (command: BrokerValue, isEnough?: (answer: BrokerValue) => boolean): Promise<BrokerValue[]> {
    return this.questions.ask((id) => this.#confirm(this.queue.addCommand(command, id)), isEnough)
  }

  async revoke (revocation: Revocation): Promise<void> {
    const dated = this.#clock.correct(revocation, (late) => {
      this.onRedated(late)
      this.queue.addRevocation(late)
    })
    if (dated !== revocation) this.onRedated(dated)
    await this.questions.ask((id) => {
      this.queue.addRevocation(dated, id)
      return this.#confirm(true)
    })
  }

  /** Throws during an outage. */
  protected get session (): StoreSession {
    if (!this.isConnected) throw unavailable(`there is no connection to ${this.store.name}`)
    return this.#session!
  }

  protected pulseSoon (): void {
    this.#session?.hurry()
  }

  /** The store's clock has given one of this link's revocations a later date. */
  protected onRedated (revocation: Revocation): void {}

  /** `askedAt` is the `performance.now()` at which the pulse left. */
  protected takePulse (pulse: Pulse, askedAt: number): void {
    // The ids of answers are times, so new ones may now lie behind the cursor.
    if (pulse.time < this.#storeTime) this.questions.cursor = this.store.ids.zero
    this.#storeTime = pulse.time
    this.#clock.observe(pulse.time, askedAt)
    this.liveNodes.update(pulse.liveNodes, pulse.era)
    this.writer.takePulse(pulse)
    this.questions.reviewAll()
  }

  /** Milliseconds until the next pulse. A link that waits for nothing pulses as seldom as it can. */
  protected delayAfter ({ dueIn }: Pulse, isCaughtUp: boolean): number {
    const { idleInterval, pulseInterval } = this.store.settings
    return isCaughtUp ? Math.min(idleInterval, dueIn) : pulseInterval
  }

  /** Comes after a session's first pulse, so that nothing is written into an era that has ended. */
  protected sendOn (session: StoreSession): void {
    this.writer.resume(session)
    this.questions.resume(session)
  }

  protected stop (): void {
    this.#stop.abort()
    this.#session?.end('it is closed')
    this.queue.close()
    this.questions.close()
  }

  #confirm (isQueued: boolean): Promise<void> {
    if (!isQueued) throw unavailable(`the queue for ${this.store.name} is full (maxQueuedBytes)`)
    return this.queue.confirmed(this.store.settings.timeout)
  }

  async #stayConnected (): Promise<void> {
    const { signal } = this.#stop
    const makeConnection = this.store.connector(this.#id)
    while (!signal.aborted) {
      const session = this.#session = new StoreSession(this.store, makeConnection)
      await this.#work(session).catch(session.fail)
      this.isConnected = false
      if (signal.aborted) return
      this.#reportOutage(String(session.endReason))
      // No long backoff: a node must be back within the recovery window.
      const delay = this.store.settings.pulseInterval * (0.25 + Math.random() / 2)
      await sleep(delay, undefined, { signal }).catch(() => {})
    }
  }

  async #work (session: StoreSession): Promise<void> {
    await session.connect()
    this.#isChecked ||= await session.call((store) => store.check(this.log))
    await this.begin(session)
    this.isConnected = true
    this.follow(session).catch(session.fail)
    await session.rest()
    while (session.isOpen) {
      const delay = await this.pulse(session)
      // Only now, so that a store that takes connections and refuses writes is one outage in the log.
      if (this.#isOutageLogged) this.log.info(`The link to ${this.store.name} is back`)
      this.#isOutageLogged = false
      await session.rest(delay)
    }
  }

  #reportOutage (reason: string): void {
    const { log, store: { name } } = this
    if (this.store.isMisconfigured(reason)) {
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
