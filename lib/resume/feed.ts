import type { Identity } from '../../types/identity.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import type { Envelope } from '../core/connections/envelope.js'
import { selects } from '../core/groups/selector.js'
import type { IdentityChange } from '../core/plug-points.js'
import { channelNameOf } from '../protocol/channels.js'
import { CloseCode } from '../protocol/close-codes.js'
import type { Resumer } from './index.js'
import type { Kept } from './journal.js'
import { GroupSnapshot, tokenKeysOf } from './keys.js'
import { type Ahead, isAhead, type Position } from './position.js'
import { Replay } from './replay.js'

declare module '../core/connections/connection.js' {
  interface LiveConnection {
    /** Set once its client has asked to be able to resume. */
    feed?: ConnectionFeed
  }
}

/** A client remembers this many connections before its own, for `except({ connection })`. */
const EARLIER_IDS = 4

// A route's handler may never settle. A request to resume waits this long for it, and longer only while the rooms are
// not yet the old ones.
const HANDLER_WAIT = 1000
const LONGEST_HANDLER_WAIT = 5000

/** What a feed has while live messages are held back. */
interface Pause {
  /** Where the client stands. Unset once the groups have changed, since that would be signed for the new ones. */
  start: Position | undefined
  /** Set once the client has been told whether it has resumed. */
  answered: boolean
  replay?: Replay
}

const groupsOf = ({ groups }: Identity): unknown[] =>
  Object.keys(groups).sort().map((key) => [key, groups[key]!.toSorted()])

async function atMost (duration: number, work: Promise<unknown>): Promise<void> {
  let timer: NodeJS.Timeout | undefined
  await Promise.race([work, new Promise((resolve) => { timer = setTimeout(resolve, duration).unref() })])
  clearTimeout(timer)
}

/** Keeps a client's position in the messages of its connection, or of one of its channels. It starts paused. */
export class Feed {
  readonly resumer: Resumer
  readonly connection: LiveConnection
  readonly channel: string | undefined
  protected readonly session: ControlSession
  #pause: Pause | undefined
  /** What earlier connections have had, and this one must not get again. */
  #past: { readonly ids: readonly string[], ahead: Ahead } | undefined
  #isClosed = false

  constructor (resumer: Resumer, session: ControlSession, channel?: string) {
    this.resumer = resumer
    this.session = session
    this.connection = session.connection
    this.channel = channel
    this.#pause = { start: this.#now(), answered: false }
  }

  get isOpen (): boolean {
    return !this.#isClosed && this.connection.open
  }

  /** All that decides which messages the feed gets, as text. A channel's checkpoint does not depend on rooms. */
  get holder (): string {
    const { identity, route } = this.connection
    const scope = this.channel ?? [...this.connection.valuesOf('room')].sort()
    return JSON.stringify([identity.user, identity.issuer, identity.scheme, route.url, groupsOf(identity), scope])
  }

