// Resuming; docs/design/resuming.md has the reasoning. The `Resumer` notes all that passes the broker's link in a
// `Journal`: messages, and the barriers that a replay cannot make up for. A `Feed` keeps one client's position, and the
// scheduler has it signed as a checkpoint. When a client comes back with one, a `Replay` sends what it has missed.
import type { Broker, BrokerLink, BrokerNode, Delivery, PastEvent } from '../../types/broker.js'
import type { ResumeOptions, ResumeStats } from '../../types/resume.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import { offeredProtocols } from '../core/handshake/carriers.js'
import type { Feature, IdentityChange, Send } from '../core/plug-points.js'
import { channelIdOf } from '../protocol/channels.js'
import { CloseCode } from '../protocol/close-codes.js'
import { type ClientControl, RESUME_PROTOCOL, type Welcome } from '../protocol/messages.js'
import { isPending } from '../support/async.js'
import { expectArgument, expectKeys, expectOption, isDuration } from '../support/expect.js'
import { ConnectionFeed } from './feed.js'
import { Journal, type Kept } from './journal.js'
import type { Origin } from './position.js'
import { Pacer, ReplayQuota } from './replay.js'
import { CheckpointScheduler } from './scheduler.js'

declare module '../core/plug-points.js' {
  interface Send {
    /** Set for the features that come after the resumer, if it has kept the message. */
    kept?: Kept
  }
}

const MIN_WINDOW = 100
const MIN_BYTES = 1024
const LONGEST_CHECKPOINT_INTERVAL = 15_000

export function createResumer (option: true | ResumeOptions, isolate: string | undefined): Resumer {
  const given = option === true ? {} : option
  expectKeys(given, 'resume', ['window', 'maxBytes'])
  const { window = 120_000, maxBytes = 64 * 1024 * 1024 } = given
  expectOption(isDuration(window) && window >= MIN_WINDOW, 'resume.window',
    `be a number of milliseconds, at least ${MIN_WINDOW}`)
  expectOption(Number.isSafeInteger(maxBytes) && maxBytes >= MIN_BYTES, 'resume.maxBytes',
    `be a whole number of bytes, at least ${MIN_BYTES}`)
  return new Resumer(window, maxBytes, isolate)
}

/** Resuming on one node, as it plugs into the core. */
export class Resumer implements Feature {
  readonly journal: Journal
  readonly checkpoints: CheckpointScheduler
  readonly quota: ReplayQuota
  readonly pacer = new Pacer()
  readonly outcomes = { resumed: 0, notResumed: 0 }
  /** The route handlers that have not settled. */
  readonly handlers = new WeakMap<LiveConnection, Promise<unknown>>()
  /** Not the replays' pacer: a newcomer would wait behind a step of every replay. */
  readonly #handshakes = new Pacer()
  #link!: BrokerLink
  #lastSent: Origin | undefined

