import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import { channelNameOf } from '../protocol/channels.js'
import { CloseCode } from '../protocol/close-codes.js'
import { WAIT_COST } from './allowance.js'
import { Audience, cutKey, holderOf, tokenKeysOf } from './audience.js'
import type { Kept } from './journal.js'
import { type Ahead, isAhead, type Position } from './position.js'
import { Replay, type ReplayServices } from './replay.js'
import { isTooEarly, judge, payerOf, type Reason } from './verdict.js'

/** How long a verdict waits for this node to catch up. It is longer than Redis takes to settle a restart, by default. */
const LONGEST_WAIT = 7000

/** A client remembers this many connections before its own, for `except({ connection })`. */
const EARLIER_IDS = 4

export interface FeedServices extends ReplayServices {
  readonly outcomes: { resumed: number, notResumed: number }
  /** Has the feed's checkpoint replaced or taken away before the next message, after a cut if one is asked for. */
  changed (feed: Feed, cut: boolean): void
  /** Has the feed renewed soon. Its last checkpoint does no harm meanwhile. */
  outdated (feed: Feed): void
  /** Voids the checkpoints that were given out under this key. */
  cut (key: string): void
  ended (feed: Feed): void
}

/** What a feed has until live messages flow. */
interface Opening {
  /** Where the client stands. Unset once the groups have changed, since that would be signed for the new ones. */
  start: Position | undefined
  /** Set once the client has been told whether it has resumed. */
  answered: boolean
  replay?: Replay
}

/** What earlier connections have had, and this one must not get again. */
interface Past {
  readonly ids: readonly string[]
  readonly ahead: Ahead
}

/** Keeps a client's position in the messages of its connection, or of one of its channels. */
export class Feed {
  readonly connection: LiveConnection
  readonly channel: string | undefined
  protected readonly port: ControlSession
  protected readonly services: FeedServices
  #opening: Opening | undefined
  #past: Past | undefined
  #isClosed = false

  /** Its owner holds messages back from now on, until `flow`. */
  constructor (services: FeedServices, port: ControlSession, channel?: string) {
    this.services = services
    this.port = port
    this.connection = port.connection
    this.channel = channel
    this.#opening = { start: services.journal.now([]), answered: false }
  }

  get isOpen (): boolean {
    return !this.#isClosed && this.connection.open
  }

  /** Whether the client may hold a checkpoint from this feed. */
  get hasAnswered (): boolean {
    return this.#opening?.answered ?? true
  }

  get cutKey (): string {
    return cutKey(this.connection.id, this.channel)
  }

