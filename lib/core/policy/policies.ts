import type { WsAuthOptions } from '../../../types/options.js'
import type { PolicyRules } from '../../../types/policy.js'
import { andThen, isPending } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { isName, isRecord, unknownKey } from '../../support/expect.js'
import { handled } from '../../support/failure.js'
import { BUILT_IN_SCHEMES, isAnonymous } from '../identity/credential.js'
import { conditions, expectField, type Field } from './conditions.js'
import { allOf, anyOf, type Denial, type Rule } from './rule.js'

/** In the order in which they run: the cheap ones first, the app's own code last. */
const CONDITION_FIELDS = [
  'schemes', 'roles', 'scopes', 'claims', 'has', 'ip', 'maxAuthAge', 'allOf', 'anyOf', 'check'
] as const
const FIELDS: ReadonlyArray<keyof PolicyRules> = [...CONDITION_FIELDS, 'allowAnonymous', 'onDenied']

/** Names given to `authorize` may be built from input, so not all of them can be kept. */
const MAX_CACHED_NAMES = 10_000

/** Stops a `resolvePolicy` that answers each name with a new one. */
const MAX_DEPTH = 64

function invalid (message: string): never {
  throw new errors.FST_WS_AUTH_INVALID_POLICY(message)
}

function authenticated (policy: string): Rule {
  const denial: Denial = { policy, condition: 'authenticated', needs: 'token' }
  return ({ identity }) => isAnonymous(identity) ? denial : undefined
}

/** Compiles policies, and knows them by name. */
export class Policies {
  readonly #options: WsAuthOptions
  readonly #schemes: readonly string[]
  readonly #byName = new Map<string, Rule>([
    ['authenticated', authenticated('"authenticated"')],
    ['anonymous', () => undefined]
  ])

  constructor (options: WsAuthOptions) {
    this.#options = options
    this.#schemes = [...BUILT_IN_SCHEMES, ...Object.keys(options.schemes ?? {})]
    const names = Object.keys(options.policies ?? {})
    const builtIn = names.find((name) => this.#byName.has(name))
    if (builtIn !== undefined) invalid(`policy "${builtIn}" is built in; give yours another name`)
    for (const name of names) this.compile(name, 'in policies')
  }

  /** `label` completes "policy …" in messages about a policy with no name, as in `of GET /ops`. */
  compile (policy: unknown, label: string, parents: readonly unknown[] = []): Rule {
    const trail = [...parents, policy]
    if (parents.includes(policy) || parents.length > MAX_DEPTH) {
      const names = trail.filter(isName).join(' → ')
      invalid(`policy ${label} is part of a cycle (${names}); remove one of the references`)
    }
    if (isName(policy)) return this.#named(policy, label, trail)
    if (typeof policy === 'function') return this.#rules({ check: policy }, label, trail)
    if (isRecord(policy)) return this.#rules(policy, label, trail)
    if (Array.isArray(policy) && policy.length > 0) return allOf(this.#each(policy, label, trail))
    invalid(`policy ${label} must be a name, an object with conditions, a function, ` +
      'or an array with at least one of them')
  }

  #each (policies: readonly unknown[], label: string, trail: readonly unknown[]): Rule[] {
    return Array.from(policies, (policy) => this.compile(policy, label, trail))
  }

  #named (name: string, usedBy: string, trail: readonly unknown[]): Rule {
    const known = this.#byName.get(name)
    if (known !== undefined) return known

    const { policies, resolvePolicy } = this.#options
    const label = JSON.stringify(name)
    let policy: unknown = { roles: [name] }
    if (policies !== undefined && Object.hasOwn(policies, name)) policy = policies[name]
    else if (policies !== undefined || resolvePolicy !== undefined) {
      policy = resolvePolicy?.(name) ??
        invalid(`unknown policy ${label} (policy ${usedBy}); add it to "policies" or have "resolvePolicy" return it`)
      if (isPending(policy)) {
        handled(Promise.resolve(policy))
        invalid(`"resolvePolicy" returned a promise for ${label}; return the policy, and await in its "check"`)
      }
    }

    const rule = this.compile(policy, label, trail)
    if (this.#byName.size < MAX_CACHED_NAMES) this.#byName.set(name, rule)
    return rule
  }

  #rules (rules: Record<string, unknown>, policy: string, trail: readonly unknown[]): Rule {
    const unknown = unknownKey(rules, FIELDS)
    if (unknown !== undefined) {
      invalid(`policy ${policy} has the unknown field "${unknown}"; use one of: ${FIELDS.join(', ')}`)
    }
    // A field that is there but undefined is compiled, and fails: skipping it would widen access.
    const given = CONDITION_FIELDS.filter((name) => name in rules)
    if (given.length === 0) invalid(`policy ${policy} has no condition; add one, or use 'authenticated' or 'anonymous'`)

    const field = (name: string): Field => ({ policy, name, schemes: this.#schemes })
    const { allowAnonymous, onDenied } = rules as PolicyRules
    expectField(!('allowAnonymous' in rules) || typeof allowAnonymous === 'boolean', field('allowAnonymous'),
      'be true or false')
    expectField(!('onDenied' in rules) || typeof onDenied === 'function', field('onDenied'), 'be a function')

    const steps = given.flatMap((name) => {
      const value = rules[name]
      if (name !== 'allOf' && name !== 'anyOf') return conditions[name](value, field(name))
      expectField(Array.isArray(value) && value.length > 0, field(name), 'be an array with at least one policy')
      const parts = this.#each(value, policy, trail)
      return name === 'allOf' ? parts : [anyOf(parts, policy)]
    })
    // A policy that only combines others leaves it to them whether they need a token.
    const admitsAnonymous = allowAnonymous ?? given.every((name) => name === 'allOf' || name === 'anyOf')
    const rule = allOf(admitsAnonymous ? steps : [authenticated(policy), ...steps])
    if (onDenied === undefined) return rule
    return (context) =>
      andThen(rule(context), (denial) => denial && { ...denial, onDenied: denial.onDenied ?? onDenied })
  }
}
