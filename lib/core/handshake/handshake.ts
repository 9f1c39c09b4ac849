import type { IncomingMessage } from 'node:http'
import type { FastifyReply, FastifyRequest, HookHandlerDoneFunction } from 'fastify'
import { SUBPROTOCOL } from '../../protocol/messages.js'
import { andThen, type Eventually, isPending, withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { type Failure, logFailure, logThrown, toFailure } from '../../support/failure.js'
import { closeCodeFor } from '../connections/closing.js'
import { isRawRoute, LiveConnection } from '../connections/connection.js'
import { ControlSession } from '../connections/control-session.js'
import { asBeforeValidation } from '../connections/handle.js'
import type { ReauthorizeLog } from '../groups/selector.js'
import { type Credential, type Grant, grantOf, isAnonymous } from '../identity/credential.js'
import type { EarlyUpgrade } from '../plug-points.js'
import { type GuardedSocket, setProtocol } from '../wire/guarded-socket.js'
import { offeredProtocols } from './carriers.js'
import { forgetQuerySecrets } from './query-secrets.js'
import { explain, hangUp, refuseByClose, refuseByReply } from './refusal.js'
import type { GuardedRoute } from './route-options.js'

const kHandshake = Symbol('fastify-ws-auth.handshake')

type RawRequest = IncomingMessage & { [kHandshake]?: Handshake | LiveConnection }

/** How often an upgrade is judged again because `reauthorize` was called meanwhile, before it opens and is then. */
const MAX_REPEATS = 3

/** The request's way through the plugin, until a connection takes over. */
export function handshakeOf (raw: RawRequest): Handshake | undefined {
  const stage = raw[kHandshake]
  return stage instanceof Handshake ? stage : undefined
}

/** The connection that took over. */
export function connectionOf (raw: RawRequest): LiveConnection | undefined {
  const stage = raw[kHandshake]
  return stage instanceof Handshake ? undefined : stage
}

/** One request to a guarded route, from `preValidation` to its handler or its refusal. */
export class Handshake {
  readonly isUpgrade: boolean
  readonly speaksV1: boolean
  /** The application's subprotocol, under ws-auth.v1. */
  protocol = ''
  /** The id that a feature has promised the client. */
  connectionId: string | undefined
  /** The largest message that ws is to take from the socket. */
  maxPayload: number
  early: EarlyUpgrade | undefined
  readonly #request: FastifyRequest
  readonly #reply: FastifyReply
  readonly #route: GuardedRoute
  /** What the policy sees. */
  #judgedRequest: FastifyRequest
  /** For an upgrade: where the calls of `reauthorize` stood when the last decision began. */
  #since: ReauthorizeLog | undefined
  #repeats = 0
  #stage: 'judging' | 'admitted' | 'refused' = 'judging'
  /**
   * Plain HTTP on a route that takes only sockets. The app's later hooks may answer it, but they count on an identity,
   * so they run only for a caller whom the policy admits. Every other way ends in 426, and none reaches the handler.
   */
  #lacksUpgrade = false

  constructor (reply: FastifyReply, route: GuardedRoute) {
    const { request } = reply
    this.#request = this.#judgedRequest = request
    this.#reply = reply
    this.#route = route
    this.maxPayload = route.limits.maxPayload
    this.isUpgrade = request.ws && route.takesSockets
    this.speaksV1 = this.isUpgrade && isRawRoute(route) && offeredProtocols(request.raw).includes(SUBPROTOCOL)
    ;(request.raw as RawRequest)[kHandshake] = this
  }

  get grant (): Grant | undefined {
    return grantOf(this.#request)
  }

  /** Calls `done` with no error only for a caller whom the route's policy admits. */
  begin (done: HookHandlerDoneFunction): void {
    const { http, namespace, core: { shutdown, features } } = this.#route
    const lacksUpgrade = !this.#request.ws && http === 'upgrade-required'
    if ((lacksUpgrade || this.isUpgrade) && shutdown.refusesUpgrades) {
      return this.refuse(new errors.FST_WS_AUTH_SHUTTING_DOWN(), done)
    }
    this.#lacksUpgrade = lacksUpgrade
    // A feature's own hook may use up something that the upgrade needs.
    if (lacksUpgrade && namespace !== undefined) return this.refuse(undefined, done)

    const decide = (): void => this.#decide(undefined, done, () => {
      if (this.isUpgrade) this.#judgedRequest = asBeforeValidation(this.#request)
      forgetQuerySecrets(this.#request)
      this.early?.admitted()
      this.#stage = 'admitted'
      done()
    })
    const waits = []
    for (const feature of features) if (this.isUpgrade && feature.beforeHandshake) waits.push(feature.beforeHandshake())
    if (waits.length === 0) decide()
    else Promise.all(waits).then(decide)
  }

  /** A grant alone proves less: `authorize` leaves one on a request that no route's policy has judged. */
  hasAdmittedTo (route: GuardedRoute): boolean {
    return this.#stage === 'admitted' && this.#route === route
  }

  /** The last check, in the same step as `run`: the hooks and wrappers since `begin` may have taken any time. */
  enter (run: () => unknown): unknown {
    const reply = this.#reply
    const grant = grantOf(this.#request)!
    const answer = (failure?: Error): void => { reply.send(failure) }
    if (this.#since?.hasGrown && this.#repeats++ < MAX_REPEATS) {
      const entered = new Promise((resolve) => {
        this.#decide(grant.credential, answer, () => resolve(this.enter(run) ?? reply))
      })
      return Promise.race([entered, reply])
    }
    const failure = this.#lacksUpgrade ? new errors.FST_WS_AUTH_UPGRADE_REQUIRED() : this.#lapseOf(grant)
    if (failure === undefined) return run()
    this.refuse(failure, answer)
    return Promise.resolve(reply)
  }

  /** Takes over the socket, just before the route's handler gets it. Gives whether the app may see it. */
  adopt (socket: GuardedSocket): boolean {
    const request = this.#request
    const { core } = this.#route
    const grant = grantOf(request)!
    if (this.#stage !== 'admitted') {
      socket.terminate()
      return false
    }

    // Nothing can have changed since `enter`, unless the app gave ws a verifyClient that waits.
    const late = this.#lapseOf(grant)
    const connection = new LiveConnection(core, socket, request, this.#route, grant, this.connectionId)
    ;(request.raw as RawRequest)[kHandshake] = connection
    // The response never finishes now, and a list of listeners costs each connection memory.
    this.#reply.raw.off('finish', hangUp)
    request.wsConnection = connection.handle
    connection.judgedRequest = this.#judgedRequest
    if (late === undefined && this.speaksV1) {
      if (this.protocol !== '') setProtocol(socket, this.protocol)
      connection.session = new ControlSession(connection, this.protocol)
    }
    core.monitor.connected(connection.handle, request)
    if (late !== undefined) connection.close(closeCodeFor(late), late.code)
    else if (this.#since!.hasGrown) connection.renewal.reauthorize()
    return late === undefined
  }

  refuse (error: unknown, done: HookHandlerDoneFunction): void {
    const request = this.#request
    const reply = this.#reply
    const cause = this.#lacksUpgrade ? new errors.FST_WS_AUTH_UPGRADE_REQUIRED() : error
    const failure = this.early?.explainFailure(cause) ?? toFailure(cause, 'the handshake')
    this.#stage = 'refused'
    explain(failure, request)
    logFailure(request.log, failure, 'refused')
    this.#route.core.monitor.refused(request, failure)
    this.early?.refuse(failure)
    if (reply.sent) return
    this.maxPayload = 1
    // A proxy takes a 101 for success. Only a status makes it try another node.
    if (this.speaksV1 && failure.code !== 'FST_WS_AUTH_SHUTTING_DOWN') refuseByClose(reply, failure)
    else refuseByReply(reply, failure, done, this.#route)
  }

  /** The app's handleProtocols or verifyClient threw while ws had the socket, so no reply can be sent. */
  abandon (error: unknown): void {
    const { socket } = this.#reply.raw
    if (socket?.destroyed) return
    logThrown(this.#request.log, error, 'the handshake failed')
    socket?.destroy()
  }

  /** Most decisions wait for nothing, and take no promise and no timer. */
  #decide (known: Credential | undefined, done: HookHandlerDoneFunction, admitted: () => void): void {
    const { limits, core: { gatekeeper, shutdown } } = this.#route
    const conclude = (grant: Grant | undefined, error?: unknown): void => {
      try {
        if (grant === undefined) return this.refuse(error, done)
        gatekeeper.attach(grant, this.#request)
        admitted()
      } catch (thrown) {
        this.abandon(thrown)
      }
    }
    let decision: Eventually<Grant>
    try {
      decision = andThen(known ?? this.#findCredential(), (credential) => this.#judge(credential))
    } catch (error) {
      return conclude(undefined, error)
    }
    if (!isPending(decision)) return conclude(decision)
    withDeadline(limits.handshakeTimeout, () => decision, this.isUpgrade ? shutdown.pending : undefined)
      .then(conclude, (error) => conclude(undefined, error))
  }

  #findCredential (): Eventually<Credential> {
    const { url, http, upgradeEarly, core: { authenticator, identifier } } = this.#route
    const isLikeUpgrade = this.isUpgrade || http === 'like-upgrade'
    const brought = authenticator.authenticate(this.#request, isLikeUpgrade ? url : undefined)
    if (!this.isUpgrade || upgradeEarly === undefined) return brought
    return andThen(brought, (credential) => {
      // A scheme or a check of the origin may have outlasted the deadline.
      if (this.#stage === 'refused') throw new errors.FST_WS_AUTH_TOKEN_MISSING()
      if (!isAnonymous(credential)) return credential
      this.early = upgradeEarly(this.#reply)
      return this.early.openForToken()
        .then((token) => token === undefined ? credential : identifier.verify(token, this.#request))
    })
  }

  #judge (credential: Credential): Eventually<Grant> {
    const { rule, core: { registry, gatekeeper } } = this.#route
    if (this.isUpgrade) this.#since = registry.reauthorizeLog
    return andThen(gatekeeper.admit(credential, this.#judgedRequest, rule), (grant) => {
      const failure = this.#lapseOf(grant)
      if (failure !== undefined) throw failure
      return grant
    })
  }

  /** Gives a failure if the grant has lapsed, or if the node can take no such connection now. */
  #lapseOf (grant: Grant): Failure | undefined {
    const { gatekeeper, shutdown, registry } = this.#route.core
    try {
      gatekeeper.assertCurrent(grant)
      if (!this.isUpgrade) return undefined
      if (shutdown.refusesUpgrades) throw new errors.FST_WS_AUTH_SHUTTING_DOWN()
      registry.assertRoom(this.#route, grant.identity)
      return undefined
    } catch (error) {
      return error as Failure
    }
  }
}
