// Calls know no protocol. A hub or a channel reads an Invocation and, as the CallPeer (peer.ts), hands it to a
// Dispatcher. That makes a Call (call.ts), which waits for its turn (flow.ts), passes its schemas (schemas.ts) and its
// policy, runs its method (methods.ts) and answers through the peer.
import { CloseCode } from '../protocol/close-codes.js'
import { errors } from '../support/errors.js'
import { describeRefusal } from './call-error.js'
import { Call, wrongKind } from './call.js'
import { CallQueue, Flow } from './flow.js'
import type { AllCallLimits, Method } from './methods.js'
import { type CallId, type CallPeer, type Invocation, NO_STREAMS } from './peer.js'
import type { Upload } from './streams.js'

const MAX_QUOTED_LENGTH = 64

/** Arguments are spread into the handler's call, which takes only so many. */
const MAX_ARGUMENTS = 255

const streamsOf = ({ wantsStream, streamIds = NO_STREAMS }: Invocation) => (wantsStream ? 1 : 0) + streamIds.length

/** Why a call does not fit its method, as far as that shows without a schema. */
function problemWith (invocation: Invocation, method: Method): string | undefined {
  const { args, streamIds = NO_STREAMS, wantsStream = false } = invocation
  const { name, checks, returns } = method
  if (returns !== undefined && wantsStream !== (returns === 'stream')) return wrongKind(invocation, method)
  if (checks === undefined) return args.length > MAX_ARGUMENTS ? `more than ${MAX_ARGUMENTS} arguments` : undefined
  if (args.length !== checks.args.length) return `${name} takes ${checks.args.length} argument(s), not ${args.length}`
  if (streamIds.length === checks.streams.length) return undefined
  return `${name} takes ${checks.streams.length} stream(s), not ${streamIds.length}`
}

/** Admits one principal's calls on one connection, and finds them by their ids until they have finished. */
export class Dispatcher<I extends Invocation = Invocation> {
  readonly peer: CallPeer<I>
  readonly flow: Flow
  readonly #limits: AllCallLimits
  /** Every unfinished call, by its id or, if it has none, by itself. */
  readonly #calls = new Map<CallId | Call, Call>()
  readonly #turns: CallQueue
  readonly #uploads = new Map<string, Call>()
  #streams = 0
  /** Why the client is gone, once it has left by itself. */
  #departure: Error | undefined

  constructor (peer: CallPeer<I>, limits: AllCallLimits) {
    this.peer = peer
    this.#limits = limits
    this.flow = new Flow(peer, limits.maxPendingBytes)
    this.#turns = new CallQueue(this.flow, limits)
  }

