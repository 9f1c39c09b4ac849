import { expectKeys, expectOption, isDuration, isName } from '../../support/expect.js'

type Options = typeof DEFAULTS

/** The options that every store shares, as `StoreOptions` describes them, and the intervals that follow. */
export interface Settings extends Options {
  /** Milliseconds between a node's pulses while it boots, catches up or recovers. */
  pulseInterval: number
  /** The same, at other times. */
  idleInterval: number
  /** Milliseconds that a read waits for an entry. If it never ended, a dead link would pass for a quiet one. */
  readBlock: number
}

const MIB = 1024 * 1024

const DEFAULTS = {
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

/** What a ticket costs beyond its record: its hash, twice, and the store's bookkeeping. */
export const TICKET_OVERHEAD = 256

/** Lapsed records go a few at a time, so that no call holds the store up. */
export const LAPSED_PER_CALL = 1000

/** Anything shorter is more likely seconds by mistake, and would keep the link flapping. */
const MIN_DURATION = 100

const isLongEnough = (value: unknown): boolean => isDuration(value) && Number.isInteger(value) && value >= MIN_DURATION

/**
 * `broker` is the function that was given the options, for messages.
 * `own` has the defaults of its further options, whose values it checks itself.
 */
export function readSettings<Own extends object> (
  options: Partial<Options>, broker: string, own?: Own
): Settings & Own {
  const defaults = { ...DEFAULTS, ...own as Own }
  const expect = (name: keyof Options, holds: boolean, mend: string): void => {
    expectOption(holds, `${broker}.${name}`, mend)
  }
  expectKeys(options, broker, Object.keys(defaults))
  // An unset environment variable must not put two apps under the default prefix.
  expect('prefix', !('prefix' in options) || isName(options.prefix), 'be a string that is not empty')
  const given = Object.entries(options).filter(([, value]) => value !== undefined)
  const settings: Options & Own = { ...defaults, ...Object.fromEntries(given) }

  const { grace, recoveryWindow } = settings
  const duration = `be a whole number of milliseconds, at least ${MIN_DURATION}`
  for (const name of ['timeout', 'answerTimeout', 'nodeTimeout'] as const) {
    expect(name, isLongEnough(settings[name]), duration)
  }
  expect('grace', grace === Infinity || isLongEnough(grace), `${duration}, or Infinity`)
  expect('recoveryWindow', recoveryWindow === 0 || isLongEnough(recoveryWindow), `${duration}, or 0`)
  for (const name of ['maxQueuedBytes', 'maxStreamEntries', 'maxStreamBytes', 'maxTicketBytes'] as const) {
    expect(name, Number.isSafeInteger(settings[name]) && settings[name] > 0, 'be a positive integer')
  }

  const shortest = Math.min(settings.timeout, settings.nodeTimeout, grace)
  return {
    ...settings,
    pulseInterval: Math.min(500, shortest / 4, (recoveryWindow || Infinity) / 4),
    // By default a pulse every 2 s and a read every 2.5 s, which is under one command a second.
    idleInterval: shortest * 0.4,
    readBlock: Math.ceil(shortest / 2)
  }
}
