import { randomUUID } from 'node:crypto'
import type { BrokerLink, Delivery, PastEvent, Place } from '../../types/broker.js'
import type { ResumeStats } from '../../types/resume.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlFeature, ControlPort } from '../core/connections/control-feature.js'
import type { Kept } from '../core/connections/trail.js'
import type { Selector } from '../core/groups/selector.js'
import { type ClientControl, RESUME_PROTOCOL, type Welcome } from '../protocol/messages.js'
import { isPending } from '../support/async.js'
import { expectArgument, expectOption } from '../support/expect.js'
import type { Message } from '../core/wire/message.js'
import { Allowance } from './allowance.js'
import { ConnectionFeed, trailOf } from './connection-feed.js'
import type { FeedServices } from './feed.js'
import { Journal } from './journal.js'
import { Pacer } from './pacer.js'
import type { Origin } from './position.js'
import { Renewals } from './renewals.js'
import type { ResumeSettings } from './settings.js'

/** Resuming on one node: its journal, and the feeds of the clients that have asked for checkpoints. */
export class Resumer implements ControlFeature<LiveConnection> {
  readonly types = ['resume']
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
  async attach (link: BrokerLink): Promise<BrokerLink> {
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
  hear (place: Place | undefined, delivery: Delivery): void {
    expectArgument(place !== undefined, 'the broker carried a message with no place, which resuming needs')
    this.#renewals?.flush()
    this.journal.hear(place)
    this.journal.noteBarrier(place, { delivery })
  }

  /** With no `place`, it is the message that this node has just handed to the broker. */
  keep (selector: Selector, message: Message, place: Place | undefined): Kept | undefined {
    return this.journal.keep(place ?? this.#lastSent!, selector, message)
  }

  /** Resolves when a handshake may begin. A crowd that comes back at once would else take one long turn. */
  handshakeTurn (): Promise<void> {
    return this.#handshakes.turn()
  }

  /** `result` is what the route's handler has returned. */
  handlerRan (connection: LiveConnection, result: unknown): void {
    if (!isPending(result)) return
    const settled = Promise.allSettled([result, this.#handlers.get(connection)])
    const note = (handler: Promise<unknown> | undefined): void => {
      if (handler === undefined) this.#handlers.delete(connection)
      else this.#handlers.set(connection, handler)
      const feed = trailOf(connection)
      if (feed !== undefined) feed.handler = handler
    }
    note(settled)
    settled.then(() => this.#handlers.get(connection) === settled && note(undefined))
  }

  stats (): ResumeStats {
    const { messages, barriers } = this.journal
    return { ...this.#services.outcomes, messages: messages.size, bytes: messages.bytes + barriers.bytes }
  }

  announce (): Partial<Welcome> {
    return { resume: true }
  }

  /** A client that has a position says so in the upgrade. It must get nothing that a replay would bring again. */
  welcomed (port: ControlPort<LiveConnection>): void {
    if (port.connection.request.headers['sec-websocket-protocol']?.split(',').some((entry) => entry.trim() === RESUME_PROTOCOL)) this.#follow(port)
  }

  receive (port: ControlPort<LiveConnection>, { position }: ClientControl): boolean {
    const waiting = trailOf(port.connection)
    if (waiting?.hasAsked) return false
    if (!port.connection.open) return true
    ;(waiting ?? this.#follow(port)).open(waiting && position).catch((err: unknown) => {
      port.connection.log.error({ err }, 'resuming failed')
      port.connection.socket.terminate()
    })
    return true
  }

  #follow (port: ControlPort<LiveConnection>): ConnectionFeed {
    const feed = port.connection.trail = new ConnectionFeed(this.#services, port)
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
