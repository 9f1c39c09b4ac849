import type { BrokerSender, BrokerValue, Delivery, Revocation } from '../../../types/broker.js'
import { RedisClock } from './clock.js'
import { Outbox } from './outbox.js'
import { Questions } from './questions.js'
import { Roster } from './roster.js'
import type { Pulse } from './scripts.js'
import { reasonOf, unavailable, type Session } from './session.js'
import type { Settings } from './settings.js'

const QUEUE_FULL = 'the queue for Redis is full (maxQueuedBytes)'

/** The sending half of a link, which nodes and senders share: messages, commands and revocations for the nodes. */
export class Outgoing {
  readonly roster: Roster
  readonly outbox: Outbox
  readonly questions: Questions
  readonly #clock: RedisClock
  readonly #timeout: number
  readonly #log: BrokerSender['log']
  #closed = false

  constructor (settings: Settings, { id, log }: BrokerSender) {
    this.#timeout = settings.timeout
    this.#log = log
    this.roster = new Roster(id, settings.nodeTimeout)
    this.outbox = new Outbox(settings, { id, log }, this.roster)
    this.questions = new Questions(settings, id, this.roster)
    this.#clock = new RedisClock(log)
  }

  send (delivery: Delivery): void {
    try {
      this.outbox.queue.addDelivery(delivery)
    } catch (error) {
      this.outbox.queue.dropped++
      if (!this.#closed) this.#log.error({ reason: reasonOf(error) }, 'A message for other nodes could not be encoded')
    }
  }

  async publish (delivery: Delivery): Promise<void> {
    if (!this.outbox.queue.addDelivery(delivery)) throw unavailable(QUEUE_FULL)
    await this.outbox.confirmed(this.#timeout)
  }

  ask (command: BrokerValue): Promise<BrokerValue[]> {
    return this.questions.ask((id) => {
      if (!this.outbox.queue.addCommand(command, id)) throw unavailable(QUEUE_FULL)
      return this.outbox.confirmed(this.#timeout)
    })
  }

  /** `onCorrected` is told if Redis's clock gives the revocation a later date. */
  async revoke (revocation: Revocation, onCorrected?: (corrected: Revocation) => void): Promise<void> {
    const dated = this.#clock.correct(revocation, (late) => {
      onCorrected?.(late)
      this.outbox.queue.addRevocation(late)
    })
    if (dated !== revocation) onCorrected?.(dated)
    await this.questions.ask((id) => {
      this.outbox.queue.addRevocation(dated, id)
      return this.outbox.confirmed(this.#timeout)
    })
  }

  /** Takes in what Redis has said to a pulse, which left at the `performance.now()` of `askedAt`. */
  hear ({ era, head, liveNodes, time, cursors }: Pulse, askedAt: number): void {
    this.outbox.head = head
    this.#clock.observe(time, askedAt)
    this.roster.update(liveNodes, era)
    this.outbox.pace.update(cursors, this.roster.isHeld)
    this.questions.reviewAll()
  }

  resume (session: Session): void {
    this.outbox.resume(session)
    this.questions.resume(session)
  }

  close (): void {
    this.#closed = true
    this.outbox.close()
    this.questions.close()
  }
}
