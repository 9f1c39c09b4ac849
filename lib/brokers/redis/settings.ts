import type { RedisBrokerOptions } from '../../../types/redis.js'
import { expectKeys, expectOption, isDuration, isName } from '../../support/expect.js'

export interface Settings extends Required<RedisBrokerOptions> {
  /** Milliseconds between a node's signs of life while it boots, catches up or recovers. */
  pulseInterval: number
  /** The same, at other times. */
  idleInterval: number
  /** Milliseconds that a read waits for an entry. It must end now and then, or a dead link would pass for a quiet one. */
  readBlock: number
}

const MIB = 1024 * 1024

const DEFAULTS: Required<RedisBrokerOptions> = {
  prefix: 'default',
  timeout: 5_000,
  answerTimeout: 15_000,
  nodeTimeout: 5_000,
  grace: 15_000,
  recoveryWindow: 2_000,
  maxQueuedBytes: 32 * MIB,
  maxStreamEntries: 100_000,
  maxStreamBytes: 64 * MIB,
  maxTicketBytes: 64 * MIB
}

/** Anything shorter is more likely seconds by mistake, and would keep the link flapping. */
const MIN_DURATION = 100

export function readSettings (options: RedisBrokerOptions): Settings {
  expectKeys(options, 'redisBroker', Object.keys(DEFAULTS))
  // An unset environment variable must not put two apps under the default prefix.
  expectOption(!('prefix' in options) || isName(options.prefix), 'redisBroker.prefix', 'be a string that is not empty')
  const given = Object.entries(options).filter(([, value]) => value !== undefined)
  const settings = { ...DEFAULTS, ...Object.fromEntries(given) }

  const isLongEnough = (value: unknown): boolean => isDuration(value) && Number.isInteger(value) && value >= MIN_DURATION
  const duration = `be a whole number of milliseconds, at least ${MIN_DURATION}`
  for (const name of ['timeout', 'answerTimeout', 'nodeTimeout'] as const) {
    expectOption(isLongEnough(settings[name]), `redisBroker.${name}`, duration)
  }
  expectOption(settings.grace === Infinity || isLongEnough(settings.grace), 'redisBroker.grace', `${duration}, or Infinity`)
  expectOption(settings.recoveryWindow === 0 || isLongEnough(settings.recoveryWindow), 'redisBroker.recoveryWindow', `${duration}, or 0`)
  for (const name of ['maxQueuedBytes', 'maxStreamEntries', 'maxStreamBytes', 'maxTicketBytes'] as const) {
    expectOption(Number.isSafeInteger(settings[name]) && settings[name] > 0, `redisBroker.${name}`, 'be a positive integer')
  }

  const shortest = Math.min(settings.timeout, settings.nodeTimeout, settings.grace)
  return {
    ...settings,
    pulseInterval: Math.min(500, shortest / 4, (settings.recoveryWindow || Infinity) / 4),
    // By default a pulse every 2 s and a read every 2.5 s, which is under one command a second.
    idleInterval: shortest * 0.4,
    readBlock: Math.ceil(shortest / 2)
  }
}
