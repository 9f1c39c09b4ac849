import { randomUUID } from 'node:crypto'
import type { Broker, BrokerLink, BrokerNode, Delivery, PastEvent, Place } from '../../types/broker.js'
import type { ResumeOptions, ResumeStats } from '../../types/resume.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import type { Feature, IdentityChange, Send } from '../core/plug-points.js'
import { channelIdOf } from '../protocol/channels.js'
import { CloseCode } from '../protocol/close-codes.js'
import { type ClientControl, RESUME_PROTOCOL, type Welcome } from '../protocol/messages.js'
import { isPending } from '../support/async.js'
import { expectArgument, expectOption } from '../support/expect.js'
import { Allowance } from './allowance.js'
import { ConnectionFeed } from './connection-feed.js'
import type { FeedServices } from './feed.js'
import { Journal } from './journal.js'
import { Pacer } from './pacer.js'
import type { Origin } from './position.js'
import { Renewals } from './renewals.js'
import { readResume, type ResumeSettings } from './settings.js'

export function createResumer (
  option: true | ResumeOptions, isolate: string | undefined, counts: FeedServices['counts']
): Resumer {
  return new Resumer(readResume(option), isolate, counts)
}

/** Resuming on one node: its journal, and the feeds of the clients that have asked for checkpoints. */
export class Resumer implements Feature {
  readonly journal: Journal
  readonly #settings: ResumeSettings
  readonly #services: FeedServices
  /** The route handlers that have not settled. */
  readonly #handlers = new WeakMap<LiveConnection, Promise<unknown>>()
  /** Not the replays' pacer: a newcomer would wait behind a step of every replay. */
  readonly #handshakes = new Pacer()
  #renewals: Renewals | undefined
  #lastSent: Origin | undefined

  constructor (settings: ResumeSettings, isolate: string | undefined, counts: FeedServices['counts']) {
    this.#settings = settings
    this.journal = new Journal(randomUUID(), settings, isolate, () => this.#renewals?.cutAll())
    this.#services = {
      journal: this.journal,
      pacer: new Pacer(),
      allowance: new Allowance(settings.maxBytes),
      counts,
      outcomes: { resumed: 0, notResumed: 0 },
      changed: (feed, cut) => this.#renewals!.changed(feed, cut),
      outdated: (feed) => this.#renewals!.outdated(feed),
      cut: (key) => this.#renewals!.cut(key),
      ended: (feed) => this.#renewals!.delete(feed as ConnectionFeed)
    }
  }

  /** Gives the link that the node must send through, so that the journal sees what it sends. */
  async connect (broker: Broker, node: BrokerNode): Promise<BrokerLink> {
    const link = await broker.connect({
      ...node,
      id: this.journal.id,
      history: this.journal,
      deliver: (delivery, place) => {
        this.#hear(place, delivery)
        node.deliver(delivery, place)
      }
    })
    if (link.lastNumber === undefined) await link.close()
    expectOption(link.lastNumber !== undefined, 'resume', 'be left out with this broker, which keeps no history; use the default broker or redisBroker, or give yours "lastNumber" and have it call "node.history"')
    const { journal } = this
    const noting = <Result>(event: PastEvent, send: () => Result): Result => {
      const before = link.lastNumber
      const result = send()
      this.#lastSent = journal.own(link.lastNumber!, link.lastNumber === before)
      journal.noteBarrier(this.#lastSent, event)
      return result
    }
    const send = (delivery: Delivery): void => noting({ delivery }, () => link.send(delivery))
    const renewals = this.#renewals = new Renewals(this.#settings.renewal, (selector) => send({ selector, data: '' }), this.#tidier())
    return {
      get trusted () { return link.trusted },
      send (delivery) {
        renewals.flush()
        send(delivery)
      },
      publish (delivery) {
        renewals.flush()
        return noting({ delivery }, () => link.publish(delivery))
      },
      ask: (command) => noting({ command }, () => link.ask(command)),
      revoke: (revocation) => noting({ revocation }, () => link.revoke(revocation)),
      putTicket: (key, value, ttl) => link.putTicket(key, value, ttl),
      takeTicket: (key) => link.takeTicket(key),
      stats: () => link.stats(),
      close () {
        renewals.close()
        return link.close()
      }
    }
  }

  /** Notes another node's message, whoever it is for. */
  #hear (place: Place | undefined, delivery: Delivery): void {
    expectArgument(place !== undefined, 'the broker carried a message with no place, which resuming needs')
    this.#renewals?.flush()
    this.journal.hear(place)
    this.journal.noteBarrier(place, { delivery })
  }

