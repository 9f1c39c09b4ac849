import type { Duplex } from 'node:stream'
import type { FastifyBaseLogger } from 'fastify'
import type { Protocol } from '../../../types/options.js'
import { CHECK_THREW, CloseCode } from '../../protocol/close-codes.js'
import { type Failure, logThrown } from '../../support/failure.js'
import { addToCount } from '../../support/limits.js'
import { checkThrew } from '../policy/denials.js'
import { checkClose } from '../wire/closing.js'
import type { Outbox } from '../wire/outbox.js'
import type { LiveConnection } from './connection.js'

export const EXPIRY_REASON = 'token expired'

/** The close code that stands for an HTTP refusal. */
export function closeCodeFor ({ statusCode }: Failure): number {
  if (statusCode === 401) return CloseCode.Unauthorized
  if (statusCode === 429) return CloseCode.TooManyRequests
  return statusCode < 500 ? CloseCode.Forbidden : CloseCode.TryAgainLater
}

export function closeReasonFor (failure: Failure): string {
  return failure.statusCode === 403 && checkThrew(failure) ? CHECK_THREW : failure.code
}

/** A close code as another library's client is to get it. A faulty translation must not keep a socket open. */
export function closeCodeUnder (protocol: Protocol | undefined, code: number, log: FastifyBaseLogger): number {
  try {
    const translated = protocol?.closeCode?.(code) ?? code
    checkClose(translated, '')
    return translated
  } catch (error) {
    logThrown(log, error, 'the protocol\'s closeCode failed')
    return code
  }
}

/** A peer that is thrown out cannot buy time by reading slowly. */
const EXPULSIONS = new Set<number | undefined>([
  CloseCode.Unauthorized, CloseCode.Forbidden, CloseCode.TooManyRequests, CloseCode.TryAgainLater
])

/**
 * Closing sockets that get extra time, because their peers may still be reading. They have left the count of open
 * connections but still hold their messages, so each route's limits on connections apply to them once more.
 */
export class SlowClosers {
  readonly #counts = new Map<string, number>()
  readonly #verdicts = new WeakMap<LiveConnection, boolean>()

  /** Gives `undefined` for a close that earns no extra time. */
  termsFor (connection: LiveConnection, code: number | undefined): Parameters<Outbox['awaitAnswer']>[0] {
    if (EXPULSIONS.has(code)) return undefined
    const { inbox } = connection
    return { lastFrameAt: () => inbox.lastFrameAt, mayStay: (transport) => this.#mayStay(connection, transport) }
  }

  refuse (connection: LiveConnection): void {
    this.#verdicts.set(connection, false)
  }

  /** The first call takes a place, which is free again when the socket has closed. */
  #mayStay (connection: LiveConnection, transport: Duplex): boolean {
    if (!connection.core.gatekeeper.isCurrent(connection)) return false
    if (!this.#verdicts.has(connection)) this.#verdicts.set(connection, this.#takePlace(connection, transport))
    return this.#verdicts.get(connection)!
  }

  #takePlace ({ route: { url, limits }, identity: { issuer, user } }: LiveConnection, transport: Duplex): boolean {
    const caps = new Map([[url, limits.maxConnections]])
    if (user !== undefined) caps.set(JSON.stringify([url, issuer, user]), limits.maxConnectionsPerUser)
    for (const [key, cap] of caps) if ((this.#counts.get(key) ?? 0) >= cap) return false
    this.#add(caps.keys(), 1)
    transport.once('close', () => this.#add(caps.keys(), -1))
    return true
  }

  #add (keys: Iterable<string>, change: number): void {
    for (const key of keys) addToCount(this.#counts, key, change)
  }
}
