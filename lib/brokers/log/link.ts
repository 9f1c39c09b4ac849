import type { BrokerSender, BrokerValue, Delivery, Revocation, SenderLink } from '../../../types/broker.js'
import { StoreClock } from './clock.js'
import { LiveNodes } from './live-nodes.js'
import { Questions } from './questions.js'
import { SendQueue } from './queue.js'
import { messageOf, Reconnector, type SessionUser, type StoreSession, unavailable } from './session.js'
import type { Pulse, Store } from './store.js'
import { LogWriter } from './writer.js'

/** What the links of nodes and of senders share: they send messages, commands and revocations to the nodes. */
export abstract class LogLink implements SenderLink, SessionUser {
  protected readonly store: Store
  protected readonly log: BrokerSender['log']
  protected readonly reconnector: Reconnector
  protected readonly liveNodes: LiveNodes
  protected readonly queue: SendQueue
  protected readonly writer: LogWriter
  protected readonly questions: Questions
  readonly #clock: StoreClock
  #closing: Promise<void> | undefined

  constructor (store: Store, self: BrokerSender) {
    this.store = store
    this.log = self.log
    this.reconnector = new Reconnector(store, self, this)
    this.liveNodes = new LiveNodes(self.id, store.settings.nodeTimeout)
    this.queue = new SendQueue(store, self.log, () => this.writer.schedule())
    this.writer = new LogWriter(store, self, this.queue, this.liveNodes)
    this.questions = new Questions(store, self.id, this.liveNodes)
    this.#clock = new StoreClock(store.name, self.log)
  }

  abstract begin (session: StoreSession): Promise<void>
  abstract follow (session: StoreSession): Promise<void>
  abstract pulse (session: StoreSession): Promise<number>
  /** Hands the store what is still queued, and calls `stop`. */
  protected abstract leave (): Promise<void>

  /** Resolves once the link is ready or, with the store away, when it has waited long enough. Sends then queue. */
  async open (): Promise<this> {
    try {
      await this.reconnector.start()
    } catch (error) {
      await this.close()
      throw error
    }
    return this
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

  ask (command: BrokerValue): Promise<BrokerValue[]> {
    return this.questions.ask((id) => this.#confirm(this.queue.addCommand(command, id)))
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

  /** The store's clock has given one of this link's revocations a later date. */
  protected onRedated (revocation: Revocation): void {}

  /** `askedAt` is the `performance.now()` at which the pulse left. */
  protected takePulse (pulse: Pulse, askedAt: number): void {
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
    this.reconnector.stop()
    this.queue.close()
    this.questions.close()
  }

  #confirm (isQueued: boolean): Promise<void> {
    if (!isQueued) throw unavailable(`the queue for ${this.store.name} is full (maxQueuedBytes)`)
    return this.queue.confirmed(this.store.settings.timeout)
  }
}
