import type { IncomingMessage } from 'node:http'
import type { FastifyReply, FastifyRequest, HookHandlerDoneFunction } from 'fastify'
import { closeCodeFor } from '../connections/close-code.js'
import { LiveConnection } from '../connections/connection.js'
import { ControlChannel } from '../connections/control-channel.js'
import { type Credential, type Grant, grantOf, isAnonymous } from '../identity/credential.js'
import { SUBPROTOCOL } from '../../protocol/messages.js'
import { errors } from '../../support/errors.js'
import { andThen, type Eventually } from '../../support/async.js'
import { type Failure, logFailure, logThrown, toFailure } from '../../support/failure.js'
import { type GuardedSocket, setProtocol } from '../wire/guarded-socket.js'
import { Admission } from './admission.js'
import { EarlyUpgrade } from '../../first-message/early-upgrade.js'
import type { GuardedRoute } from './routes/guarded-route.js'
import { hangUp } from './routes/handler-gate.js'
import { explain } from './hints.js'
import { forgetQuerySecrets } from './query-secrets.js'
import { refuseByClose, refuseByReply } from './refusal.js'
import { asBeforeValidation } from './request-view.js'
import type { HandshakeServices } from './services.js'
import { offeredProtocols } from './subprotocols.js'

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
export function adoptedBy (raw: RawRequest): LiveConnection | undefined {
  const stage = raw[kHandshake]
  return stage instanceof Handshake ? undefined : stage
}

/** One request to a guarded route, from `preValidation` to its handler or its refusal. */
export class Handshake {
  readonly isUpgrade: boolean
  readonly speaksV1: boolean
  /** The application's subprotocol, under ws-auth.v1. */
  protocol = ''
  /** The id that a hub's negotiate has promised the client. */
  connectionId: string | undefined
  /** The largest message that ws is to take from the socket. */
  maxPayload: number
  /** Set if the token is to come in the first message. */
  early: EarlyUpgrade | undefined
  readonly #request: FastifyRequest
  readonly #reply: FastifyReply
  readonly #route: GuardedRoute
  readonly #services: HandshakeServices
  readonly #admission: Admission
  #repeats = 0
  #isAdmitted = false
  #isRefused = false

  constructor (reply: FastifyReply, route: GuardedRoute, services: HandshakeServices) {
    const { request } = reply
    this.#request = request
    this.#reply = reply
    this.#route = route
    this.#services = services
    this.maxPayload = route.limits.maxPayload
    this.isUpgrade = request.ws && route.takesSockets
    this.#admission = new Admission(request, route, services, this.isUpgrade)
    this.speaksV1 = this.isUpgrade && route.hub === undefined && route.protocol === undefined && offeredProtocols(request.raw).includes(SUBPROTOCOL)
    ;(request.raw as RawRequest)[kHandshake] = this
  }

  get grant (): Grant | undefined {
    return grantOf(this.#request)
  }

  begin (done: HookHandlerDoneFunction): void {
    this.#decide(() => this.#findCredential(), done, () => {
      if (this.isUpgrade) this.#admission.request = asBeforeValidation(this.#request)
      forgetQuerySecrets(this.#request)
      this.early?.admitted()
      this.#isAdmitted = true
      done()
    })
  }

  /** A grant alone proves less: `authorize` leaves one on a request that no route's policy has judged. */
  hasAdmittedTo (route: GuardedRoute): boolean {
    return this.#isAdmitted && this.#route === route
  }

