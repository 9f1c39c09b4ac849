// policies.ts compiles each policy to a rule (rule.ts), from the conditions in conditions.ts. The gatekeeper runs the
// rules, and checks expiry and revocation around them. denials.ts turns a no into an error.
import type { FastifyRequest } from 'fastify'
import type { Identity } from '../../../types/identity.js'
import { andThen, type Eventually, withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { type Credential, FOREIGN_ANONYMOUS, type Grant, isAnonymous, setGrant } from '../identity/credential.js'
import type { Identifier } from '../identity/identifier.js'
import { Revocations } from '../identity/revocations.js'
import { isPermitted, toRefusal } from './denials.js'
import type { Policies } from './policies.js'
import type { Rule, Verdict } from './rule.js'

export class Gatekeeper {
  readonly policies: Policies
  readonly revocations: Revocations
  /** Whether this node knows every revocation. The broker's link takes over once it is up. */
  broker: { readonly trusted: boolean } = { trusted: false }
  readonly #identifier: Identifier
  readonly #isolate: string | undefined

  constructor (identifier: Identifier, policies: Policies, isolate: string | undefined) {
    this.#identifier = identifier
    this.policies = policies
    this.#isolate = isolate
    this.revocations = new Revocations(isolate === undefined ? undefined : (identity) => this.tenantOf(identity))
  }

  /**
   * The one way from a credential to a decision, shared by the handshake, refreshes and `reauthorize`.
   * Time may pass, so callers run `assertCurrent` again in the step that acts on the grant.
   */
  admit (credential: Credential, request: FastifyRequest, rule: Rule): Eventually<Grant> {
    return andThen(this.#identifier.identify(credential, request), (identity) => {
      const grant = { credential, identity }
      if (this.#isolate !== undefined && !isAnonymous(credential)) assertOneTenant(grant, this.#isolate)
      this.assertCurrent(grant)
      return andThen(this.judge(rule, grant, request), (denial) => {
        if (denial !== undefined) throw Object.assign(toRefusal(denial), { user: identity.user })
        return grant
      })
    })
  }

  judge (rule: Rule, grant: Grant, request: FastifyRequest, resource?: unknown): Eventually<Verdict> {
    return rule({ identity: grant.identity, request, resource, foreign: grant.credential === FOREIGN_ANONYMOUS })
  }

  /** Whether the grant has neither expired nor been revoked. */
  isCurrent (grant: Grant): boolean {
    return Date.now() < (grant.credential.expiresAt ?? Infinity) && !this.revocations.has(grant)
  }

  assertCurrent (grant: Grant): void {
    if (isAnonymous(grant.credential)) return
    if (Date.now() >= (grant.credential.expiresAt ?? Infinity)) throw new errors.FST_WS_AUTH_TOKEN_EXPIRED()
    if (this.revocations.has(grant)) throw new errors.FST_WS_AUTH_TOKEN_REVOKED()
    if (!this.broker.trusted) throw new errors.FST_WS_AUTH_BROKER_UNAVAILABLE('revocations cannot be checked')
  }

  /** Makes the grant the request's own. */
  attach (grant: Grant, request: FastifyRequest): void {
    setGrant(request, grant)
    request.identity = grant.identity
    if (!isAnonymous(grant.credential)) Reflect.set(request, this.#identifier.userProperty, grant.credential.user)
  }

  /** `undefined` without `isolate`, and for an anonymous caller. */
  tenantOf (identity: Identity): string | undefined {
    return this.#isolate === undefined ? undefined : identity.groups[this.#isolate]?.[0]
  }

  /** Whether a grant that no refresh can replace passes the policy in time, and is still current afterwards. */
  async authorize (
    request: FastifyRequest, policy: unknown, resource: unknown, timeout: number, findGrant: () => Eventually<Grant>
  ): Promise<boolean> {
    const rule = this.policies.compile(policy, 'given to authorize()')
    return await isPermitted(request, withDeadline(timeout, async () => {
      const grant = await findGrant()
      const denial = await this.judge(rule, grant, request, resource)
      if (denial !== undefined) throw toRefusal(denial)
      this.assertCurrent(grant)
    }))
  }
}

function assertOneTenant ({ identity }: Grant, key: string): void {
  const { length } = identity.groups[key]!
  if (length === 0) throw new errors.FST_WS_AUTH_CLAIM_MISSING(JSON.stringify(key))
  if (length === 1) return
  throw new errors.FST_WS_AUTH_TOKEN_INVALID(`it has ${length} values for "${key}", and "isolate" needs exactly one`)
}
