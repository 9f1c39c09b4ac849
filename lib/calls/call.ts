import { judge } from '../core/connections/judge.js'
import type { Rule } from '../core/policy/rule.js'
import { andThen, type Eventually, isPending } from '../support/async.js'
import { errors } from '../support/errors.js'
import { handled } from '../support/failure.js'
import { type CallContext, Cancellation } from './context.js'
import type { Flow } from './flow.js'
import type { Method } from './methods.js'
import { isAsyncIterable, Output } from './output.js'
import type { CallPeer, Invocation } from './peer.js'
import { Reply } from './reply.js'
import { checkArguments, type Mismatch } from './schemas.js'
import { wrongKind } from './signature.js'
import { Upload, type UploadReader } from './upload.js'
import { validate } from './validation.js'
import { weigh } from './weight.js'

/** What a call needs of its connection. */
export interface CallOwner {
  readonly peer: CallPeer
  readonly flow: Flow
  /** The call lets the next one start. */
  stepAside (call: Call): void
  /** None of the app's code runs for the call any more. */
  finished (call: Call): void
}

const NO_UPLOADS: readonly Upload[] = []

/** One call from a client, from its arrival to its completion. */
export class Call implements UploadReader {
  readonly invocation: Invocation
  readonly uploads: readonly Upload[]
  /** Taken at once, since the app may change the arguments. */
  readonly weight: number
  readonly #owner: CallOwner
  readonly #method: Method
  readonly #reply: Reply
  readonly #cancellation = new Cancellation()
  /** A call keeps its turn and its place until its schemas and policy have settled, or cancelling would lift the limits on them. */
  #judging = false
  #running = false
  #handled = false
  #aborted = false
  /** Pending while a new identity is being judged; no item passes meanwhile. */
  #review: Promise<void> | undefined
  #output: Output | undefined

  constructor (owner: CallOwner, invocation: Invocation, method: Method) {
    const { streamIds } = invocation
    this.#owner = owner
    this.invocation = invocation
    this.#method = method
    this.#reply = new Reply(owner.peer, invocation)
    this.weight = weigh(invocation.args, invocation.bytes)
    this.uploads = streamIds?.length ? streamIds.map(() => new Upload(owner.flow, this)) : NO_UPLOADS
  }

  /** It wants no reply and reads no stream, so it can do without its client. */
  get standsAlone (): boolean {
    return this.invocation.id === undefined && this.uploads.length === 0
  }

  /** Whether its handler has yet to be called, and could be with the client gone. */
  get isOwed (): boolean {
    return this.standsAlone && !this.#handled && !this.#aborted
  }

  /** Schemas wait for the call's turn as policies do, since either may ask a database. */
  start (): void {
    const { checks } = this.#method
    if (checks === undefined) return this.#judge()
    this.#judging = true
    andThen(this.#validate(() => checkArguments(checks.args, this.invocation.args)), () => {
      if (this.#settled()) this.#judge()
    })
  }

