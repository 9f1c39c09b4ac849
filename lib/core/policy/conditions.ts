import { BlockList, isIP } from 'node:net'
import type { Identity } from '../../../types/identity.js'
import type { PolicyCheck } from '../../../types/policy.js'
import { errors } from '../../support/errors.js'
import { isListOf, isName, isRecord } from '../../support/expect.js'
import { toReadable } from '../../support/failure.js'
import { toText, toTexts } from '../../support/values.js'
import { isPresent, readClaim } from '../identity/identifier.js'
import type { Denial, Rule, RuleContext, Verdict } from './rule.js'

/** The field that is being compiled. */
export interface Field {
  readonly policy: string
  readonly name: string
  readonly schemes: readonly string[]
}

/** A provider's clock may run this far ahead. Beyond it, an `auth_time` in the future proves nothing. */
const AUTH_TIME_SKEW = 60_000

export function expectField (holds: unknown, { policy, name }: Field, mend: string): asserts holds {
  if (!holds) throw new errors.FST_WS_AUTH_INVALID_POLICY(`"${name}" in policy ${policy} must ${mend}`)
}

function texts (value: unknown, field: Field): readonly string[] {
  const isScalar = (item: unknown): item is unknown => toText(item) !== undefined
  expectField(isListOf(value, isScalar) && value.length > 0, field,
    'be an array with at least one value, and none that is empty')
  return toTexts(value)
}

function denialOf ({ policy, name }: Field, detail?: string): Denial {
  return { policy, condition: detail === undefined ? name : `${name}.${detail}`, needs: 'permission' }
}

/** A group key wins over a raw claim of the same name. */
function claimOf ({ groups, claims, issuer }: Identity, key: string): unknown {
  // Otherwise one issuer could pass for another with a claim named "issuer".
  if (key === 'issuer') return issuer
  return Object.hasOwn(groups, key) ? groups[key] : readClaim(claims, key)
}

/** For conditions that may judge by the request. Another site's page sends that from its visitor's network. */
function judgingRequest (field: Field, passes: (context: RuleContext) => unknown): Rule {
  const denial = denialOf(field)
  const toVerdict = (result: unknown): Verdict => result === true ? undefined : denial
  const threw = (cause: unknown): Verdict =>
    ({ ...denial, cause: toReadable(cause) ?? new Error('The check threw nothing') })
  return (context) => {
    if (context.foreign) return { ...denial, needs: 'origin' }
    try {
      const result = passes(context)
      return typeof result === 'object' ? Promise.resolve(result).then(toVerdict, threw) : toVerdict(result)
    } catch (error) {
      return threw(error)
    }
  }
}

function requiring (denial: Denial, passes: (identity: Identity) => boolean): Rule {
  return ({ identity }) => passes(identity) ? undefined : denial
}

const RANGE = /^([^/%]+)(?:\/(\d{1,3}))?$/

const familyOf = (address: string): 'ipv4' | 'ipv6' => isIP(address) === 4 ? 'ipv4' : 'ipv6'

/** Gives a test for addresses, or `undefined` if an entry is no address or CIDR range. */
function compileAddressList (entries: readonly string[]): ((address?: string) => boolean) | undefined {
  const list = new BlockList()
  for (const entry of entries) {
    const [, address = '', prefix] = RANGE.exec(entry) ?? []
    const width = isIP(address) === 4 ? 32 : 128
    const bits = prefix === undefined ? width : Number(prefix)
    if (isIP(address) === 0 || bits > width) return undefined
    list.addSubnet(address, bits, familyOf(address))
  }
  return (address) => address !== undefined && isIP(address) !== 0 && list.check(address, familyOf(address))
}

/** Each field that is a condition of its own, with how to compile it. */
export const conditions = {
  schemes (value, field) {
    const names = texts(value, field)
    expectField(names.every((name) => field.schemes.includes(name)), field,
      `name only these schemes: ${field.schemes.join(', ')}`)
    return [requiring(denialOf(field), ({ scheme }) => names.includes(scheme))]
  },

  roles (value, field) {
    const allowed = new Set(texts(value, field))
    return [requiring(denialOf(field), ({ roles }) => roles.some((role) => allowed.has(role)))]
  },

  scopes (value, field) {
    const needed = texts(value, field)
    expectField(needed.every((scope) => !scope.includes(' ')), field, 'list each scope by itself, with no spaces')
    return needed.map((scope) => requiring(denialOf(field, scope), ({ scopes }) => scopes.includes(scope)))
  },

  claims (value, field) {
    expectField(isRecord(value) && Object.keys(value).length > 0, field, 'be an object with at least one claim')
    return Object.entries(value).map(([key, values]) => {
      const allowed = new Set(texts(Array.isArray(values) ? values : [values], { ...field, name: `claims.${key}` }))
      const passes = (identity: Identity): boolean => toTexts(claimOf(identity, key)).some((text) => allowed.has(text))
      return requiring(denialOf(field, key), passes)
    })
  },

  has (value, field) {
    const keys = texts(value, field)
    return keys.map((key) => requiring(denialOf(field, key), (identity) => isPresent(claimOf(identity, key))))
  },

  ip (value, field) {
    const includes = isListOf(value, isName) && value.length > 0 ? compileAddressList(value) : undefined
    expectField(includes, field, 'be an array of addresses or CIDR ranges, such as [\'10.0.0.0/8\', \'::1\']')
    return [judgingRequest(field, ({ request }) => includes(request.ip))]
  },

  maxAuthAge (maxAuthAge, field) {
    expectField(typeof maxAuthAge === 'number' && Number.isFinite(maxAuthAge) && maxAuthAge > 0, field,
      'be a positive number of milliseconds')
    return [requiring({ ...denialOf(field), needs: 'sign-in', maxAuthAge }, ({ claims }) => {
      const age = typeof claims.auth_time === 'number' ? Date.now() - claims.auth_time * 1000 : Infinity
      return age <= maxAuthAge && age >= -AUTH_TIME_SKEW
    })]
  },

  check (check, field) {
    expectField(typeof check === 'function', field, 'be a function')
    const passes = check as PolicyCheck
    return [judgingRequest(field, ({ identity, request, resource }) => passes({ identity, request, resource }))]
  }
} satisfies Record<string, (value: unknown, field: Field) => Rule[]>