  /** Whether an earlier connection has had this message, or was left out of it. */
  hasHad (kept: Kept): boolean {
    if (this.#past === undefined) return false
    const { ids, ahead } = this.#past
    if (ahead.length > 0 && isAhead(ahead, kept)) return true
    const { selector } = kept
    const namesOne = selector.except?.some((clauses) => clauses.some(([key, values]) => key === 'connection' && values.some((id) => ids.includes(id))))
    return namesOne === true && !new Audience(this.connection, ids, this.channel).isIn(selector)
  }

  /** The owner holds messages back from now on, until `flow`. */
  pause (): void {
    this.#opening ??= { start: this.#now(), answered: true }
  }

  /** Decides whether the client resumes. If so, it calls `dropHeld` in that step, since the replay has what was held until then. */
  async resume (presented: unknown, dropHeld: () => void): Promise<boolean> {
    const reason = await this.#tryToResume(presented, dropHeld)
    this.services.outcomes[reason === undefined ? 'resumed' : 'notResumed']++
    if (reason !== undefined) this.connection.log.debug({ channel: this.channel && channelNameOf(this.channel) }, 'not resumed: %s', reason)
    return reason === undefined
  }

  /** The checkpoint that goes with the answer to the client. */
  answer (): string | undefined {
    const opening = this.#opening
    if (opening === undefined) return this.#sign(this.#now())
    opening.answered = true
    return opening.start && this.#sign(opening.start)
  }

  /** Sends what is owed, or else closes the connection. */
  async replay (): Promise<void> {
    if (!await this.#opening!.replay!.run(() => this.isOpen)) this.connection.close(CloseCode.TryAgainLater, 'messages were missed')
  }

  /** The owner has sent what it held, and holds nothing back from now on. */
  flow (): void {
    const { answered, replay, start } = this.#opening!
    this.#opening = undefined
    if (answered && (replay !== undefined || start === undefined)) this.services.outdated(this)
  }

  /** Gives the client a checkpoint for all that it has been sent. */
  renew (): void {
    if (this.#opening === undefined) {
      this.#forgetOldPast()
      this.tell(this.#sign(this.#now()))
    } else if (this.#opening.answered && this.#opening.start === undefined) {
      this.tell(undefined)
    }
  }

  /** With no checkpoint, the client cannot resume until it gets the next. */
  tell (checkpoint: string | undefined): void {
    if (this.channel === undefined) this.port.send({ type: 'checkpoint', checkpoint })
    // A client may have many channels, so these count against its backlog.
    else this.port.sendCounted({ type: 'checkpoint', channel: channelNameOf(this.channel), checkpoint })
  }

  groupsChanged (cut: boolean): void {
    if (this.#opening !== undefined) this.#opening.start = undefined
    this.#opening?.replay?.groupsChanged()
    if (this.hasAnswered) this.services.changed(this, cut)
  }

  /** With `isBanned`, the client has lost the right to these messages, so none of its checkpoints may count. */
  close (isBanned: boolean): void {
    if (this.#isClosed) return
    this.#isClosed = true
    if (isBanned && this.hasAnswered) this.services.cut(this.cutKey)
  }

  async #tryToResume (presented: unknown, dropHeld: () => void): Promise<Reason | undefined> {
    const { connection, channel } = this
    const { journal, pacer, allowance } = this.services
    const holder = holderOf(connection, channel)
    const claim = journal.signer.open(presented, holder)
    if (claim === undefined) return 'the position is not for this user, route, groups and rooms'
    if (Date.now() - claim.checkpoint.signedAt > journal.reach) return 'the window has passed'
    const payer = payerOf(connection)
    if (!allowance.admits(claim.signature, payer)) return 'too many replays'

    const deadline = performance.now() + LONGEST_WAIT
    while (isTooEarly(journal, claim) && this.isOpen && performance.now() < deadline && allowance.charge(payer, WAIT_COST)) await pacer.rest()
    await pacer.turn()
    if (!this.isOpen) return 'it has closed'
    if (holderOf(connection, channel) !== holder) return 'its groups have changed'
    const owed = judge(journal, allowance, claim, connection, channel)
    if (typeof owed === 'string') return owed
    dropHeld()
    this.#opening!.start = claim.position
    this.#opening!.replay = new Replay(this.services, connection, channel, claim, owed)
    this.#past = { ids: claim.checkpoint.ids.slice(0, EARLIER_IDS), ahead: journal.stillAhead(claim.position.ahead) }
    return undefined
  }

  #now (): Position {
    return this.services.journal.now(this.#past?.ahead ?? [])
  }

  #forgetOldPast (): void {
    if (this.#past === undefined) return
    const { journal } = this.services
    const ahead = journal.stillAhead(this.#past.ahead)
    const isOld = Date.now() - this.connection.connectedAt > journal.reach
    this.#past = isOld && ahead.length === 0 ? undefined : { ids: this.#past.ids, ahead }
  }

  #sign (position: Position): string | undefined {
    const { connection } = this
    const { journal } = this.services
    // Two tokens that name no user may be anybody's.
    if (connection.identity.user === undefined && connection.identity.scheme !== 'anonymous') return undefined
    const ids = [connection.id, ...this.#past?.ids ?? []]
    return journal.signer.sign({ ...position, node: journal.id, signedAt: Date.now(), ids, token: tokenKeysOf(connection) }, holderOf(connection, this.channel))
  }
}