  /** The last check, in the same step as `run`: the hooks and wrappers since `begin` may have taken any time. */
  enter (run: () => unknown): unknown {
    const reply = this.#reply
    const grant = grantOf(this.#request)!
    const answer = (failure?: Error): void => { reply.send(failure) }
    if (this.isUpgrade && this.#admission.mayBeStale && this.#repeats++ < MAX_REPEATS) {
      const entered = new Promise((resolve) => this.#decide(() => grant.credential, answer, () => resolve(this.enter(run) ?? reply)))
      return Promise.race([entered, reply])
    }
    try {
      this.#admission.assertHolds(grant)
    } catch (error) {
      this.refuse(error, answer)
      return Promise.resolve(reply)
    }
    return run()
  }

  /** Takes over the socket, just before the route's handler gets it. Gives whether the app may see it. */
  adopt (socket: GuardedSocket): boolean {
    const request = this.#request
    const grant = grantOf(request)!
    if (!this.#isAdmitted) {
      socket.terminate()
      return false
    }

    // Nothing can have changed since `enter`, unless the app gave ws a verifyClient that waits.
    let late: Failure | undefined
    try {
      this.#admission.assertHolds(grant)
    } catch (error) {
      late = error as Failure
    }
    const { registry, monitor } = this.#services
    const connection = new LiveConnection(this.#services, socket, request, this.#route, grant, this.connectionId)
    ;(request.raw as RawRequest)[kHandshake] = connection
    // The response never finishes now, and a list of listeners costs each connection memory.
    this.#reply.raw.off('finish', hangUp)
    request.wsConnection = connection.handle
    connection.judgedRequest = this.#admission.request
    if (late === undefined && this.speaksV1) {
      if (this.protocol !== '') setProtocol(socket, this.protocol)
      connection.dialect = new ControlChannel(connection, this.protocol, registry.heartbeat?.options ?? null, this.#services.features)
    }
    monitor.connected(connection.handle, request)
    if (late !== undefined) connection.close(closeCodeFor(late), late.code)
    else if (this.#admission.mayBeStale) connection.renewal.reauthorize()
    return late === undefined
  }

  refuse (error: unknown, done: HookHandlerDoneFunction): void {
    const request = this.#request
    const reply = this.#reply
    const failure = this.early?.blame(error) ?? toFailure(error, 'the handshake')
    this.#isAdmitted = false
    this.#isRefused = true
    explain(failure, request)
    logFailure(request.log, failure, 'refused')
    this.#services.monitor.refused(request, failure)
    this.early?.refuse(failure)
    if (reply.sent) return
    this.maxPayload = 1
    // A proxy takes a 101 for success. Only a status makes it try another node.
    if (this.speaksV1 && failure.code !== 'FST_WS_AUTH_SHUTTING_DOWN') refuseByClose(request, reply, failure)
    else refuseByReply(reply, failure, done, this.#route.limits.handshakeTimeout, this.#services.pending)
  }

  /** The app's handleProtocols or verifyClient threw while ws had the socket, so no reply can be sent. */
  abandon (error: unknown): void {
    const { socket } = this.#reply.raw
    if (socket?.destroyed) return
    logThrown(this.#request.log, error, 'the handshake failed')
    socket?.destroy()
  }

  #findCredential (): Eventually<Credential> {
    const { authenticate, gatekeeper } = this.#services
    const brought = authenticate(this.#request, this.isUpgrade ? this.#route.url : undefined)
    if (!this.isUpgrade || this.#route.protocol?.tokenFrom === undefined) return brought
    return andThen(brought, (credential) => {
      // A scheme or a check of the origin may have outlasted the deadline.
      if (this.#isRefused) throw new errors.FST_WS_AUTH_TOKEN_MISSING()
      if (!isAnonymous(credential)) return credential
      this.early = new EarlyUpgrade(this.#reply, this.#route)
      return this.early.openForToken().then((token) => token === undefined ? credential : gatekeeper.verify(token, this.#request))
    })
  }

  #decide (findCredential: () => Eventually<Credential>, done: HookHandlerDoneFunction, admitted: () => void): void {
    const admit = (grant: Grant): void => this.#orAbandon(() => {
      this.#services.gatekeeper.bestow(grant, this.#request)
      admitted()
    })
    this.#admission.decide(findCredential, admit, (error) => this.#orAbandon(() => this.refuse(error, done)))
  }

  #orAbandon (step: () => void): void {
    try {
      step()
    } catch (error) {
      this.abandon(error)
    }
  }
}
