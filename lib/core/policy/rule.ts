import type { PolicyContext, PolicyRules } from '../../../types/policy.js'
import { andThen, type Eventually, isPending } from '../../support/async.js'
import { MAX_CAUSES, statusOf } from '../../support/failure.js'

export interface RuleContext extends PolicyContext {
  /** An anonymous caller, sent by another site's page. */
  readonly foreign: boolean
}

export interface Denial {
  readonly policy: string
  readonly condition: string
  /** What would have to change: the permissions, a token at all, a newer sign-in, or the page's origin. */
  readonly needs: 'permission' | 'token' | 'sign-in' | 'origin'
  readonly maxAuthAge?: number
  /** What a check threw. */
  readonly cause?: unknown
  readonly onDenied?: PolicyRules['onDenied']
}

/** `undefined` admits. */
export type Verdict = Denial | undefined

/** A compiled policy. It never throws, and stays synchronous unless a check is not. */
export type Rule = (context: RuleContext) => Eventually<Verdict>

/** In order, up to the first denial. */
export function allOf (rules: readonly Rule[]): Rule {
  return rules.reduceRight((rest, rule) => (context) => {
    const verdict = rule(context)
    return isPending(verdict) ? andThen(verdict, (denial) => denial ?? rest(context)) : verdict ?? rest(context)
  })
}

/** In order, up to the first pass. */
export function anyOf (rules: readonly Rule[], policy: string): Rule {
  const combine = (denials: readonly Denial[]): Denial => {
    // Where signing in could help, that is the answer to give.
    const telling = denials.find(({ needs }) => needs === 'token' || needs === 'sign-in') ?? denials[0]!
    const causes = denials.map(({ cause }) => cause).filter((cause) => cause !== undefined)
    return {
      policy,
      condition: `anyOf(${denials.map((denial) => `${denial.policy}: ${denial.condition}`).join('; ')})`,
      needs: telling.needs,
      maxAuthAge: telling.maxAuthAge,
      // A part that could not decide might have passed, so its outage is the answer.
      cause: causes.find(isOutage) ?? causes.find(mayBeOutage) ?? causes[0]
    }
  }
  const from = (denials: readonly Denial[], context: RuleContext): ReturnType<Rule> => {
    const rule = rules[denials.length]
    if (rule === undefined) return combine(denials)
    return andThen(rule(context), (denial) => denial && from([...denials, denial], context))
  }
  return (context) => from([], context)
}

// A check that throws always refuses. What it threw decides whether the caller should try again.

/** Node's codes for a service that cannot be reached. */
const UNREACHABLE = new Set<unknown>([
  'ECONNREFUSED', 'ECONNRESET', 'ECONNABORTED', 'EPIPE', 'ETIMEDOUT', 'ENOTFOUND',
  'EAI_AGAIN', 'EHOSTUNREACH', 'ENETUNREACH'
])

/** A check throws these when a record is missing. Telling the caller would show which records exist. */
const SLIPS = [TypeError, RangeError, ReferenceError, SyntaxError]

function isRefusal (thrown: unknown): boolean {
  const status = statusOf(thrown) ?? 500
  return status >= 400 && status <= 499
}

/** A throw with no status and no code may be the app's decision, or an outage. */
export function mayBeOutage (thrown: unknown): boolean {
  return thrown !== undefined && !isRefusal(thrown) && !SLIPS.some((slip) => thrown instanceof slip)
}

/** `thrown` must be readable. Database drivers and `fetch` wrap the network's error as a `cause`. */
export function isOutage (thrown: unknown): boolean {
  if (statusOf(thrown) === 503) return true
  let error = thrown as { code?: unknown, name?: unknown, cause?: unknown } | null | undefined
  for (let depth = 0; depth <= MAX_CAUSES && error && !isRefusal(error); depth++) {
    if (UNREACHABLE.has(error.code) || error.name === 'TimeoutError') return true
    error = error.cause as typeof error
  }
  return false
}
