// Whether a grant has been revoked. After that come the names under which logouts are stored, and the readers of
// revocations from the app and from a broker.
import type { Revocation } from '../../../types/broker.js'
import type { Identity } from '../../../types/identity.js'
import { expectArgument, expectOptionsOf, isName, isRecord, unknownKey } from '../../support/expect.js'
import { ExpiringMap } from '../../support/expiring-map.js'
import { toText } from '../../support/values.js'
import { type Grant, issuedAtOf } from './credential.js'

const KINDS: ReadonlyArray<Revocation['kind']> = ['user', 'jti', 'sid']

/** An `iat` further ahead, such as one in milliseconds, is no clock's drift and proves nothing. */
const MAX_CLOCK_LEAD = 24 * 60 * 60 * 1000

type TenantOf = (identity: Identity) => string | undefined

/** The revocations in force, whichever node made them. */
export class Revocations {
  // A later but shorter revocation must not replace an earlier one that is for good, so a name may have several.
  readonly #byName = new ExpiringMap<{ until: number, list: Revocation[] }>()
  readonly #tenantOf: TenantOf | undefined

  /** Without `tenantOf`, callers cannot be told apart, so a tenant's revocation holds for all. */
  constructor (tenantOf?: TenantOf) {
    this.#tenantOf = tenantOf
  }

  get size (): number {
    return this.#byName.size
  }

