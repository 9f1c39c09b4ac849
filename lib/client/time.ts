import type { BackoffOptions } from '../../types/client.js'
import { clientError } from './errors.js'

/** A timer that is set for longer than this fires at once. */
export const MAX_DELAY = 2 ** 31 - 1

/** Monotonic, so that a device whose clock is wrong, or is put right, makes no difference. */
export const now = (): number => performance.now()

/** Gives the time since now. The monotonic clock may stop while a device sleeps, so the date counts too. */
export const startStopwatch = () => {
  const [start, date] = [now(), Date.now()]
  return () => Math.max(now() - start, Date.now() - date)
}

export const isDuration = (value: unknown): boolean =>
  typeof value === 'number' && value > 0 && (value <= MAX_DELAY || value === Infinity)

export const timedOut = (what: string) => clientError('TIMEOUT', `Timed out waiting for ${what}`)

/** Each call replaces the task before it; a call with nothing, or with `Infinity`, only cancels that. */
export type SetTimer = (delay?: number, task?: () => void) => void

export const createTimer = (): SetTimer => {
  let timer: ReturnType<typeof setTimeout> | undefined
  return (delay = Infinity, task) => {
    clearTimeout(timer)
    if (delay < Infinity) timer = setTimeout(task!, Math.min(delay, MAX_DELAY))
  }
}

/** Rejects with `error` if there is one, and otherwise resolves. */
export type Settle = (error?: Error) => void

/** Its rejection counts as handled, because a caller may well not await `close()` or `refresh()`. */
export const defer = (keep: (settle: Settle) => void): Promise<void> => {
  const promise = new Promise<void>((resolve, reject) => keep((error) => error ? reject(error) : resolve()))
  promise.catch(() => {})
  return promise
}

/** The pause after `failures` closes in a row, with jitter so that clients do not all come back at once. */
export const backoffDelay = ({ min, max }: Required<BackoffOptions>, failures: number): number => {
  const longest = Math.min(max, min * 2 ** failures)
  return longest - Math.random() * (longest - Math.max(min, longest / 2))
}