  constructor (window: number, maxBytes: number, isolate: string | undefined) {
    const interval = Math.min(LONGEST_CHECKPOINT_INTERVAL, window / 4)
    this.journal = new Journal(window + interval, maxBytes, isolate, () => this.checkpoints.cutAll())
    this.quota = new ReplayQuota(this.journal)
    this.checkpoints = new CheckpointScheduler(interval, (delivery) => this.#send(delivery), () => {
      this.journal.dropOld()
      this.quota.resetIfDue()
    })
  }

  /** Gives the link that the node must send through, so that the journal sees what it sends. */
  async connect (broker: Broker, node: BrokerNode): Promise<BrokerLink> {
    const { journal, checkpoints } = this
    const link = this.#link = await broker.connect({
      ...node,
      id: journal.id,
      history: journal,
      deliver (delivery, place) {
        expectArgument(place !== undefined, 'the broker carried a message with no place, which resuming needs')
        checkpoints.flush()
        journal.noteOthers(place, { delivery })
        node.deliver(delivery, place)
      }
    })
    if (link.lastNumber === undefined) await link.close()
    expectOption(link.lastNumber !== undefined, 'resume', 'be left out with this broker, which keeps no history; ' +
      'use a broker of this package, or give yours "lastNumber" and have it call "node.history"')
    checkpoints.wheel.start()
    return {
      get trusted () { return link.trusted },
      calls: link.calls,
      send: (delivery) => {
        checkpoints.flush()
        this.#send(delivery)
      },
      publish: (delivery) => {
        checkpoints.flush()
        return this.#noting({ delivery }, () => link.publish(delivery))
      },
      ask: (command, isEnough) => this.#noting({ command }, () => link.ask(command, isEnough)),
      revoke: (revocation) => this.#noting({ revocation }, () => link.revoke(revocation)),
      putTicket: (key, value, ttl) => link.putTicket(key, value, ttl),
      takeTicket: (key) => link.takeTicket(key),
      stats: () => link.stats(),
      close () {
        checkpoints.flush()
        checkpoints.wheel.stop()
        return link.close()
      }
    }
  }

  /** A crowd that comes back at once would else take one long turn of the event loop. */
  beforeHandshake (): Promise<void> {
    return this.#handshakes.turn()
  }

  afterHandler (connection: LiveConnection, result: unknown): void {
    if (!isPending(result)) return
    const settled = Promise.allSettled([result, this.handlers.get(connection)])
    this.handlers.set(connection, settled)
    settled.then(() => this.handlers.get(connection) === settled && this.handlers.delete(connection))
  }

  welcome (): Partial<Welcome> {
    return { resume: true }
  }

  /** A client that has a position says so in the upgrade. It must get nothing that a replay would bring again. */
  afterWelcome (session: ControlSession): void {
    if (offeredProtocols(session.connection.request.raw).includes(RESUME_PROTOCOL)) this.#addFeed(session)
  }

  onControl (session: ControlSession, { type, position }: ClientControl): boolean | undefined {
    if (type !== 'resume') return undefined
    const { connection, connection: { feed } } = session
    if (feed?.hasAsked) return false
    if (!connection.open) return true
    const opened = feed === undefined ? this.#addFeed(session).open(undefined) : feed.open(position)
    opened.catch((err: unknown) => {
      connection.log.error({ err }, 'resuming failed')
      connection.socket.terminate()
    })
    return true
  }

  /** Keeps each message that can be replayed. It delivers those that are not a channel's. */
  onSend (send: Send): number | undefined {
    const { selector, message, place, recipients, now } = send
    const kept = send.kept = this.journal.keep(place ?? this.#lastSent!, selector, message)
    if (kept === undefined || channelIdOf(selector.to) !== undefined) return undefined
    let sent = 0
    for (const connection of recipients) {
      if (connection.feed?.deliver(kept, now) ?? connection.deliver(message, now)) sent++
    }
    return sent
  }

  onRoomsChange ({ feed }: LiveConnection): void {
    feed?.roomsChanged()
  }

  onIdentityChange ({ feed }: LiveConnection, change: IdentityChange): void {
    feed?.identityChanged(change)
  }

  onEnd ({ feed: own, shutOut }: LiveConnection, code: number): void {
    if (own === undefined) return
    for (const feed of own.feeds()) feed.close(shutOut && code === CloseCode.Forbidden)
    this.checkpoints.wheel.delete(own, own.slot)
  }

  stats (): { resume: ResumeStats } {
    const { messages, barriers } = this.journal
    return { resume: { ...this.outcomes, messages: messages.size, bytes: messages.bytes + barriers.bytes } }
  }

  #addFeed (session: ControlSession): ConnectionFeed {
    const feed = session.connection.feed = new ConnectionFeed(this, session)
    if (session.connection.open) feed.slot = this.checkpoints.wheel.add(feed)
    session.useEnvelopes()
    return feed
  }

  #send (delivery: Delivery): void {
    this.#noting({ delivery }, () => this.#link.send(delivery))
  }

  /** The link numbers what it takes, so a number that stays the same means that it has dropped the event. */
  #noting<Result> (event: PastEvent, send: () => Result): Result {
    const before = this.#link.lastNumber
    const result = send()
    const number = this.#link.lastNumber!
    this.#lastSent = this.journal.noteOwn(number, number === before, event)
    return result
  }
}