  /** Gives `false` if it adds nothing to what is known. */
  add (revocation: Revocation): boolean {
    const name = nameOf(revocation.kind, revocation.value, this.#tenantOf && revocation.tenant)
    const known = this.#byName.get(name)?.list ?? []
    if (known.some((other) => makesRedundant(other, revocation))) return false
    const now = Date.now()
    const list = known.filter((other) => endOf(other) > now && !makesRedundant(revocation, other)).concat(revocation)
    this.#byName.set(name, { until: list.reduce((end, item) => Math.max(end, endOf(item)), 0), list })
    return true
  }

  has (grant: Grant): boolean {
    if (this.#byName.size === 0) return false
    const tenant = this.#tenantOf?.(grant.identity)
    return this.#hasIn(undefined, grant) || (tenant !== undefined && this.#hasIn(tenant, grant))
  }

  reachesTenant ({ tenant }: Revocation, { identity }: Grant): boolean {
    return tenant === undefined || this.#tenantOf === undefined || tenant === this.#tenantOf(identity)
  }

  #hasIn (tenant: string | undefined, grant: Grant): boolean {
    return KINDS.some((kind) => this.#covers(kind, revocableValue(kind, grant), tenant, grant)) ||
      subjectNamesOf(grant).some((name) => this.#covers('user', name, tenant, grant))
  }

  #covers (kind: Revocation['kind'], value: string | undefined, tenant: string | undefined, grant: Grant): boolean {
    const list = value === undefined ? undefined : this.#byName.get(nameOf(kind, value, tenant))?.list
    return list?.some((revocation) => endOf(revocation) > Date.now() && covers(revocation, grant)) === true
  }

  * [Symbol.iterator] (): Iterator<Revocation> {
    for (const { list } of this.#byName.values()) yield * list.filter((revocation) => endOf(revocation) > Date.now())
  }
}

/** The value under which a revocation of this kind would name the grant. */
export function revocableValue (kind: Revocation['kind'], { credential, identity }: Grant): string | undefined {
  return kind === 'user' ? identity.user : toText(credential.payload[kind])
}

/** Whether a revocation that names the grant reaches its issuer. */
export function reachesIssuer ({ issuer }: Revocation, { identity }: Grant): boolean {
  return issuer === undefined || issuer === identity.issuer
}

/** Whether a revocation that names the grant covers its token. */
export function covers (revocation: Revocation, grant: Grant): boolean {
  const issuedAt = revocation.kind === 'user' ? issuedAtOf(grant.credential) : undefined
  const isNewer = issuedAt !== undefined && Math.floor(issuedAt / 1000) > Math.floor(revocation.at / 1000) &&
    issuedAt < Date.now() + MAX_CLOCK_LEAD
  return reachesIssuer(revocation, grant) && !isNewer
}

const endOf = ({ until }: Revocation): number => until ?? Infinity

function makesRedundant (wider: Revocation, other: Revocation): boolean {
  return wider.issuer === other.issuer && wider.tenant === other.tenant &&
    endOf(wider) >= endOf(other) && (wider.kind !== 'user' || wider.at >= other.at)
}

/** The length keeps a tenant's text apart from the value's. No kind starts with a digit. */
function nameOf (kind: Revocation['kind'], value: string, tenant: string | undefined): string {
  return tenant === undefined ? `${kind}:${value}` : `${tenant.length}:${tenant}${kind}:${value}`
}

// A logout names its user by `sub`, which need not be the identity's user. It is stored as a revocation of a user with
// a reserved name, and every node honours that, whether or not it takes logouts itself.
const SUBJECT_PREFIX = 'ws-auth.logout:'

/** No user may have such a name: to revoke them would sign somebody else out. */
export const isReservedName = (user: string): boolean => user.startsWith(SUBJECT_PREFIX)

/** The name that covers every token with this `sub`, or only those that have no `sid`. */
export const subjectName = (tokens: 'every' | 'sidless', sub: string): string => `${SUBJECT_PREFIX}${tokens}:${sub}`

/** The `sub` in a revocation that has such a name. */
export function subjectOf ({ kind, value, issuer }: Revocation): string | undefined {
  if (kind !== 'user' || issuer === undefined || !isReservedName(value)) return undefined
  return value.slice(value.indexOf(':', SUBJECT_PREFIX.length) + 1)
}

/** The `sub` by which a logout would name the grant. */
export function listedSubjectOf ({ credential }: Grant): string | undefined {
  return credential.listed ? toText(credential.payload.sub) : undefined
}

/** The names under which a logout would revoke the grant. */
export function subjectNamesOf (grant: Grant): string[] {
  const sub = listedSubjectOf(grant)
  if (sub === undefined) return []
  const hasSid = revocableValue('sid', grant) !== undefined
  return hasSid ? [subjectName('every', sub)] : [subjectName('every', sub), subjectName('sidless', sub)]
}

interface Terms {
  readonly tenant: string | undefined
  /** How long it lasts unless `until` is given. */
  readonly life?: number
}

/** Checks the arguments of `revoke()`. */
export function toRevocation (target: unknown, options: { until?: Date } = {}, { tenant, life }: Terms): Revocation {
  const usage = 'revoke() takes one of { user, issuer? }, { jti } and { sid }, each with a string or a number'
  const fields: Record<string, unknown> = isRecord(target) ? target : {}
  const kind = KINDS.find((name) => name in fields)
  expectArgument(kind !== undefined, usage)
  expectArgument(unknownKey(fields, kind === 'user' ? [kind, 'issuer'] : [kind]) === undefined, usage)
  const value = toText(fields[kind])
  const { issuer } = fields
  expectArgument(value !== undefined && (issuer === undefined || isName(issuer)), usage)
  expectArgument(kind !== 'user' || !isReservedName(value),
    `no user's name starts with "${SUBJECT_PREFIX}", which is reserved for logouts`)

  // A Date has no keys, and would pass for no options at all.
  expectOptionsOf('revoke', options instanceof Date ? undefined : options, ['until'])
  const { until } = options
  expectArgument(until === undefined || (until instanceof Date && !Number.isNaN(until.getTime())),
    '"until" must be a valid Date')
  const at = Date.now()
  const end = until?.getTime() ?? (life === undefined ? undefined : at + life)
  const named = { kind, value, ...(issuer !== undefined && { issuer }) }
  return withTenant({ ...named, at, ...(end !== undefined && { until: end }) }, tenant)
}

/** The same revocation for `tenant`. Anything but a name, such as a database's `null`, stands for every tenant. */
export function withTenant (revocation: Revocation, tenant: unknown): Revocation {
  if (isName(tenant)) return { ...revocation, tenant }
  const { tenant: dropped, ...everywhere } = revocation
  return everywhere
}

export function isRevocation (value: unknown): value is Revocation {
  return isRecord(value) && KINDS.includes(value.kind as Revocation['kind']) && isName(value.value) &&
    Number.isFinite(value.at) && (value.issuer === undefined || isName(value.issuer)) &&
    (value.until === undefined || Number.isFinite(value.until))
}
