import type { BrokerSender, SenderLink } from '../../../types/broker.js'
import type { RedisClient } from '../../../types/redis.js'
import { fieldsOf, Item, NO_ID } from './format.js'
import { Line, type SessionUser } from './line.js'
import { Outgoing } from './outgoing.js'
import { toPulse } from './scripts.js'
import { reasonOf, unavailable, type Session } from './session.js'
import type { Settings } from './settings.js'

const ANSWERS_PER_READ = 128

/** A process that writes to the log and reads only its own answers. It never registers, so no node waits for it. */
export class RedisSender implements SessionUser {
  readonly #settings: Settings
  readonly #log: BrokerSender['log']
  readonly #outgoing: Outgoing
  readonly #line: Line
  #era: string | undefined
  #knowsNodes = false
  #answersCursor = NO_ID

  /** Resolves once the sender knows the nodes or, with Redis away, when it has waited long enough; its sends then queue. */
  static async open (client: RedisClient, settings: Settings, self: BrokerSender): Promise<SenderLink> {
    const sender = new RedisSender(client, settings, self)
    const outgoing = sender.#outgoing
    try {
      await sender.#line.start()
    } catch (error) {
      await sender.#close()
      throw error
    }
    let closing: Promise<void> | undefined
    return {
      send: (delivery) => outgoing.send(delivery),
      publish: (delivery) => outgoing.publish(delivery),
      ask: (command) => outgoing.ask(command),
      revoke: (revocation) => outgoing.revoke(revocation),
      close: () => (closing ??= sender.#close())
    }
  }

  private constructor (client: RedisClient, settings: Settings, self: BrokerSender) {
    this.#settings = settings
    this.#log = self.log
    this.#outgoing = new Outgoing(settings, self)
    this.#line = new Line(client, settings, self, this)
  }

  async resume (session: Session): Promise<void> {
    if (this.#knowsNodes) this.#outgoing.roster.hold()
    await this.pulse(session)
    // The nodes may still be on their way back to a restarted Redis, and a revocation must wait for each of them.
    while (!this.#knowsNodes) {
      await session.rest()
      await this.pulse(session)
    }
    this.#outgoing.resume(session)
    this.#line.endBoot()
  }

  async pulse (session: Session): Promise<number> {
    const askedAt = performance.now()
    const pulse = toPulse(await session.run('look', [this.#answersCursor]))
    // An entry names the sender's last one, which tells a node whether that was lost with the old era.
    if (this.#knowsNodes && pulse.era !== this.#era) this.#outgoing.outbox.queue.addNotice(Item.hello)
    this.#era = pulse.era
    this.#knowsNodes ||= pulse.eraAge >= this.#settings.recoveryWindow
    this.#outgoing.hear(pulse, askedAt)
    const { pulseInterval, idleInterval } = this.#settings
    return this.#outgoing.roster.isHeld ? pulseInterval : Math.min(idleInterval, pulse.dueIn)
  }

  async follow (session: Session): Promise<void> {
    this.#answersCursor = NO_ID
    while (session.isOpen) {
      const { answers } = await session.read(undefined, this.#answersCursor, ANSWERS_PER_READ)
      for (const entry of answers) {
        this.#answersCursor = String(entry[0])
        try {
          this.#outgoing.questions.receive(String(fieldsOf(entry).get('answer')))
        } catch (error) {
          this.#log.warn({ entry: this.#answersCursor, reason: reasonOf(error) }, 'Skipped an answer in Redis that cannot be read')
        }
      }
    }
  }

  async #close (): Promise<void> {
    const { outbox } = this.#outgoing
    if (outbox.holdsMessages) await outbox.confirmed(this.#settings.timeout).catch(() => {})
    const isFlushed = !outbox.holdsMessages
    this.#line.stop()
    this.#outgoing.close()
    // A worker may end right after this, and nobody may read its log.
    if (!isFlushed) throw unavailable('it was closed before Redis had confirmed everything')
    if (outbox.queue.dropped > 0) throw unavailable('some of what was sent had to be dropped')
  }
}
