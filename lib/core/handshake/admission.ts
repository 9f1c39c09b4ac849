import type { FastifyRequest } from 'fastify'
import type { Credential, Grant } from '../identity/credential.js'
import { andThen, type Eventually, isPending, withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { assertCapacity } from './capacity.js'
import type { GuardedRoute } from './routes/guarded-route.js'
import type { HandshakeServices } from './services.js'

/** Whether one request may have its route, and whether that still holds. It answers nobody and knows no socket. */
export class Admission {
  /** What the policy sees. */
  request: FastifyRequest
  readonly #route: GuardedRoute
  readonly #services: HandshakeServices
  readonly #isUpgrade: boolean
  #reauthorizationsAtStart = 0

  constructor (request: FastifyRequest, route: GuardedRoute, services: HandshakeServices, isUpgrade: boolean) {
    this.request = request
    this.#route = route
    this.#services = services
    this.#isUpgrade = isUpgrade
  }

  /** `reauthorize` has been called since the last decision began. */
  get mayBeStale (): boolean {
    return this.#reauthorizationsAtStart !== this.#services.registry.reauthorizations
  }

  /** Most decisions wait for nothing, and take no promise and no timer. */
  decide (findCredential: () => Eventually<Credential>, admit: (grant: Grant) => void, refuse: (error: unknown) => void): void {
    let decision: Eventually<Grant>
    try {
      decision = andThen(findCredential(), (credential) => this.#judge(credential))
    } catch (error) {
      return refuse(error)
    }
    if (!isPending(decision)) return admit(decision)
    withDeadline(this.#route.limits.handshakeTimeout, () => decision, this.#isUpgrade ? this.#services.pending : undefined).then(admit, refuse)
  }

  /** Throws if the grant has lapsed, or if the node can take no such connection now. */
  assertHolds (grant: Grant): void {
    const { drain, gatekeeper, lifecycle, registry } = this.#services
    gatekeeper.assertCurrent(grant)
    if (!this.#isUpgrade) return
    if (lifecycle.closing || drain.hasBegun) throw new errors.FST_WS_AUTH_SHUTTING_DOWN()
    assertCapacity(registry, this.#route, grant)
  }

  #judge (credential: Credential): Eventually<Grant> {
    const { registry, gatekeeper } = this.#services
    this.#reauthorizationsAtStart = registry.reauthorizations
    return andThen(gatekeeper.admit(credential, this.request, this.#route.rule), (grant) => {
      this.assertHolds(grant)
      return grant
    })
  }
}
