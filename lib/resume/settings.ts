import type { ResumeOptions } from '../../types/resume.js'
import { expectKeys, expectOption, isDuration } from '../support/expect.js'

export interface ResumeSettings {
  readonly maxBytes: number
  /** How often a connection gets a new checkpoint. */
  readonly renewal: number
  /** How long a checkpoint is good for: the window, and the age that it may have had when the link dropped. */
  readonly reach: number
}

const MIN_WINDOW = 100
const MIN_BYTES = 1024
const LONGEST_RENEWAL = 15_000

export function readResume (option: true | ResumeOptions): ResumeSettings {
  const given = option === true ? {} : option
  expectKeys(given, 'resume', ['window', 'maxBytes'])
  const { window = 120_000, maxBytes = 64 * 1024 * 1024 } = given
  expectOption(isDuration(window) && window >= MIN_WINDOW, 'resume.window', `be a number of milliseconds, at least ${MIN_WINDOW}`)
  expectOption(Number.isSafeInteger(maxBytes) && maxBytes >= MIN_BYTES, 'resume.maxBytes', `be a whole number of bytes, at least ${MIN_BYTES}`)
  const renewal = Math.min(LONGEST_RENEWAL, window / 4)
  return { maxBytes, renewal, reach: window + renewal }
}
