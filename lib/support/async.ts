// Results that may be promises, deadlines, and the async context in which a callback runs.
import { AsyncResource } from 'node:async_hooks'
import { errors } from './errors.js'
import { toReadable } from './failure.js'

/** A result that takes a promise only when something had to wait. Whatever gives one may throw as well as reject. */
export type Eventually<T> = T | Promise<T>

/** Not `instanceof`, which fails for a native promise where the app has replaced the global `Promise`. */
export function isPending<T> (value: Eventually<T>): value is Promise<T> {
  return typeof (value as Partial<Promise<T>> | null | undefined)?.then === 'function'
}

/** A foreign thenable is made a promise first: its `then` may return nothing, which callers would take for a pass. */
export function andThen<T, Next> (value: Eventually<T>, next: (value: T) => Eventually<Next>): Eventually<Next> {
  return isPending(value) ? Promise.resolve(value).then(next) : next(value)
}

export interface Deadline {
  /** Work that outlives its deadline must check this before it changes anything. */
  passed: boolean
  restart (): void
  abort (error: Error): void
}

/** Settles as `work` does, or rejects after `timeout`. The deadline is in `pending` for as long as it runs. */
export function withDeadline<T> (
  timeout: number, work: (deadline: Deadline) => Promise<T>, pending?: Set<Deadline>
): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => deadline.abort(new errors.FST_WS_AUTH_TIMEOUT(timeout)), timeout)
    const finish = (): void => {
      clearTimeout(timer)
      pending?.delete(deadline)
    }
    const deadline: Deadline = {
      passed: false,
      restart: () => timer.refresh(),
      abort (error) {
        deadline.passed = true
        finish()
        reject(error)
      }
    }
    pending?.add(deadline)
    work(deadline).then((value) => {
      finish()
      resolve(value)
    }, (error) => deadline.abort(toReadable(error) as Error))
  })
}

type Callback = (...args: unknown[]) => void

const TYPE = 'fastify-ws-auth'

const atImport = new AsyncResource(TYPE)

/** Runs `start` outside every AsyncLocalStorage store of the caller. For timers that serve many connections. */
export const detached = <T>(start: () => T): T => atImport.runInAsyncScope(start)

/** For the app's code, which must run neither within the send that has set it off, nor with that sender's stores. */
export const afterThisStep = (task: () => void): void => detached(() => queueMicrotask(task))

/** A new context, with none of the caller's stores in it. */
export const emptyContext = (): AsyncResource => detached(() => new AsyncResource(TYPE))

/** Has a callback run with the stores of this moment, whoever calls it. Gives any other value back as it is. */
export function inCallersContext (callback: unknown): unknown {
  if (typeof callback !== 'function') return callback
  const context = new AsyncResource(TYPE)
  return (...args: unknown[]) => context.runInAsyncScope(callback as Callback, undefined, ...args)
}
