import { setImmediate as nextTurn } from 'node:timers/promises'
import type { ReauthorizeLog } from '../groups/reauthorize-log.js'
import type { Credential, Grant } from '../identity/credential.js'
import { denialBehind, type Gatekeeper, toRefusal } from '../policy/gatekeeper.js'
import { isOutage } from '../policy/outage.js'
import type { Verdict } from '../policy/rule.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { type Deadline, type Eventually, withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { type Failure, logFailure, toFailure } from '../../support/failure.js'
import { closeCodeFor, closeReasonFor } from './close-code.js'
import type { Guard } from './memberships.js'
import type { Monitor } from './monitor.js'
import { previewGroups, previewRequest } from './preview.js'
import type { Rooms } from './rooms.js'
import type { Subject } from './subject.js'

/** How often a renewal judges the rooms and channels that are new to it. A client that keeps joining must not keep it waiting. */
const ROOM_ROUNDS = 3

/** What to do with a finished assessment, given what has happened since it began. */
type Standing = 'apply' | 'repeat' | 'discard'

const hasLostAccess = (failure: Failure): boolean => failure.statusCode === 403 || denialBehind(failure) !== undefined

interface RenewalServices {
  readonly gatekeeper: Gatekeeper
  readonly monitor: Monitor
  readonly registry: { readonly reauthorizeLog: ReauthorizeLog }
}

/** Changes one connection's identity. Refreshes and reauthorizations may overlap, and finish in any order. */
export class Renewal {
  readonly #connection: Subject
  readonly #rooms: Rooms
  readonly #services: RenewalServices
  readonly #refreshes = { begun: 0, applied: 0 }
  readonly #reauthorizations = { begun: 0, applied: 0 }

  constructor (connection: Subject, rooms: Rooms, services: RenewalServices) {
    this.#connection = connection
    this.#rooms = rooms
    this.#services = services
  }

  /** Resolves without a change if a later refresh has finished first. */
  async refresh (verify: () => Eventually<Credential>): Promise<void> {
    const connection = this.#connection
    const { limits } = connection.route
    const { monitor } = this.#services
    const refreshes = this.#refreshes
    const order = ++refreshes.begun
    try {
      connection.assertOpen()
      await withDeadline(limits.handshakeTimeout, async (deadline) => {
        await this.#renew(await verify(), deadline, () => { refreshes.applied = order }, (reauthorizationsAtStart) => {
          if (order < refreshes.applied) return 'discard'
          // It may have read roles that a reauthorize has been called to correct since.
          return reauthorizationsAtStart === this.#reauthorizations.begun ? 'apply' : 'repeat'
        })
      })
    } catch (error) {
      const failure = toFailure(error, 'the refresh')
      logFailure(connection.request.log, failure, 'refresh refused')
      monitor.refreshed(connection.handle, failure)
      const isBinding = order > refreshes.applied || failure.code === 'FST_WS_AUTH_USER_CHANGED'
      if (isBinding && hasLostAccess(failure)) connection.close(CloseCode.Forbidden, closeReasonFor(failure))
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
    // A refresh that is applied from now on was assessed from now on, so it has done this job.
    const isOvertaken = (): boolean => connection.credential !== credential || order < reauthorizations.applied
    try {
      await withDeadline(connection.route.limits.handshakeTimeout, (deadline) => {
        return this.#renew(credential, deadline, () => { reauthorizations.applied = order }, () => isOvertaken() ? 'discard' : 'apply')
      })
    } catch (error) {
      if (isOvertaken()) return
      // The calls that it may have left behind must not outlive a verdict that came too late.
      if (!connection.open) return connection.close(CloseCode.Forbidden, 'not confirmed')
      const failure = toFailure(error, 'reauthorize')
      logFailure(connection.request.log, failure, 'reauthorize refused')
      connection.close(hasLostAccess(failure) ? CloseCode.Forbidden : closeCodeFor(failure), closeReasonFor(failure))
    }
  }

  async #renew (credential: Credential, deadline: Deadline, onApplied: () => void, standing: (reauthorizationsAtStart: number) => Standing): Promise<void> {
    const connection = this.#connection
    const rooms = this.#rooms
    const { judgedRequest, route: { rule } } = connection
    const { gatekeeper, registry } = this.#services
    while (!deadline.passed) {
      const reauthorizationsAtStart = this.#reauthorizations.begun
      const { reauthorizeLog } = registry
      const grant = await gatekeeper.admit(credential, judgedRequest, (context) => {
        return rule({ ...context, request: previewRequest(gatekeeper, connection, { credential, identity: context.identity }, judgedRequest) })
      })
      this.#assertSameCaller(grant)
      const verdicts = await this.#judgeGuards(grant)

      // No await from here on: this is the one step in which everything changes.
      connection.assertOpen()
      const next = standing(reauthorizationsAtStart)
      if (deadline.passed || next === 'discard') return
      if (next === 'repeat' || reauthorizeLog.missed(connection, connection.route.hub, previewGroups(connection, grant))) {
        // So that the deadline can pass, should every try be overtaken.
        await nextTurn()
        continue
      }
      gatekeeper.assertCurrent(grant)
      const guards = rooms.guards()
      for (const guard of guards) if (!verdicts.has(guard) || verdicts.get(guard) !== undefined) rooms.remove(guard.resource)
      onApplied()
      const before = connection.identity
      connection.assume(grant)
      connection.channels?.renewed(verdicts, before)
      for (const guard of guards) if (!verdicts.has(guard)) rooms.rejoin(guard)
      // Nothing else would tell the client, or bring the room back. Its next connection joins again.
      if (guards.some((guard) => isOutage(verdicts.get(guard)?.cause))) connection.close(CloseCode.TryAgainLater, 'FST_WS_AUTH_CALLBACK_FAILED')
      return
    }
  }

  #assertSameCaller ({ credential, identity }: Grant): void {
    const { user, issuer, scheme } = this.#connection.identity
    // Two tokens that name no user may be anybody's.
    if (user === undefined && credential !== this.#connection.credential) throw new errors.FST_WS_AUTH_USER_CHANGED()
    if (identity.user !== user || identity.issuer !== issuer || identity.scheme !== scheme) throw new errors.FST_WS_AUTH_USER_CHANGED()
  }

  async #judgeGuards (grant: Grant): Promise<Map<Guard, Verdict>> {
    const connection = this.#connection
    const { gatekeeper } = this.#services
    const verdicts = new Map<Guard, Verdict>()
    for (let round = 0; round < ROOM_ROUNDS; round++) {
      const guards = [...this.#rooms.guards(), ...connection.channels?.guards() ?? []].filter((guard) => !verdicts.has(guard))
      if (guards.length === 0) break
      const request = previewRequest(gatekeeper, connection, grant, connection.request)
      await Promise.all(guards.map(async (guard) => {
        const denial = await gatekeeper.judge(guard.rule, grant, request, guard.resource)
        // A channel logs its own loss.
        if (denial !== undefined && typeof guard.resource === 'string') this.#rooms.log(toRefusal(denial), 'room lost', guard.resource)
        verdicts.set(guard, denial)
      }))
    }
    return verdicts
  }
}
