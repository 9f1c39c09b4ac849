import type { Target } from '../../../types/connections.js'
import type { Identity } from '../../../types/identity.js'
import { ANY } from '../../../types/tenants.js'
import { expectArgument, expectOption, isRecord } from '../../support/expect.js'
import { toText, toTexts } from '../../support/values.js'
import type { Clauses, Selector } from './selector.js'

/** The keys that a target may have beside those of `claims`. */
const BUILT_IN_KEYS: readonly string[] = ['room', 'route', 'connection', 'issuer']

/** Whether a name is not free to be a group key of the app's. */
export const isBuiltInKey = (key: string): boolean => BUILT_IN_KEYS.includes(key) || key in Object.prototype

/** Turns the app's targets into clauses. Under `isolate`, this is what keeps them from mixing tenants. */
export class Targeting {
  /** The group key that names the tenant. */
  readonly isolate: string | undefined
  /** The tenant that nothing can leave; set by `within`. */
  readonly tenant: string | undefined
  readonly #keys: ReadonlySet<string>

  /** `example` shows how the caller's options declare a key. */
  static of (groupKeys: readonly string[], options: { readonly isolate?: string }, example: string): Targeting {
    const { isolate } = options
    // An unset environment variable must not turn isolation off.
    expectOption(!('isolate' in options) || groupKeys.includes(isolate!), 'isolate',
      `name one of the group keys (${groupKeys.join(', ')}); declare it first, as in ${example}`)
    return new Targeting(new Set([...groupKeys, ...BUILT_IN_KEYS]), isolate, undefined)
  }

  private constructor (keys: ReadonlySet<string>, isolate: string | undefined, tenant: string | undefined) {
    this.#keys = keys
    this.isolate = isolate
    this.tenant = tenant
  }

  within (source: unknown): Targeting {
    const { isolate } = this
    expectArgument(isolate !== undefined, 'within() needs the option "isolate", as in isolate: \'tenant\'')
    const values = isRecord(source) ? (source.identity as Partial<Identity> | null)?.groups?.[isolate] : source
    const tenant = toText(Array.isArray(values) && values.length === 1 ? values[0] : values)
    expectArgument(tenant !== undefined, `within() found no single value for "${isolate}"; ` +
      'give it one, or a request or a connection that a policy has authenticated')
    return new Targeting(this.#keys, isolate, tenant)
  }

  to (target: Target): Selector['to'] {
    const clauses = this.#read(target)
    if (this.tenant !== undefined) return this.#confine(clauses)
    if (this.isolate !== undefined && !(this.isolate in Object(target))) {
      expectArgument(false, 'which tenant? With "isolate", use within(request), ' +
        `or give the target "${this.isolate}": a value, or ANY for every tenant`)
    }
    return clauses
  }

  all (): Selector['to'] {
    return this.tenant === undefined ? 'all' : this.#confine('all')
  }

  /** For a target that only narrows an audience, and so need not name a tenant. */
  narrowing (target: Target): Selector['to'] {
    return this.#read(target)
  }

  /** For what addresses connections by a name, with no target. */
  expectTenant (what: string): void {
    if (this.isolate === undefined || this.tenant !== undefined) return
    expectArgument(false, `which tenant? With "isolate", write within(request).${what}`)
  }

  #confine (clauses: Selector['to']): Clauses {
    const own = [this.isolate!, [this.tenant!]] as const
    // An empty target matches nobody, and must not come to mean the whole tenant.
    return clauses === 'all' ? [own] : clauses.length === 0 ? clauses : [...clauses, own]
  }

  #read (target: Target): Selector['to'] {
    if (target === undefined || target === null) return []
    expectArgument(isRecord(target), 'a target must be an object, such as { role: \'admin\' }')
    const clauses: Array<Clauses[number]> = []
    let isAnyTenant = false
    for (const key of this.#keysOf(target)) {
      if (!this.#keys.has(key)) {
        expectArgument(false, `unknown target key ${JSON.stringify(key)}; ` +
          `declare it in "claims" (in "keys" for an emitter) or use one of: ${[...this.#keys].join(', ')}`)
      }
      const value = target[key]
      const hasAny = value === ANY || (Array.isArray(value) && value.includes(ANY))
      if (!hasAny) clauses.push([key, toTexts(value)])
      else if (value === ANY && key === this.isolate) isAnyTenant = true
      else expectArgument(false, 'ANY must stand alone, as the value of the key that "isolate" names')
    }
    return isAnyTenant && clauses.length === 0 ? 'all' : clauses
  }

  /** Inherited keys and the getters of a class count too: leaving one out would widen the audience. */
  #keysOf (target: Target): string[] {
    const keys: string[] = []
    for (const key in target) keys.push(key)
    for (const key of this.#keys) if (key in target && !keys.includes(key)) keys.push(key)
    return keys
  }
}
