import type { FastifyInstance } from 'fastify'
import { errors } from '../../../support/errors.js'
import { type GuardedRoute, type RouteDefaults, toGuardedRoute } from './guarded-route.js'
import { asksForUpgrade, type Gate, type HandlerCall, turnAway } from './handler-gate.js'
import { adoptedBy, Handshake, handshakeOf } from '../handshake.js'
import { PlainRequest } from './plain-request.js'
import { noteChooser } from '../protocol-choice.js'
import { notReady, slotOf } from './route-slot.js'
import { addScope } from './route-watch.js'
import type { HandshakeServices } from '../services.js'
import { guardProxyServer } from '../socket-server.js'
import { WaitingRoom } from '../../../first-message/waiting-room.js'

interface Guard {
  readonly route: GuardedRoute
  readonly services: HandshakeServices
  readonly gate: Gate
}

/** No grant, no handler: this asks for proof that the handshake passed, and takes nothing for granted about the hooks. */
function runIfGranted (call: HandlerCall, route: GuardedRoute, { resumer }: HandshakeServices): unknown {
  const { request, socket } = call
  const connection = adoptedBy(request.raw)
  if (connection?.route === route) {
    // A connection that fails here has been closed with its reason, or its expiry is about to close it.
    if (!connection.mayHearHeld()) return Promise.resolve()
    const result = call.run()
    resumer?.handlerRan(connection, result)
    return result
  }

  const wantsSocket = route.takesSockets && asksForUpgrade(request)
  if (socket === undefined) {
    if (route.http === 'open' && !wantsSocket) return call.run()
    const handshake = handshakeOf(request.raw)
    if (handshake?.hasAdmittedTo(route) && handshake.isUpgrade === wantsSocket) return handshake.enter(call.run)
  }
  return turnAway(call, new errors.FST_WS_AUTH_UNPROTECTED_ROUTE('this route is not served, because its handler was reached without the plugin\'s preValidation hook admitting the caller'))
}

/** Puts the handshake in front of every route in the scope that needs it. */
export function guardRoutes (app: FastifyInstance, defaults: RouteDefaults, services: HandshakeServices): void {
  const waitingRoom = new WaitingRoom(defaults.limits.maxWaitingSockets)
  const seesAllRoutes = addScope({
    app,
    guardFor (options, proxy): Guard | undefined {
      const route = toGuardedRoute(options, defaults, waitingRoom, proxy)
      if (route?.proxy !== undefined) guardProxyServer(app, route.proxy)
      return route && { route, services, gate: (call) => runIfGranted(call, route, services) }
    }
  })

  app.addHook('preValidation', function wsAuth (request, reply, done) {
    const slot = slotOf<Guard>(request)
    if (slot === undefined && !seesAllRoutes && request.ws && !request.is404) return done(new errors.FST_WS_AUTH_ROUTE_UNSEEN())
    if (slot !== undefined && slot.boot !== 'done') return done(notReady(slot))
    const guard = slot?.guard
    // A route belongs to the nearest registration, though a later one on a parent scope has its hook here too.
    if (guard?.services !== services || (!request.ws && guard.route.http === 'open')) return done()

    const { route } = guard
    if (request.ws) noteChooser(request.raw, slot!)
    const needsUpgrade = !request.ws && route.http === 'upgrade-required'
    const isClosing = services.lifecycle.closing || services.drain.hasBegun
    // A hub's own hook would use up the connection token.
    if (needsUpgrade && !isClosing && route.hub === undefined) return new PlainRequest(reply, route, services).begin(done)

    const handshake = new Handshake(reply, route, services)
    if ((needsUpgrade || handshake.isUpgrade) && isClosing) handshake.refuse(new errors.FST_WS_AUTH_SHUTTING_DOWN(), done)
    else if (needsUpgrade) handshake.refuse(new errors.FST_WS_AUTH_UPGRADE_REQUIRED(), done)
    else if (handshake.isUpgrade && services.resumer !== undefined) services.resumer.handshakeTurn().then(() => handshake.begin(done))
    else handshake.begin(done)
  })
}