  /** The identity has changed, and a call lasts only while its policy passes. */
  review (): void {
    const { rule } = this.#method
    if (rule === undefined || !this.#running || this.#reply.isOver || this.#review !== undefined) return
    this.#review = this.#ask(rule, (refusal) => {
      this.#review = undefined
      if (refusal !== undefined) this.refuse(refusal)
    })
  }

  reading (): Promise<void> | undefined {
    this.#owner.stepAside(this)
    return this.#mayGoOn() ? this.#review : undefined
  }

  accepts (upload: Upload, item: unknown[]): Eventually<boolean> {
    const position = this.uploads.indexOf(upload)
    const check = this.#method.checks?.streams[position]
    return check === undefined || this.#validate(() => andThen(check(item, 0), (detail) => {
      return detail === undefined ? undefined : { place: `an item of streams/${position}`, detail }
    }))
  }

  /** Answers with one of the plugin's own errors at once, and stops the method. `told` replaces its message for the client. */
  refuse (refusal: Error, told = refusal.message): void {
    this.#reply.refusal(refusal, told)
    this.abort(refusal)
  }

  cancel (): void {
    this.abort(this.#reply.cancelled())
  }

  /** The client has left by itself. */
  orphan (reason: Error): void {
    if (this.standsAlone) this.#cancellation.abort(reason)
    else this.abort(reason)
  }

  abort (reason: Error): void {
    if (this.#aborted) return
    this.#aborted = this.#reply.isOver = true
    for (const upload of this.uploads) upload.discard(reason)
    this.#cancellation.abort(reason)
    // Some sources, such as events.on(), end a pending next() only this way.
    this.#output?.close()
    if (!this.#running && !this.#judging) this.#owner.finished(this)
  }

  /** Asked before each step of the app's code: word of a close, or an expiry's timer, may still be on its way. */
  #mayGoOn (): boolean {
    const { connection } = this.#owner.peer
    const isAllowed = connection.open ? connection.isLive(Date.now()) : this.standsAlone && connection.mayHearHeld()
    if (!isAllowed) this.abort(new errors.FST_WS_AUTH_CONNECTION_CLOSED())
    return !this.#reply.isOver
  }

  #validate (check: () => Eventually<Mismatch | undefined>): Eventually<boolean> {
    return validate(this, this.#owner.peer.connection.limits.handshakeTimeout, check)
  }

  /** A schema or the policy has had its say. Gives whether the call is still wanted. */
  #settled (): boolean {
    this.#judging = false
    if (!this.#aborted) return true
    this.#owner.finished(this)
    return false
  }

  #judge (): void {
    const { rule } = this.#method
    if (rule === undefined) return this.#run()
    this.#judging = true
    this.#ask(rule, (refusal) => {
      if (this.#settled()) this.#run(refusal)
    })
  }

  /** Gives a promise only if a check is asynchronous. */
  #ask (rule: Rule, decide: (refusal?: Error) => void): Promise<void> | undefined {
    return judge(this.#owner.peer.connection, { rule, resource: this.invocation.args }, decide)?.catch(decide)
  }

  #run (refusal?: Error): void {
    if (!this.#mayGoOn()) return
    if (refusal !== undefined) return this.refuse(refusal)
    this.#running = true
    const { around } = this.#method
    try {
      const context = this.#owner.peer.context(this.invocation, this.#cancellation)
      const result = around === undefined ? this.#handle(context) : around(context, () => handled(this.#next(context)))
      if (isPending(result)) Promise.resolve(result).then((value) => this.#returned(value), (error) => this.#threw(error))
      else this.#returned(result)
    } catch (error) {
      this.#threw(error)
    }
  }

  /** `around` may have waited, and the call may have lost its right to run meanwhile. */
  async #next (context: CallContext): Promise<unknown> {
    while (this.#review !== undefined) await this.#review
    if (!this.#mayGoOn()) throw this.#cancellation.reason ?? new errors.FST_WS_AUTH_HUB_CANCELLED()
    return await this.#handle(context)
  }

  #handle (context: CallContext): unknown {
    const { handler } = this.#method
    const { args } = this.invocation
    this.#handled = true
    return this.uploads.length === 0 ? handler(context, ...args) : handler(context, ...args, ...this.uploads.map((upload) => upload.items()))
  }

  #returned (result: unknown): void {
    try {
      if (isAsyncIterable(result)) {
        this.#stream(result).then(() => this.#finish(), (error) => this.#threw(error))
        return
      }
      if (this.invocation.wantsStream) this.#refuseKind()
      else if (this.#review === undefined) this.#reply.result(result)
      else {
        this.#review.then(() => this.#returned(result))
        return
      }
    } catch (error) {
      this.fail(error)
    }
    this.#finish()
  }

  /** Answers a failure of the app's code. */
  fail (error: unknown): void {
    if (!this.#cancellation.explains(error)) this.#reply.failure(error)
  }

  #threw (error: unknown): void {
    this.fail(error)
    // Whatever feeds a stream that has failed must hear of its end.
    if (this.invocation.wantsStream) this.abort(new errors.FST_WS_AUTH_HUB_CANCELLED())
    this.#finish()
  }

  #finish (): void {
    // A reader that the method left behind must not take a cut stream for a whole one.
    for (const upload of this.uploads) upload.discard(this.#cancellation.reason ?? new errors.FST_WS_AUTH_HUB_CANCELLED())
    this.#owner.finished(this)
  }

  #refuseKind (): void {
    this.refuse(new errors.FST_WS_AUTH_HUB_BAD_CALL(wrongKind(this.invocation, this.#method)))
  }

  async #stream (source: AsyncIterable<unknown>): Promise<void> {
    this.#output = new Output(source, (error) => this.fail(error))
    if (!this.invocation.wantsStream) this.#refuseKind()
    await this.#output.pour(this.#reply, this.#owner.flow, {
      mayGoOn: () => this.#mayGoOn(),
      asked: () => this.#owner.stepAside(this),
      review: () => this.#review
    })
  }
}