  /** Whether an earlier connection has had this message, or was left out of it. */
  hasHad (kept: Kept): boolean {
    if (this.#past === undefined) return false
    const { ids, ahead } = this.#past
    if (ahead.length > 0 && isAhead(ahead, kept)) return true
    const exceptsEarlierId = kept.selector.except?.some((clauses) => {
      return clauses.some(([key, values]) => key === 'connection' && values.some((id) => ids.includes(id)))
    })
    return exceptsEarlierId === true && !selects(kept.selector, new GroupSnapshot(this.connection, ids, this.channel))
  }

  /** The owner holds messages back from now on. */
  pause (): void {
    this.#pause ??= { start: this.#now(), answered: true }
  }

  /** The owner has sent what it held, and holds nothing back from now on. */
  unpause (): void {
    const { answered, replay, start } = this.#pause!
    this.#pause = undefined
    if (answered && (replay !== undefined || start === undefined)) this.resumer.checkpoints.renewSoon(this)
  }

  /** Decides whether the client resumes. If so it calls `dropHeld` in that step, since the replay has what was held. */
  async resume (presented: unknown, dropHeld: () => void): Promise<boolean> {
    const reason = await this.#tryToResume(presented, dropHeld)
    this.resumer.outcomes[reason === undefined ? 'resumed' : 'notResumed']++
    const channel = this.channel && channelNameOf(this.channel)
    if (reason !== undefined) this.connection.log.debug({ channel }, 'not resumed: %s', reason)
    return reason === undefined
  }

  /** The checkpoint that goes with the answer to the client. */
  answer (): string | undefined {
    const pause = this.#pause
    if (pause === undefined) return this.#sign(this.#now())
    pause.answered = true
    return pause.start && this.#sign(pause.start)
  }

  /** Sends what is owed, or else closes the connection. */
  async replay (): Promise<void> {
    if (!await this.#pause!.replay!.run()) this.connection.close(CloseCode.TryAgainLater, 'messages were missed')
  }

  /** Gives the client a checkpoint for all that it has been sent. */
  renew (): void {
    const { journal } = this.resumer
    if (this.#pause !== undefined) {
      if (this.#pause.answered && this.#pause.start === undefined) this.sendCheckpoint(undefined)
      return
    }
    if (this.#past !== undefined) {
      this.#past.ahead = journal.stillAhead(this.#past.ahead)
      const isOld = Date.now() - this.connection.connectedAt > journal.reach
      if (isOld && this.#past.ahead.length === 0) this.#past = undefined
    }
    this.sendCheckpoint(this.#sign(this.#now()))
  }

  /** With no checkpoint, the client cannot resume until it gets the next. */
  sendCheckpoint (checkpoint: string | undefined): void {
    if (this.channel === undefined) this.session.send({ type: 'checkpoint', checkpoint })
    // A client may have many channels, so these count against its backlog.
    else this.session.sendCounted({ type: 'checkpoint', channel: channelNameOf(this.channel), checkpoint })
  }

  groupsChanged (cut: boolean): void {
    if (this.#pause !== undefined) this.#pause.start = undefined
    this.#pause?.replay?.groupsChanged()
    if (this.#pause?.answered !== false) this.resumer.checkpoints.replace(this, cut)
  }

  /** With `isBanned`, the client has lost the right to these messages, so none of its checkpoints may count. */
  close (isBanned: boolean): void {
    if (isBanned && !this.#isClosed && this.#pause?.answered !== false) this.resumer.checkpoints.cut(this)
    this.#isClosed = true
  }

  /** Gives the reason why the client cannot resume, if there is one. */
  async #tryToResume (presented: unknown, dropHeld: () => void): Promise<string | undefined> {
    const { holder, resumer: { journal, quota } } = this
    const point = journal.signer.open(presented, holder)
    if (point === undefined) return 'the position is not for this user, route, groups and rooms'
    if (Date.now() - point.checkpoint.signedAt > journal.reach) return 'the window has passed'
    if (!quota.admits(this.connection, point.signature)) return 'too many replays'

    const replay = new Replay(this, point)
    await replay.awaitJournal()
    if (!this.isOpen) return 'it has closed'
    if (this.holder !== holder) return 'its groups have changed'
    const reason = replay.prepare()
    if (reason !== undefined) return reason
    dropHeld()
    this.#pause!.start = point.position
    this.#pause!.replay = replay
    this.#past = { ids: point.checkpoint.ids.slice(0, EARLIER_IDS), ahead: journal.stillAhead(point.position.ahead) }
    return undefined
  }

  #now (): Position {
    return this.resumer.journal.now(this.#past?.ahead)
  }

  #sign (position: Position): string | undefined {
    const { connection, resumer: { journal } } = this
    // Two tokens that name no user may be anybody's.
    if (connection.identity.user === undefined && connection.identity.scheme !== 'anonymous') return undefined
    const ids = [connection.id, ...this.#past?.ids ?? []]
    const checkpoint = { ...position, node: journal.id, signedAt: Date.now(), ids, token: tokenKeysOf(connection) }
    return journal.signer.sign(checkpoint, this.holder)
  }
}

/** A connection's own feed, which also keeps those of its channels. */
export class ConnectionFeed extends Feed {
  /** Set once the client has asked to resume, or for a first checkpoint. */
  hasAsked = false
  channels: Map<string, Feed> | undefined
  /** Its slot in the scheduler's wheel, and how often its checkpoint was replaced since its last turn there. */
  slot = 0
  changes = 0
  #held: { envelopes: Envelope[], bytes: number } | undefined = { envelopes: [], bytes: 0 }

  feeds (): Feed[] {
    return [this, ...this.channels?.values() ?? []]
  }

  /** Gives whether the message is on its way. */
  deliver (kept: Kept, now: number): boolean {
    if (this.hasHad(kept)) return false
    const { connection } = this
    const held = this.#held
    if (held === undefined) return connection.write(kept.envelope.message, now)
    if (held.bytes > connection.limits.maxBufferedBytes) connection.exceed('maxBufferedBytes', CloseCode.TryAgainLater)
    else held.envelopes.push(kept.envelope)
    held.bytes += kept.envelope.message.size
    return connection.open
  }

  /** Gives the channel's feed. Call it in the step in which the channel's messages start to be held back. */
  pauseChannel (id: string): Feed {
    const feed = this.channels?.get(id) ?? new Feed(this.resumer, this.session, id)
    ;(this.channels ??= new Map()).set(id, feed)
    feed.pause()
    return feed
  }

  leaveChannel (id: string, isBanned: boolean): void {
    this.channels?.get(id)?.close(isBanned)
    this.channels?.delete(id)
  }

  identityChanged ({ before, ending }: IdentityChange): void {
    const groupsChanged = JSON.stringify(groupsOf(before)) !== JSON.stringify(groupsOf(this.connection.identity))
    for (const feed of this.feeds()) {
      if (groupsChanged) feed.groupsChanged(true)
      else this.resumer.checkpoints.renewSoon(feed)
    }
    if (ending !== undefined) this.#dropHeld()
  }

  /** Until the route's handler has settled, the rooms that it joins void no checkpoint. */
  roomsChanged (): void {
    const { connection } = this
    this.groupsChanged(!this.resumer.handlers.has(connection) || Date.now() - connection.connectedAt > HANDLER_WAIT)
  }

  /** Answers the client's request. With no position it has nothing to wait for. */
  async open (presented: unknown): Promise<void> {
    const { connection, resumer: { handlers, journal } } = this
    const handler = handlers.get(connection)
    this.hasAsked = true
    if (presented !== undefined && handler !== undefined) {
      await atMost(HANDLER_WAIT, handler)
      const lacksRooms = handlers.has(connection) && journal.signer.open(presented, this.holder) === undefined
      if (lacksRooms) await atMost(LONGEST_HANDLER_WAIT - HANDLER_WAIT, handler)
    }
    const resumed = presented !== undefined && await this.resume(presented, () => this.#dropHeld())
    if (!this.isOpen) return
    // What was held goes first then, so that the checkpoint is for the rooms that it has by now.
    if (!resumed) this.#sendHeld()
    this.session.send({ type: 'resumed', resumed, checkpoint: this.answer() })
    if (!resumed) return
    await this.replay()
    this.#sendHeld()
  }

  #dropHeld (): void {
    this.#held &&= { envelopes: [], bytes: 0 }
  }

  #sendHeld (): void {
    const now = Date.now()
    for (const { message } of this.#held!.envelopes) this.connection.write(message, now)
    this.#held = undefined
    this.unpause()
  }
}
