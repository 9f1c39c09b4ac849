// A broker over any ordered log. A `Store` (store.ts) supplies the storage, and this folder does the rest.
//
//   out:  link.ts → queue.ts (in batches) → writer.ts → the store
//   in:   the store → reader.ts → the node. continuity.ts notices gaps, and history.ts serves `resume`
//
// A link opens one session (session.ts) after another. In each it sends pulses: heartbeats whose reply says who is
// alive and where the log ends. questions.ts gathers the other nodes' answers. node-link.ts and revocation-sync.ts
// decide whether a node knows every revocation.
import type { Broker } from '../../../types/broker.js'
import { Item } from './format.js'
import { LogLink } from './link.js'
import { NodeLink } from './node-link.js'
import { type StoreSession, unavailable } from './session.js'
import type { Store } from './store.js'

const ANSWERS_PER_READ = 128

export function logBroker (store: Store): Broker {
  return {
    storesTenants: true,
    connect: async (node) => await new NodeLink(store, node).open(),
    async connectSender (sender) {
      const link = await new SendOnlyLink(store, sender).open()
      return {
        send: (delivery) => link.send(delivery),
        publish: (delivery) => link.publish(delivery),
        ask: (command, isEnough) => link.ask(command, isEnough),
        revoke: (revocation) => link.revoke(revocation),
        close: () => link.close()
      }
    }
  }
}

/** For a process that writes to the log and reads only its own answers. It never registers, so no node waits for it. */
class SendOnlyLink extends LogLink {
  #era: string | undefined
  #knowsNodes = false

  protected async begin (session: StoreSession): Promise<void> {
    if (this.#knowsNodes) this.liveNodes.hold()
    await this.pulse(session)
    // The nodes may still be on their way back to a restarted store, and a revocation must wait for each of them.
    while (!this.#knowsNodes) {
      await session.rest()
      await this.pulse(session)
    }
    this.sendOn(session)
    this.endBoot()
  }

  protected async pulse (session: StoreSession): Promise<number> {
    const askedAt = performance.now()
    const pulse = await session.pulse(this.questions.cursor)
    // An entry names the sender's last one, which tells a node whether that was lost with the old era.
    if (this.#knowsNodes && pulse.era !== this.#era) this.queue.addNotice(Item.hello)
    this.#era = pulse.era
    this.#knowsNodes ||= pulse.eraAge >= this.store.settings.recoveryWindow
    this.takePulse(pulse, askedAt)
    return this.delayAfter(pulse, !this.liveNodes.isHeld)
  }

  protected async follow (session: StoreSession): Promise<void> {
    this.questions.cursor = this.store.ids.zero
    while (session.isOpen) {
      const { answers } = await session.read(undefined, this.questions.cursor, ANSWERS_PER_READ)
      this.questions.receive(answers, (entry, reason) => {
        this.log.warn({ entry, reason }, `Skipped an answer in ${this.store.name} that cannot be read`)
      })
    }
  }

  protected async leave (): Promise<void> {
    const { queue, store } = this
    if (queue.holdsMessages) await queue.confirmed(store.settings.timeout).catch(() => {})
    const isFlushed = !queue.holdsMessages
    this.stop()
    // A worker may end right after this, and nobody may read its log.
    if (!isFlushed) throw unavailable(`it was closed before ${store.name} had confirmed everything`)
    if (queue.dropped > 0) throw unavailable('some of what was sent had to be dropped')
  }
}
