import type { Duplex } from 'node:stream'
import { expectArgument } from '../../support/expect.js'

/** How long a peer may take to answer a close. */
const CLOSE_GRACE = 3_000

/** The bytes that earn a reader one more grace: a kilobyte a second. */
const SLOWEST_READ = 3_000

/** The default `closeTimeout` of ws, which ends a close however well it is going. Here it ends only a silent one. */
export const LONGEST_SILENCE = 30_000

/** What ws gets as its `closeTimeout` instead. */
export const LONGEST_CLOSE = 30 * 60_000

export const SHUTDOWN_REASON = 'server shutting down'

const MAX_REASON_BYTES = 123

const encoder = new TextEncoder()

export function checkClose (code: unknown, reason: unknown): void {
  const isSendable = typeof code === 'number' && Number.isInteger(code) &&
    ((code >= 1000 && code <= 1014 && (code < 1004 || code > 1006)) || (code >= 3000 && code <= 4999))
  expectArgument(isSendable, 'a close code must be 1000-1003, 1007-1014 or 3000-4999')
  expectArgument(typeof reason === 'string', 'a close reason must be a string')
}

/** Cuts between characters, since a peer drops a close whose reason is not UTF-8. */
export function fitReason (reason: string): string {
  return reason.slice(0, encoder.encodeInto(reason, new Uint8Array(MAX_REASON_BYTES)).read)
}

/** A peer that may still be reading what was sent before the close. */
interface SlowReader {
  /** All that it was ever sent. Kernels and proxies do not tell how much of that is still on its way. */
  readonly bytes: number
  /** Asked before each further grace. */
  mayStay (): boolean
  /** Numbers of which one goes up whenever the peer takes or says something. */
  signsOfLife (): number[]
}

/** Destroys the transport of a closing socket whose peer does not answer. A `reader` gets more time. */
export function destroyIfIgnored (transport: Duplex, reader?: SlowReader): void {
  if (transport.destroyed) return
  let roundsLeft = Math.floor((reader?.bytes ?? 0) / SLOWEST_READ)
  let silence = 0
  let signs = reader?.signsOfLife() ?? []
  const timer = setTimeout(() => {
    const before = signs
    signs = reader?.signsOfLife() ?? []
    silence = signs.some((sign, position) => sign > before[position]!) ? 0 : silence + CLOSE_GRACE
    if (roundsLeft-- > 0 && silence < LONGEST_SILENCE && reader?.mayStay()) timer.refresh()
    else transport.destroy()
  }, CLOSE_GRACE)
  transport.once('close', () => clearTimeout(timer))
}
