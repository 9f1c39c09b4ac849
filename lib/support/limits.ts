import type { Limits } from '../../types/options.js'
import { expectKeys, expectOption } from './expect.js'

/** Channels have a rate of their own where `maxBytesPerSecond` is not set. */
export interface AllLimits extends Readonly<Required<Omit<Limits, 'maxBytesPerSecond'>>> {
  readonly maxBytesPerSecond: number | undefined
}

export const DEFAULT_LIMITS: AllLimits = {
  maxPayload: 1024 * 1024,
  maxBufferedBytes: 4 * 1024 * 1024,
  maxMessagesPerSecond: 5_000,
  maxBytesPerSecond: undefined,
  maxConnectionsPerUser: 1_000,
  maxConnections: Infinity,
  maxWaitingSockets: 1_000,
  maxFirstMessageBytes: 16 * 1024,
  maxRooms: 1_000,
  handshakeTimeout: 10_000
}

/** What a `CallStore` keeps. A record outlasts the two minutes in which its call can be tried, and a slow last try. */
export const CALL_RECORDS = { lifetime: 150_000, maxPerHolder: 20_000, maxBytesPerHolder: 8 * 1024 * 1024 } as const

/** What `Retry-After` says, where trying again may help. */
export const RETRY_AFTER_SECONDS = 5

/** Timers and ws keep these in 32 bits, and would read a larger number as "at once" or "no limit". */
const INT32_LIMITS = ['maxPayload', 'handshakeTimeout']

const isPositive = (value: number): boolean => Number.isSafeInteger(value) && value > 0

export function expectInt32Limit (value: number, option: string): void {
  expectOption(isPositive(value) && value < 2 ** 31, option, 'be a positive integer below 2^31')
}

/** Checks limits with the names that `defaults` has, and gives those that are set. */
export function readLimitsLike (defaults: object, limits: object, option: string): Record<string, number> {
  expectKeys(limits, option, Object.keys(defaults))
  const given = Object.entries(limits).filter(([, value]) => value !== undefined)
  for (const [name, value] of given) {
    const path = `${option}.${name}`
    if (INT32_LIMITS.includes(name)) expectInt32Limit(value, path)
    else expectOption(isPositive(value) || value === Infinity, path, 'be a positive integer, or Infinity for no limit')
  }
  return Object.fromEntries(given)
}

export function readLimits (limits: Limits | undefined, option: string): Limits {
  return limits === undefined ? {} : readLimitsLike(DEFAULT_LIMITS, limits, option)
}

/** Keeps a count against a limit. A key whose count is back at 0 takes no room. */
export function addToCount<Key> (counts: Map<Key, number>, key: Key, change: number): void {
  const count = (counts.get(key) ?? 0) + change
  if (count === 0) counts.delete(key)
  else counts.set(key, count)
}
