// Calls with `retry`. Each try of a call asks the broker's store for the claim to it. The try that gets the claim runs,
// and stores its answer. Every other try waits for that answer, and never runs. docs/design/retry.md has the reasons.
import { hash, randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { CallClaim, CallStore, ClaimReply } from '../../types/broker.js'
import { describeRefusal, type Problem } from '../calls/call-error.js'
import type { Call } from '../calls/call.js'
import type { Retry } from '../calls/peer.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { ControlSession } from '../core/connections/control-session.js'
import { markOf } from '../core/connections/principal.js'
import { ClusterSelection } from '../core/node/selection.js'
import { type CallRequest, resultJson, RETRY_WINDOW } from '../protocol/channels.js'
import { afterThisStep, andThen, type Eventually, isPending } from '../support/async.js'
import { digestOf } from '../support/digest.js'
import { errors } from '../support/errors.js'
import { BadValue } from '../support/json.js'
import { addToCount } from '../support/limits.js'

declare module '../core/groups/selector.js' {
  interface Selector {
    /** For a message to nobody: the `call.id` of a call that nobody waits for any more. */
    readonly cancels?: string
  }
}

/** Milliseconds between two questions to the store. They start short, and double. */
const FIRST_PAUSE = 10
const LONGEST_PAUSE = 500

/** What one user's calls may weigh on this node once their links have dropped. No other limit counts those. */
const MAX_ORPHAN_BYTES = 16 * 1024 * 1024
const MIN_ORPHAN_BYTES = 16 * 1024

/** These end a call on purpose, or deny its result to the caller. */
const DECISIONS = /^FST_WS_AUTH_(HUB_CANCELLED|NOT_SUBSCRIBED|USER_CHANGED|\w*FORBIDDEN|TOKEN_MISSING|AUTH_TOO_OLD)$/

/** What the calls of one principal on one connection share. */
export interface Caller {
  readonly retries: Retries
  readonly session: ControlSession
  readonly store: CallStore
  readonly mark: string
  readonly holder: string
  /** The client was still on this link when this era had begun. */
  confirmedEra?: unknown
  /** Its calls end with its link. */
  isKicked?: boolean
  /** Its user may no longer be here, so the earlier tries of its calls end too. */
  isExpelled?: boolean
}

/** A `result` or a `failed` message that no handler has made in this try. */
class Answer {
  readonly json: string

  constructor (json: string) {
    this.json = json
  }
}

const unknownOutcome = (why: string): Error & Problem => new errors.FST_WS_AUTH_OUTCOME_UNKNOWN(why)

const STOPPED = 'it was stopped before it had finished'

/** A later try may be refused, as for a limit, though an earlier one has run. Its caller must not be told otherwise. */
export function refusalOfRepeat (problem: Problem): Problem {
  return DECISIONS.test(problem.code) ? problem : unknownOutcome(`a later try was refused. ${problem.message}`)
}

/** Stores an outcome once the store is back. It holds nothing else of the call. */
async function finishLater (store: CallStore, claim: CallClaim, outcome: string, deadline: number): Promise<void> {
  for (;;) {
    await sleep(LONGEST_PAUSE, undefined, { ref: false })
    try {
      return performance.now() < deadline ? await store.finish(claim, outcome) : undefined
    } catch {
      // The store is still away.
    }
  }
}

/** The calls with `retry` that run on this node. */
export class Retries {
  /** By `call.id`. */
  readonly running = new Map<string, CallTry>()
  /** By holder. */
  readonly #orphanBytes = new Map<string, number>()
  readonly #node = randomUUID().slice(0, 8)
  #tries = 0

  /** Throws if the connection cannot have calls with `retry`. */
  callerOf (session: ControlSession): Caller {
    const { core: { cluster: { link: { calls: store } } }, identity: { issuer, user } } = session.connection
    const mark = markOf(session.connection)
    if (store === undefined) throw new errors.FST_WS_AUTH_UNSUPPORTED('the broker\'s link has no "calls" to keep it in')
    if (mark === null) throw new errors.FST_WS_AUTH_UNSUPPORTED('anonymous callers cannot be told apart')
    const holder = user === undefined ? mark : digestOf(JSON.stringify([issuer, user]), 22)
    return { retries: this, session, store, mark, holder }
  }

  newTag (id: string): string {
    return `${id}.${this.#node}.${++this.#tries}`
  }

  /** Counts work that has no link. Gives the function that ends that, or nothing if the holder has too much. */
  reserve (holder: string, weight: number): (() => void) | undefined {
    if ((this.#orphanBytes.get(holder) ?? 0) >= MAX_ORPHAN_BYTES) return undefined
    const bytes = Math.max(weight, MIN_ORPHAN_BYTES)
    addToCount(this.#orphanBytes, holder, bytes)
    return () => addToCount(this.#orphanBytes, holder, -bytes)
  }

  cancel (id: string): void {
    afterThisStep(() => this.running.get(id)?.cancel())
  }
}

/** One try of one call. */
export class CallTry implements Retry {
  /** It covers the arguments, so a result goes only to a try whose policy has judged the same ones. */
  readonly id: string
  readonly #caller: Caller
  readonly #isRepeat: boolean
  readonly #deadline: number
  #claim: CallClaim
  /** Set once it has asked for the claim. */
  #call: Call | undefined
  #hasClaim = false
  /** Set once the try is over. */
  #outcome: string | undefined
  /** The store has not replied, and may have given it the claim. */
  #isInDoubt = false
  /** Set while it goes on without its link. */
  #onEnd: (() => void) | undefined

  /** Throws a `BadValue` for a malformed request. */
  constructor (caller: Caller, { id, channel, method, args, stream, slot, era, age }: CallRequest) {
    const isSound = typeof slot === 'string' && /^[\w.-]{1,40}$/.test(slot) && typeof era === 'string' &&
      /^[!-~]{0,64}$/.test(era) && (age === undefined || (typeof age === 'number' && age >= 0)) && stream !== true
    if (!isSound) throw new BadValue('a call with "retry" needs a slot and an era, and cannot be a stream')
    const { retries, holder, mark } = caller
    this.id = hash('sha256', JSON.stringify([mark, slot, id, channel, method, args])).slice(0, 32)
    this.#caller = caller
    this.#isRepeat = age !== undefined
    this.#deadline = performance.now() + RETRY_WINDOW - (age ?? 0)
    this.#claim = { holder, slot: mark + slot, number: id, tag: retries.newTag(this.id), era }
  }

  get outlivesLink (): boolean {
    return this.#call !== undefined && !this.#caller.isKicked && !this.#caller.isExpelled
  }

  get #connection (): LiveConnection {
    return this.#caller.session.connection
  }

  claim (call: Call): Eventually<Answer | undefined> {
    this.#call = call
    return andThen(this.#ask(), (verdict) => verdict === 'wait' ? this.#keepAsking() : verdict)
  }

  cancel (): void {
    this.#call?.cancel()
  }

  #abort (): void {
    this.#call?.abort(new errors.FST_WS_AUTH_CONNECTION_CLOSED())
  }

  /** The call goes on for as long as its client may come back for it. */
  async linkEnded (): Promise<void> {
    if (this.#outcome !== undefined || this.#call === undefined) return
    const release = this.#caller.retries.reserve(this.#caller.holder, this.#call.weight)
    if (release === undefined) return this.#abort()
    const timer = setTimeout(() => this.#abort(), Math.max(0, this.#deadline - performance.now())).unref()
    await new Promise<void>((resolve) => { this.#onEnd = resolve })
    clearTimeout(timer)
    release()
  }

  aborted (): void {
    if (this.#outcome !== undefined) return
    this.#end(this.#failure(unknownOutcome(STOPPED)))
    if (this.#caller.isExpelled) this.#stopEarlierTries()
  }

  sendResult (value: unknown): void {
    this.#answer(value instanceof Answer ? value.json : resultJson(this.#claim.number, value))
  }

  /** With `isInterrupted`, its subscription has failed, and the client will send it again when that is back. */
  sendError (problem: Problem, isInterrupted: boolean): void {
    if (isInterrupted) return this.#answer(this.#failure(unknownOutcome(STOPPED)))
    this.#answer(this.#failure(this.#hasClaim || !this.#isRepeat ? problem : refusalOfRepeat(problem)))
    if (DECISIONS.test(problem.code)) this.#stopEarlierTries()
  }

  /** One may be waiting in the queue of a dead link, and taking the claim stops that. Or it may run, on any node. */
  async #stopEarlierTries (): Promise<void> {
    if (this.#hasClaim || !this.#isRepeat) return
    try {
      const reply = await this.#caller.store.claim(this.#claim)
      if (reply === 'full' || 'era' in reply || !reply.tag.startsWith(this.id) || reply.outcome !== undefined) return
      if (reply.tag === this.#claim.tag) this.#takeClaim()
      else new ClusterSelection(this.#connection.core.cluster, { to: [], cancels: this.id }).send('')
    } catch {
      // The store is away. The earlier try then ends as one whose client does not come back.
    }
  }

  #failure ({ code, message }: Problem): string {
    return JSON.stringify({ type: 'failed', id: this.#claim.number, code, message })
  }

  #refusal (error: Error): Answer {
    return new Answer(this.#failure(describeRefusal(this.#connection.log, error, 'call refused')))
  }

  #unknown (why: string): Answer {
    return this.#refusal(unknownOutcome(why))
  }

  #answer (json: string): void {
    this.#end(json)
    this.#caller.session.sendJson(json)
  }

  #end (outcome: string): void {
    this.#outcome = outcome
    if (this.#hasClaim) this.#storeOutcome()
    this.#onEnd?.()
  }

  /** A failure means that the store is away. It may have taken the claim, and says so when it is asked again. */
  #ask (): Eventually<Answer | undefined | 'wait'> {
    if (performance.now() >= this.#deadline) return this.#unknown('more than two minutes have passed')
    const reply = this.#caller.store.claim(this.#claim)
    this.#isInDoubt = true
    return isPending(reply) ? reply.then((given) => this.#read(given), () => 'wait') : this.#read(reply)
  }

  async #keepAsking (): Promise<Answer | undefined> {
    for (let pause = FIRST_PAUSE; ; pause = Math.min(2 * pause, LONGEST_PAUSE)) {
      await sleep(pause, undefined, { ref: false })
      if (this.#outcome !== undefined) break
      const verdict = await this.#ask()
      if (verdict !== 'wait') return verdict
    }
    // A later try must not wait for a claim that this one has had without knowing.
    const { retries, store, holder } = this.#caller
    const release = this.#isInDoubt ? retries.reserve(holder, 0) : undefined
    if (release !== undefined) finishLater(store, this.#claim, this.#outcome, this.#deadline).then(release)
    return new Answer(this.#outcome)
  }

  #read (reply: ClaimReply): Answer | undefined | 'wait' {
    const { number, tag } = this.#claim
    this.#isInDoubt = false
    if (reply === 'full') {
      // An earlier try may still be waiting for its turn, and find room by then.
      if (this.#isRepeat) return this.#unknown('the store had no room for a later try')
      return this.#refusal(new errors.FST_WS_AUTH_LIMIT_EXCEEDED('of the calls with "retry" that the store keeps'))
    }
    if ('era' in reply) return this.#enterEra(reply.era)
    if (reply.tag === tag) return this.#takeClaim()
    if (reply.number !== number) return this.#unknown('a later call has taken its slot')
    if (!reply.tag.startsWith(this.id)) {
      return this.#refusal(new errors.FST_WS_AUTH_HUB_BAD_CALL('its slot and id belong to another call'))
    }
    if (reply.outcome === '') return this.#unknown('there was no room to store its result')
    if (reply.outcome !== undefined) return new Answer(reply.outcome)
    return reply.isAlive ? this.#waitIfWanted() : this.#unknown('its node has gone')
  }

  #takeClaim (): undefined {
    this.#hasClaim = true
    if (this.#outcome === undefined) this.#caller.retries.running.set(this.id, this)
    else this.#storeOutcome()
  }

  /** The store may have lost another try's claim. Only a client that has never left this link has made no other try. */
  #enterEra (era: string): Answer | 'wait' {
    if (this.#isRepeat) return this.#unknown('the store that would know has been restarted or replaced')
    if (this.#caller.confirmedEra === era) this.#claim = { ...this.#claim, era }
    else this.#caller.session.sendCounted({ type: 'era', era })
    return this.#waitIfWanted()
  }

  #waitIfWanted (): 'wait' {
    if (!this.#connection.open) this.#abort()
    return 'wait'
  }

  /** The client does not wait for this, but a shutdown does. */
  #storeOutcome (): void {
    const { retries, store } = this.#caller
    retries.running.delete(this.id)
    const finished = store.finish(this.#claim, this.#outcome!)
    if (!isPending(finished)) return
    const { shutdown } = this.#connection.core
    shutdown.waitFor(finished.catch(() => finishLater(store, this.#claim, this.#outcome!, this.#deadline)))
  }
}
