import type { LiveConnection } from '../core/connections/connection.js'
import { judge } from '../core/connections/judge.js'
import type { Rule } from '../core/policy/rule.js'
import { andThen, type Eventually, isPending, withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { handled, toReadable } from '../support/failure.js'
import { describeRefusal, describeThrow, type Problem } from './call-error.js'
import { type CallContext, Cancellation } from './context.js'
import type { Dispatcher } from './dispatcher.js'
import { weigh } from './flow.js'
import type { Method } from './methods.js'
import type { Invocation, Retry } from './peer.js'
import { checkArguments, type SchemaMismatch } from './schemas.js'
import { Download, isAsyncIterable, Upload } from './streams.js'

const NO_UPLOADS: readonly Upload[] = []

const MAX_DETAIL_LENGTH = 512

/** Why a call that asks for a stream, or for a value, cannot have it. */
export function wrongKind ({ wantsStream }: Invocation, { name, calledWith }: Method): string {
  return wantsStream ? `${name} gives no stream; use ${calledWith}` : `${name} gives a stream; use stream()`
}

/** One call from a client, from its arrival to its completion. It answers at most once, and only if asked to. */
export class Call {
  readonly invocation: Invocation
  readonly uploads: readonly Upload[]
  /** What it counts towards `maxPendingBytes`. Taken at once, since the app may change the arguments. */
  readonly weight: number
  readonly #owner: Dispatcher
  readonly #method: Method
  readonly #cancellation = new Cancellation()
  /** Nothing more is sent for the call. */
  #isOver = false
  /** A call is unfinished until its schemas and policy have settled, or cancelling would lift the limits on them. */
  #judging = false
  #running = false
  #handled = false
  #aborted = false
  /** Pending while a new identity is being judged; no item passes meanwhile. */
  #review: Promise<void> | undefined
  #download: Download | undefined

  constructor (owner: Dispatcher, invocation: Invocation, method: Method) {
    const { streamIds } = invocation
    this.#owner = owner
    this.invocation = invocation
    this.#method = method
    this.weight = weigh(invocation.args, invocation.bytes)
    this.uploads = streamIds?.length ? streamIds.map(() => new Upload(owner.flow, this)) : NO_UPLOADS
  }

  get isAborted (): boolean {
    return this.#aborted
  }

  /** It wants no reply and reads no stream, so it can do without its client. */
  get needsNoClient (): boolean {
    return this.invocation.id === undefined && this.uploads.length === 0
  }

  /** Whether its handler has yet to be called, and could be with the client gone. */
  get mustStillRun (): boolean {
    return this.needsNoClient && !this.#handled && !this.#aborted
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
    if (rule === undefined || !this.#running || this.#isOver || this.#review !== undefined) return
    this.#review = this.#ask(rule, (refusal) => {
      this.#review = undefined
      if (refusal !== undefined) this.refuse(refusal)
    })
  }

  /** The method is reading a stream. Gives a promise while it may not have items yet. */
  reading (): Promise<void> | undefined {
    this.#owner.yieldTurn(this)
    return this.#mayGoOn() ? this.#review : undefined
  }

  /** Validates `item[0]` in place. Gives `false` once it has ended the call over it. */
  accepts (upload: Upload, item: unknown[]): Eventually<boolean> {
    const position = this.uploads.indexOf(upload)
    const check = this.#method.checks?.streams[position]
    return check === undefined || this.#validate(() => andThen(check(item, 0), (detail) => {
      return detail === undefined ? undefined : { place: `an item of streams/${position}`, detail }
    }))
  }

  /** Answers with one of the plugin's own errors at once, and stops the method. The client is told `message`. */
  refuse (refusal: Error, message = refusal.message): void {
    if (!this.#isOver) {
      const log = this.#owner.peer.logOf(this.invocation)
      this.#sendError({ ...describeRefusal(log, refusal, `call of ${this.#method.name} refused`), message })
    }
    this.abort(refusal)
  }

  /** A stream that is cancelled simply ends. */
  cancel (): void {
    const reason = new errors.FST_WS_AUTH_HUB_CANCELLED()
    if (this.invocation.wantsStream) this.#sendResult(undefined)
    else this.#sendError({ code: reason.code, message: reason.message })
    this.abort(reason)
  }

  /** The client has read an item of the stream. Gives whether it was asked to say so. */
  confirmRead (): boolean {
    return this.#download?.confirm() ?? false
  }

  /** The client has left by itself. */
  clientLeft (reason: Error): void {
    if (this.needsNoClient) this.#cancellation.abort(reason)
    else this.abort(reason)
  }

  abort (reason: Error): void {
    if (this.#aborted) return
    this.#aborted = this.#isOver = true
    this.invocation.retry?.aborted()
    for (const upload of this.uploads) upload.discard(reason)
    this.#cancellation.abort(reason)
    // Some sources, such as events.on(), end a pending next() only this way.
    this.#download?.close()
    if (!this.#running && !this.#judging) this.#owner.finished(this)
  }

  /** Asked before each step of the app's code: a close or an expiry may not have reached the call yet. */
  #mayGoOn (): boolean {
    const { connection } = this.#owner.peer
    const isAllowed = connection.open ? connection.isLive(Date.now()) : this.#mayGoOnAlone(connection)
    if (!isAllowed) this.abort(new errors.FST_WS_AUTH_CONNECTION_CLOSED())
    return !this.#isOver
  }

  #mayGoOnAlone (connection: LiveConnection): boolean {
    if (this.invocation.retry?.outlivesLink) return connection.core.gatekeeper.isCurrent(connection)
    return this.needsNoClient && connection.isStillAuthorized()
  }

  /** Gives whether the values pass `check` in time. If they do not, it ends the call. */
  #validate (check: () => Eventually<SchemaMismatch | undefined>): Eventually<boolean> {
    try {
      const mismatch = check()
      if (!isPending(mismatch)) return this.#passes(mismatch)
      return withDeadline(this.#owner.peer.connection.limits.handshakeTimeout, () => mismatch)
        .then((found) => this.#passes(found), (error) => this.#validationFailed(error))
    } catch (error) {
      return this.#validationFailed(toReadable(error))
    }
  }

  #passes (mismatch: SchemaMismatch | undefined): boolean {
    if (mismatch === undefined) return true
    const refusal = new errors.FST_WS_AUTH_HUB_BAD_CALL(`${mismatch.place} does not match its schema`)
    this.refuse(refusal, `The call is invalid: ${mismatch.place}${mismatch.detail.slice(0, MAX_DETAIL_LENGTH)}`)
    return false
  }

  #validationFailed (error: unknown): false {
    if (error instanceof errors.FST_WS_AUTH_TIMEOUT) this.refuse(error)
    else this.#fail(error)
    this.abort(new errors.FST_WS_AUTH_HUB_CANCELLED())
    return false
  }

  /** A schema or the policy has answered. Gives whether the call is still wanted. */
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
    const guard = { rule, resource: this.invocation.args }
    return judge(this.#owner.peer.connection, guard, decide, { restartsTimeout: true })?.catch(decide)
  }

  #run (refusal?: Error): void {
    if (!this.#mayGoOn()) return
    if (refusal !== undefined) return this.refuse(refusal)
    this.#running = true
    const { retry } = this.invocation
    try {
      const context = this.#owner.peer.context(this.invocation, this.#cancellation)
      const result = retry === undefined ? this.#wrap(context) : this.#runOnce(retry, context)
      if (!isPending(result)) return this.#returned(result)
      Promise.resolve(result).then((value) => this.#returned(value), (error) => this.#threw(error))
    } catch (error) {
      this.#threw(error)
    }
  }

  #runOnce (retry: Retry, context: CallContext): unknown {
    const claimed = retry.claim(this)
    if (!isPending(claimed)) return claimed ?? this.#wrap(context)
    return claimed.then((answer) => answer ?? this.#afterWait(() => this.#wrap(context)))
  }

  #wrap (context: CallContext): unknown {
    const { around } = this.#method
    if (around === undefined) return this.#handle(context)
    return around(context, () => handled(this.#afterWait(() => this.#handle(context))))
  }

  /** The call may have lost its right to run while `around` or its claim waited. */
  async #afterWait (step: () => unknown): Promise<unknown> {
    while (this.#review !== undefined) await this.#review
    if (!this.#mayGoOn()) throw this.#endReason()
    return await step()
  }

  #handle (context: CallContext): unknown {
    const { handler } = this.#method
    const { args } = this.invocation
    this.#handled = true
    if (this.uploads.length === 0) return handler(context, ...args)
    return handler(context, ...args, ...this.uploads.map((upload) => upload.items()))
  }

  #returned (result: unknown): void {
    try {
      if (isAsyncIterable(result)) {
        this.#stream(result)
        return
      }
      if (this.invocation.wantsStream) this.#refuseKind()
      else if (this.#review === undefined) this.#sendResult(result)
      else {
        this.#review.then(() => this.#returned(result))
        return
      }
    } catch (error) {
      this.#fail(error)
    }
    this.#finish()
  }

  /** Answers a throw from the app's code, which is logged even if the call is over. */
  #fail (error: unknown): void {
    if (this.#cancellation.explains(error)) return
    this.#sendError(describeThrow(this.#owner.peer.logOf(this.invocation), error, this.#method.name))
  }

  #stop (error: unknown): void {
    this.#fail(error)
    // The signal tells whatever feeds a failed stream to stop.
    if (this.invocation.wantsStream) this.abort(new errors.FST_WS_AUTH_HUB_CANCELLED())
  }

  /** An error may say as much as a result, so it waits for a review too. */
  #threw (error: unknown): void {
    if (this.#review !== undefined) {
      this.#review.then(() => this.#threw(error))
      return
    }
    this.#stop(error)
    this.#finish()
  }

  #finish (): void {
    // A reader that the method left behind must not take a cut stream for a whole one.
    for (const upload of this.uploads) upload.discard(this.#endReason())
    this.#owner.finished(this)
  }

  #endReason (): Error {
    return this.#cancellation.reason ?? new errors.FST_WS_AUTH_HUB_CANCELLED()
  }

  #refuseKind (): void {
    this.refuse(new errors.FST_WS_AUTH_HUB_BAD_CALL(wrongKind(this.invocation, this.#method)))
  }

  /** The call is unfinished until its source has closed, so the limits and a shutdown cover that too. */
  async #stream (source: AsyncIterable<unknown>): Promise<void> {
    try {
      this.#download = new Download(source, (error) => this.#fail(error))
      if (!this.invocation.wantsStream) this.#refuseKind()
      await this.#sendItems(this.#download)
    } catch (error) {
      while (this.#review !== undefined) await this.#review
      this.#stop(error)
    }
    await this.#download?.close()
    this.#finish()
  }

  /** As fast as the socket and the client take them. */
  async #sendItems (download: Download): Promise<void> {
    const { flow, peer } = this.#owner
    while (this.#mayGoOn()) {
      const next = download.iterator.next()
      this.#owner.yieldTurn(this)
      const { done, value } = await next
      let wait = this.#review ?? download.lag() ?? flow.congestion(false)
      while (wait !== undefined && !this.#isOver) {
        await wait
        wait = this.#review ?? download.lag() ?? flow.congestion(true)
      }
      if (done) this.#sendResult(undefined)
      else if (!this.#isOver && peer.sendItem(this.invocation, value)) download.awaitConfirmation()
    }
  }

  /** Throws if it cannot be encoded, and an error can then still be sent. */
  #sendResult (result: unknown): void {
    if (!this.#isOver && this.invocation.id !== undefined) this.#owner.peer.sendResult(this.invocation, result)
    this.#isOver = true
  }

  #sendError (problem: Problem): void {
    if (!this.#isOver && this.invocation.id !== undefined) this.#owner.peer.sendError(this.invocation, problem)
    this.#isOver = true
  }
}
