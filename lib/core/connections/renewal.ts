import { setImmediate as nextTurn } from 'node:timers/promises'
import { CloseCode } from '../../protocol/close-codes.js'
import { type Deadline, type Eventually, withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { type Failure, logFailure, toFailure } from '../../support/failure.js'
import { RateWindow } from '../../support/rates.js'
import type { Member } from '../groups/group-index.js'
import type { Credential, Grant } from '../identity/credential.js'
import { denialBehind, isOutage, toRefusal } from '../policy/denials.js'
import type { Rule, Verdict } from '../policy/rule.js'
import { closeCodeFor, closeReasonFor } from './closing.js'
import type { LiveConnection } from './connection.js'
import { previewRequest } from './handle.js'
import type { Guard } from './judge.js'

/** How often a renewal judges the guards that are new to it. A client that keeps joining must not keep it waiting. */
const GUARD_ROUNDS = 3

/** Each refresh that a client asks for costs a signature check, and perhaps a query. */
const REFRESH_WINDOW = 10_000
const REFRESHES_PER_WINDOW = 20
export const REFRESH_LIMIT = `${REFRESHES_PER_WINDOW} refreshes in ${REFRESH_WINDOW / 1000} s`

/** One call of `refresh` or `reauthorize`, among the others that overlap with it. */
interface Attempt {
  /** A later one has finished first, so this one no longer counts. */
  isOvertaken (): boolean
  /** A `reauthorize` that begins meanwhile makes it start over, since it may have read the old roles. */
  readonly yieldsToReauthorize: boolean
  onApplied (): void
}

const hasLostAccess = (failure: Failure): boolean => failure.statusCode === 403 || denialBehind(failure) !== undefined

/** Changes one connection's identity. Refreshes and reauthorizations may overlap, and finish in any order. */
export class Renewal {
  readonly #connection: LiveConnection
  readonly #refreshes = { begun: 0, applied: 0 }
  readonly #reauthorizations = { begun: 0, applied: 0 }
  readonly #askedFor = new RateWindow()

  constructor (connection: LiveConnection) {
    this.#connection = connection
  }

  /** Counts a refresh that the client has asked for. Past the limit, it closes the connection and gives `false`. */
  mayAskForRefresh (): boolean {
    if (this.#askedFor.countInWindow(Date.now(), REFRESH_WINDOW) <= REFRESHES_PER_WINDOW) return true
    this.#connection.exceed(REFRESH_LIMIT, CloseCode.TooManyRequests)
    return false
  }

  /** Resolves without a change if a later refresh has finished first. */
  async refresh (verify: () => Eventually<Credential>): Promise<void> {
    const connection = this.#connection
    const { monitor } = connection.core
    const refreshes = this.#refreshes
    const order = ++refreshes.begun
    const attempt: Attempt = {
      isOvertaken: () => order < refreshes.applied,
      yieldsToReauthorize: true,
      onApplied: () => { refreshes.applied = order }
    }
    try {
      connection.assertLive()
      await withDeadline(connection.limits.handshakeTimeout, async (deadline) => {
        await this.#renew(await verify(), attempt, deadline)
      })
    } catch (error) {
      const failure = toFailure(error, 'the refresh')
      logFailure(connection.log, failure, 'refresh refused')
      monitor.refreshed(connection.handle, failure)
      const isBinding = order > refreshes.applied || failure.code === 'FST_WS_AUTH_USER_CHANGED'
      if (isBinding && hasLostAccess(failure)) connection.kick(CloseCode.Forbidden, closeReasonFor(failure))
      throw failure
    }
    monitor.refreshed(connection.handle)
  }

  /** Never rejects: a connection that cannot be confirmed is closed. */
  async reauthorize (): Promise<void> {
    const connection = this.#connection
    const { credential } = connection
    const reauthorizations = this.#reauthorizations
    const order = ++reauthorizations.begun
    const attempt: Attempt = {
      // A refresh that is applied from now on was judged from now on, so it has done this job.
      isOvertaken: () => connection.credential !== credential || order < reauthorizations.applied,
      yieldsToReauthorize: false,
      onApplied: () => { reauthorizations.applied = order }
    }
    try {
      await withDeadline(connection.limits.handshakeTimeout, (deadline) => this.#renew(credential, attempt, deadline))
    } catch (error) {
      if (attempt.isOvertaken()) return
      // The work that a closed connection has left behind must not outlive a verdict that came too late.
      if (!connection.open) return connection.kick()
      const failure = toFailure(error, 'reauthorize')
      logFailure(connection.log, failure, 'reauthorize refused')
      connection.kick(hasLostAccess(failure) ? CloseCode.Forbidden : closeCodeFor(failure), closeReasonFor(failure))
    }
  }

  async #renew (credential: Credential, attempt: Attempt, deadline: Deadline): Promise<void> {
    const connection = this.#connection
    const { judgedRequest, route, core: { gatekeeper, registry } } = connection
    const rule: Rule = (context) => {
      const request = previewRequest(connection, { credential, identity: context.identity }, judgedRequest)
      return route.rule({ ...context, request })
    }
    while (!deadline.passed) {
      const begunBefore = this.#reauthorizations.begun
      const since = registry.reauthorizeLog
      const grant = await gatekeeper.admit(credential, judgedRequest, rule)
      this.#assertSameCaller(grant)
      const verdicts = await this.#judgeGuards(grant)

      connection.assertLive()
      if (deadline.passed || attempt.isOvertaken()) return
      const mustYield = attempt.yieldsToReauthorize && begunBefore !== this.#reauthorizations.begun
      if (!mustYield && !since.missed(connection, previewGroups(connection, grant))) {
        return this.#apply(grant, verdicts, attempt)
      }
      // So that the deadline can pass, should every try be overtaken.
      await nextTurn()
    }
  }

  /** The one step in which everything changes. */
  #apply (grant: Grant, verdicts: ReadonlyMap<Guard, Verdict>, attempt: Attempt): void {
    const connection = this.#connection
    const { rooms } = connection
    connection.core.gatekeeper.assertCurrent(grant)
    const guards = rooms.guards()
    for (const guard of guards) {
      if (!verdicts.has(guard) || verdicts.get(guard) !== undefined) rooms.remove(guard.resource)
    }
    attempt.onApplied()
    connection.replaceIdentity(grant, verdicts)
    for (const guard of guards) if (!verdicts.has(guard)) rooms.rejoin(guard)
    // Nothing else would tell the client, or bring the room back. Its next connection joins again.
    if (guards.some((guard) => isOutage(verdicts.get(guard)?.cause))) {
      connection.close(CloseCode.TryAgainLater, 'FST_WS_AUTH_CALLBACK_FAILED')
    }
  }

  #assertSameCaller ({ credential, identity }: Grant): void {
    const { user, issuer, scheme } = this.#connection.identity
    const isSame = identity.user === user && identity.issuer === issuer && identity.scheme === scheme
    // Two tokens that name no user may be anybody's.
    const isUnknown = user === undefined && credential !== this.#connection.credential
    if (!isSame || isUnknown) throw new errors.FST_WS_AUTH_USER_CHANGED()
  }

  async #judgeGuards (grant: Grant): Promise<Map<Guard, Verdict>> {
    const connection = this.#connection
    const { rooms, core: { gatekeeper, features } } = connection
    const verdicts = new Map<Guard, Verdict>()
    for (let round = 0; round < GUARD_ROUNDS; round++) {
      const ofRooms = new Set<Guard>(rooms.guards())
      const ofFeatures = features.flatMap((feature) => feature.guardsOf?.(connection) ?? [])
      const guards = [...ofRooms, ...ofFeatures].filter((guard) => !verdicts.has(guard))
      if (guards.length === 0) break
      const request = previewRequest(connection, grant, connection.request)
      await Promise.all(guards.map(async (guard) => {
        const denial = await gatekeeper.judge(guard.rule, grant, request, guard.resource)
        // A feature logs its own losses.
        if (denial !== undefined && ofRooms.has(guard)) rooms.logLoss(guard, toRefusal(denial))
        verdicts.set(guard, denial)
      }))
    }
    return verdicts
  }
}

/** The connection's groups as they would be under the grant. */
function previewGroups (connection: LiveConnection, { identity: { groups } }: Grant): Member {
  return { valuesOf: (key) => Object.hasOwn(groups, key) ? groups[key as string]! : connection.valuesOf(key) }
}
