import type { FastifyBaseLogger } from 'fastify'
import type { LiveConnection } from '../core/connections/connection.js'
import type { Eventually } from '../support/async.js'
import type { Problem } from './call-error.js'
import type { Call } from './call.js'
import type { CallContext, Cancellation } from './context.js'
import type { Method } from './methods.js'

export type CallId = string | number

/** One try of a call that its client may send again, to any node. */
export interface Retry {
  /** The call goes on though its connection has closed. */
  readonly outlivesLink: boolean
  /** Gives nothing if this try is the one to run. Otherwise it gives what the peer is to send as the result. */
  claim (call: Call): Eventually<object | undefined>
  aborted (): void
}

/** A call as its protocol has read it. A protocol may add fields, and gets the same object back with each answer. */
export interface Invocation {
  /** Absent when the caller wants no reply. */
  readonly id: CallId | undefined
  /** The name that the client sent. */
  readonly target: string
  /** Absent when there is none of that name. */
  readonly method: Method | undefined
  /** Validation replaces them in place. */
  readonly args: unknown[]
  /** Its size on the wire. */
  readonly bytes: number
  /** The streams that the client sends with it. */
  readonly streamIds?: readonly string[]
  readonly wantsStream?: boolean
  readonly retry?: Retry
}

export const NO_STREAMS: readonly string[] = []

/** What calls need of the protocol that carries them. Answers are sent only for an invocation with an id. */
export interface CallPeer<I extends Invocation = Invocation> {
  readonly connection: LiveConnection
  /** Where a call's refusal or failure is logged. Each line names the caller. */
  logOf (invocation: I): FastifyBaseLogger
  /** Makes the `call` that the app sees. */
  context (invocation: I, cancellation: Cancellation): CallContext
  /** Throws if the result cannot be encoded. A stream ends with the result `undefined`. */
  sendResult (invocation: I, result: unknown): void
  sendError (invocation: I, problem: Problem): void
  /** The client has broken the protocol. */
  violated (problem: string): void
  /** Throws if the item cannot be encoded. Gives `true` if the client is to confirm that it has read the item. */
  sendItem (invocation: I, item: unknown): boolean | void
  /** Calls back once all that was sent before has left. */
  flush (done: (error?: Error) => void): void
}