  /** Keeps each message that can be replayed. It delivers those that are not a channel's. */
  onSend (send: Send): number | undefined {
    const { selector, message, place, recipients, now } = send
    const kept = send.kept = this.journal.keep(place ?? this.#lastSent!, selector, message)
    if (kept === undefined || channelIdOf(selector.to) !== undefined) return undefined
    let sent = 0
    for (const connection of recipients) if (connection.feed?.offer(kept, now) ?? connection.deliver(message, now)) sent++
    return sent
  }

  onRoomsChange ({ feed }: LiveConnection): void {
    feed?.roomsChanged()
  }

  onIdentityChange ({ feed }: LiveConnection, { before, ending }: IdentityChange): void {
    feed?.identityChanged(before)
    if (ending !== undefined) feed?.principalEnded()
  }

  onEnd ({ feed, shutOut }: LiveConnection, code: number): void {
    feed?.ended(shutOut && code === CloseCode.Forbidden)
  }

  /** Resolves when a handshake may begin. A crowd that comes back at once would else take one long turn. */
  beforeHandshake (): Promise<void> {
    return this.#handshakes.turn()
  }

  /** `result` is what the route's handler has returned. */
  afterHandler (connection: LiveConnection, result: unknown): void {
    if (!isPending(result)) return
    const settled = Promise.allSettled([result, this.#handlers.get(connection)])
    const note = (handler: Promise<unknown> | undefined): void => {
      if (handler === undefined) this.#handlers.delete(connection)
      else this.#handlers.set(connection, handler)
      const feed = connection.feed
      if (feed !== undefined) feed.handler = handler
    }
    note(settled)
    settled.then(() => this.#handlers.get(connection) === settled && note(undefined))
  }

  stats (): { resume: ResumeStats } {
    const { messages, barriers } = this.journal
    return { resume: { ...this.#services.outcomes, messages: messages.size, bytes: messages.bytes + barriers.bytes } }
  }

  welcome (): Partial<Welcome> {
    return { resume: true }
  }

  /** A client that has a position says so in the upgrade. It must get nothing that a replay would bring again. */
  afterWelcome (port: ControlSession): void {
    if (port.connection.request.headers['sec-websocket-protocol']?.split(',').some((entry) => entry.trim() === RESUME_PROTOCOL)) this.#follow(port)
  }

  onControl (port: ControlSession, { type, position }: ClientControl): boolean | undefined {
    if (type !== 'resume') return undefined
    const waiting = port.connection.feed
    if (waiting?.hasAsked) return false
    if (!port.connection.open) return true
    ;(waiting ?? this.#follow(port)).open(waiting && position).catch((err: unknown) => {
      port.connection.log.error({ err }, 'resuming failed')
      port.connection.socket.terminate()
    })
    return true
  }

  #follow (port: ControlSession): ConnectionFeed {
    const feed = port.connection.feed = new ConnectionFeed(this.#services, port)
    feed.handler = this.#handlers.get(port.connection)
    if (port.connection.open) this.#renewals!.add(feed)
    port.useEnvelopes()
    return feed
  }

  #tidier (): () => void {
    let resetAt = performance.now()
    return () => {
      this.journal.dropOld()
      if (performance.now() - resetAt < this.#settings.reach) return
      resetAt = performance.now()
      this.#services.allowance.reset()
    }
  }
}
