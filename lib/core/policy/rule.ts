import type { PolicyContext, PolicyRules } from '../../../types/policy.js'
import { andThen, type Eventually, isPending } from '../../support/async.js'
import { isOutage, mayBeOutage } from './denials.js'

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