  receive (invocation: I): void {
    const { id, streamIds = NO_STREAMS } = invocation
    const earlier = id === undefined ? undefined : this.#calls.get(id)
    if (earlier !== undefined) {
      if (!invocation.retry || !earlier.isAborted) return this.peer.violated('an invocation id is already in use')
      // A try that has had its answer, but whose handler goes on.
      this.#calls.set(earlier, earlier).delete(id!)
    }
    const method = this.#admit(invocation)
    if (method === undefined) return
    if (streamIds.some((streamId, position) => this.#uploads.has(streamId) || streamIds.indexOf(streamId) < position)) {
      return this.peer.violated('a stream id is already in use')
    }

    const call = new Call(this, invocation, method)
    this.#calls.set(id ?? call, call)
    this.peer.connection.taskBegan()
    this.#streams += streamsOf(invocation)
    for (const streamId of streamIds) this.#uploads.set(streamId, call)
    if (this.#departure === undefined) return this.#turns.add(call)
    call.clientLeft(this.#departure)
    if (call.mustStillRun) this.#turns.add(call)
  }

  /** Items may still be on their way when a call ends, so an unknown id is no error. */
  streamItem (id: string, item: unknown, bytes: number): void {
    this.#upload(id)?.push(item, bytes)
  }

  streamEnd (id: string, error: Error | undefined): void {
    this.#upload(id)?.end(error)
  }

  /** Ends the call that reads this stream. */
  refuseStream (id: string, refusal: Error): void {
    this.#uploads.get(id)?.refuse(refusal)
  }

  /** The unfinished call with this id. */
  find (id: CallId): Call | undefined {
    return this.#calls.get(id)
  }

  invocations (): I[] {
    return Array.from(this.#calls.values(), ({ invocation }) => invocation as I)
  }

  /** The identity has changed. */
  review (): void {
    for (const call of this.#calls.values()) call.review()
  }

  /** Answers and stops the calls that `matches` picks, whether they wait or run. */
  refuseWhere (matches: (invocation: I) => boolean, refusal: Error): void {
    // Held, or the end of one would start the next before that is refused.
    const wasHeld = this.#turns.hold()
    for (const call of this.#calls.values()) if (matches(call.invocation as I)) call.refuse(refusal)
    if (!wasHeld) this.release()
  }

  /** Until `release`, calls only queue up. */
  hold (): void {
    this.#turns.hold()
  }

  release (): void {
    this.#turns.release()
  }

  /** Whether `windDown` would have anything to run. */
  owesCalls (): boolean {
    return [...this.#calls.values()].some((call) => call.mustStillRun)
  }

  /** The client has left by itself. Calls that can do without it still run, until `close`. */
  windDown (reason: Error): void {
    this.#departure = reason
    for (const call of this.#calls.values()) call.clientLeft(reason)
  }

  close (reason: Error): void {
    this.#turns.hold()
    for (const call of this.#calls.values()) if (!call.invocation.retry?.outlivesLink) call.abort(reason)
  }

  /** The server awaits this client, which may have to call a method before it can answer. */
  yieldAllTurns (): void {
    for (const call of [...this.#turns.active]) this.yieldTurn(call)
  }

  /** The call lets the next one start. */
  yieldTurn (call: Call): void {
    this.#turns.yieldTurn(call)
  }

  /** None of the app's code runs for the call any more. */
  finished (call: Call): void {
    const { invocation } = call
    if (!this.#calls.delete(call)) this.#calls.delete(invocation.id!)
    this.#streams -= streamsOf(invocation)
    for (const streamId of invocation.streamIds ?? NO_STREAMS) this.#uploads.delete(streamId)
    this.#turns.delete(call)
    this.peer.connection.taskFinished()
  }

  #upload (id: string): Upload | undefined {
    const call = this.#uploads.get(id)
    return call?.uploads[call.invocation.streamIds!.indexOf(id)]
  }

  #admit (invocation: I): Method | undefined {
    const limits = this.#limits
    const { target, method } = invocation
    if (method === undefined) {
      const quoted = JSON.stringify(target.slice(0, MAX_QUOTED_LENGTH))
      return this.#refuse(invocation, new errors.FST_WS_AUTH_HUB_METHOD_UNKNOWN(quoted))
    }
    // A call that wants no reply cannot be told, so it still runs.
    if (this.peer.connection.isDraining && invocation.id !== undefined) {
      return this.#refuse(invocation, new errors.FST_WS_AUTH_SHUTTING_DOWN())
    }
    if (this.#calls.size >= limits.maxPendingCalls) return this.#exceed(invocation, 'maxPendingCalls')
    if (this.#streams + streamsOf(invocation) > limits.maxStreams) return this.#exceed(invocation, 'maxStreams')
    const problem = problemWith(invocation, method)
    return problem === undefined ? method : this.#refuse(invocation, new errors.FST_WS_AUTH_HUB_BAD_CALL(problem))
  }

  /** A sound call that wants no reply cannot be told, and must not be lost in silence. */
  #exceed (invocation: I, limit: string): undefined {
    if (invocation.id === undefined) this.peer.connection.exceed(limit, CloseCode.TooManyRequests)
    else this.#refuse(invocation, new errors.FST_WS_AUTH_LIMIT_EXCEEDED(limit))
  }

  #refuse (invocation: I, refusal: Error): undefined {
    const problem = describeRefusal(this.peer.logOf(invocation), refusal, 'call refused')
    if (invocation.id !== undefined) this.peer.sendError(invocation, problem)
  }
}
