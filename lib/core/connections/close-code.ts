import type { FastifyBaseLogger } from 'fastify'
import type { Protocol } from '../../../types/options.js'
import { checkThrew } from '../policy/gatekeeper.js'
import { CHECK_THREW, CloseCode } from '../../protocol/close-codes.js'
import { type Failure, logThrown } from '../../support/failure.js'
import { checkClose } from '../wire/closing.js'

export const EXPIRY_REASON = 'token expired'

/** The close code that stands for an HTTP refusal. */
export function closeCodeFor ({ statusCode }: Failure): number {
  if (statusCode === 401) return CloseCode.Unauthorized
  if (statusCode === 429) return CloseCode.TooManyRequests
  return statusCode < 500 ? CloseCode.Forbidden : CloseCode.TryAgainLater
}

export const closeReasonFor = (failure: Failure): string => failure.statusCode === 403 && checkThrew(failure) ? CHECK_THREW : failure.code

/** One of our close codes, as another library's client is to get it. A faulty translation must not keep a socket open. */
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
export function isExpulsion (code: number | undefined): boolean {
  return code === CloseCode.Unauthorized || code === CloseCode.Forbidden || code === CloseCode.TooManyRequests || code === CloseCode.TryAgainLater
}
