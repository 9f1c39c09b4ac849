// No grant, no handler. Other plugins can change a route's hooks and wrap its handler, so the plugin's hook is not
// enough: each handler stands behind a gate, which asks for proof that the handshake has admitted this request.
import type { IncomingMessage } from 'node:http'
import type { FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify'
import type { WebSocket } from 'ws'
import { onEachValue } from '../../compat/fastify.js'
import { type Chooser, noteChooser, runAsChooser } from '../../compat/handle-protocols.js'
import { pastWebsocketWrapper } from '../../compat/upgrade-listeners.js'
import { errors } from '../../support/errors.js'
import { RETRY_AFTER_SECONDS } from '../../support/limits.js'
import { connectionOf, handshakeOf } from './handshake.js'
import { hangUp } from './refusal.js'
import {
  type GuardedRoute, isSocketRoute, mayNeedGuard, misplacedPolicy, nameOf, unprotected
} from './route-options.js'

/** One call of a route's handler: with a reply before an upgrade or without one, and with a socket after it. */
interface HandlerCall {
  readonly request: FastifyRequest
  readonly reply: FastifyReply | undefined
  readonly socket: WebSocket | undefined
  run (): unknown
}

/** What a route's gates know. It is made when the route is declared, and filled at the end of the boot. */
export interface RouteState extends Chooser {
  /** An app that runs its own server may take requests in any of these states. */
  boot: 'under way' | 'failed' | 'done'
  /** Its options have been read for good. */
  isSettled?: boolean
  guard?: GuardedRoute & { readonly runIfAdmitted: typeof runIfAdmitted }
  /** The declared URL, if the route takes sockets. */
  socketUrl?: string
  /** The state of the route whose options an `onRoute` hook copied to declare this one. */
  readonly original: RouteState | undefined
  isCopied: boolean
  /** It is a route of @fastify/http-proxy with `websocket: true`. */
  isProxied?: boolean
  /** Whether the route names a policy, be it `false`. */
  namesPolicy?: boolean
  /** The handler has got its gate, and Fastify has not read it since. */
  isGateUnused?: boolean
}

const kState = Symbol.for('fastify-ws-auth.slot')
const kGivesPolicies = Symbol.for('fastify-ws-auth.givesPolicies')
const kUnwanted = Symbol.for('fastify-ws-auth.unwanted')

/** How hooks find a route's state, from its `config`. The gates do not depend on it. */
export const routeStateIn = (config: unknown): RouteState | undefined =>
  (config as { [kState]?: RouteState } | undefined)?.[kState]

export const isGuarded = (request: FastifyRequest): boolean =>
  routeStateIn(request.routeOptions.config)?.guard !== undefined

/** An upgrade to a route that takes no sockets. @fastify/websocket opens such a socket, and then closes it. */
export const isUpgradeToPlainRoute = (raw: IncomingMessage): boolean => kUnwanted in raw

/** For a scope whose hook gives every route a policy. Its handlers get their gates at once, inside every wrapper. */
export function expectPolicies (scope: FastifyInstance): void {
  Reflect.set(scope, kGivesPolicies, true)
}

export function notReady ({ boot }: RouteState): Error {
  if (boot === 'failed') return unprotected('this route is not served, because the boot failed')
  return Object.assign(new errors.FST_WS_AUTH_NOT_READY(), { headers: { 'retry-after': RETRY_AFTER_SECONDS } })
}

/**
 * Puts a gate around the route's handlers, and around whatever a later `onRoute` hook puts in their place. The
 * outermost gate refuses before a 101 is sent. The innermost has the last word, however long a wrapper has waited.
 * A plain route's own handler gets one only when a hook gives the route a policy or a socket handler. Until then, hooks
 * see the function that the app wrote, which may be the key to its policy in a WeakMap.
 */
export function addGates (route: RouteOptions, scope: FastifyInstance): RouteState {
  const original = routeStateIn(route.config)
  const state: RouteState = { boot: 'under way', original, isCopied: false }
  const { handler: own } = route
  let isPlain = misplacedPolicy(route) === undefined && !(kGivesPolicies in scope)
  const gated = (handler: unknown): unknown => isPlain && handler === own ? own : behindGate(handler, route, state)
  onEachValue(route, 'handler', gated, () => { state.isGateUnused = false })

  let isInConfig = false
  const putInConfig = (): void => {
    if (isInConfig) return
    isInConfig = true
    isPlain = false
    // A new object, since the app may share its own between routes.
    route.config = Object.assign({ ...route.config }, { [kState]: state })
    if (route.handler !== own) return
    route.handler = own
    state.isGateUnused = true
  }
  if (original !== undefined) {
    original.isCopied = true
    putInConfig()
  }

  for (const option of ['policy', 'websocket', 'wsHandler']) {
    onEachValue(route, option, (value) => {
      if (state.isSettled) {
        throw unprotected(`"${option}" of ${nameOf(route)} was set after the boot, where it has no effect; ` +
          'set it in the route\'s options or in an onRoute hook')
      }
      putInConfig()
      return option === 'wsHandler' ? behindGate(value, route, state) : value
    })
  }
  return state
}

/** It is a proxy, because other plugins read a handler's name and properties. */
function behindGate (handler: unknown, route: RouteOptions, state: RouteState): unknown {
  if (typeof handler !== 'function') return handler
  return new Proxy(handler, {
    // A proxy has no source text of its own.
    get: (_handler, key) => key === 'toString' ? () => handler.toString() : Reflect.get(handler, key),
    apply (_handler, self, args: Array<Partial<FastifyRequest & FastifyReply & WebSocket> | undefined>) {
      const run = (): unknown => Reflect.apply(handler, self, args)
      let request: unknown, reply: unknown, socket: unknown
      for (let nth = 0; nth < args.length; nth++) {
        const arg = args[nth]
        if (typeof arg?.is404 === 'boolean') request ??= arg
        if (typeof arg?.callNotFound === 'function') reply ??= arg
        if (typeof arg?.terminate === 'function') socket ??= arg
      }
      // A wrapper has changed the arguments. The gate around that wrapper got Fastify's own.
      if (request === undefined) return run()
      return passGate({ request, reply, socket, run } as HandlerCall, route, state)
    }
  })
}

function passGate (call: HandlerCall, route: RouteOptions, state: RouteState): unknown {
  const { request, socket } = call
  if (state.isCopied && isLeftToCopy(state, request)) return call.run()
  if (state.boot !== 'done' && route.policy !== false && mayNeedGuard(route)) return turnAway(call, notReady(state))
  if (!asksForUpgrade(request)) return askGuard(call, state)
  if (!isSocketRoute(route)) {
    if (socket !== undefined) {
      const problem = 'an onRoute hook removed "websocket" or "wsHandler" from a route that still takes sockets'
      return turnAway(call, unprotected(problem))
    }
    Reflect.set(request.raw, kUnwanted, true)
  }
  noteChooser(request.raw, state)
  if (socket !== undefined) return runAsChooser(state, () => askGuard(call, state))
  return askGuard(state.isProxied ? { ...call, run: () => pastWebsocketWrapper(request.raw, call.run) } : call, state)
}

function askGuard (call: HandlerCall, { guard }: RouteState): unknown {
  return guard === undefined ? call.run() : guard.runIfAdmitted(call, guard)
}

export function runIfAdmitted (call: HandlerCall, route: GuardedRoute): unknown {
  const { request, socket } = call
  const connection = connectionOf(request.raw)
  if (connection?.route === route) {
    // A connection that fails here has been closed with its reason, or its expiry is about to close it.
    if (!connection.isStillAuthorized()) return Promise.resolve()
    const result = call.run()
    for (const feature of route.core.features) feature.afterHandler?.(connection, result)
    return result
  }

  if (socket === undefined) {
    const wantsSocket = route.takesSockets && asksForUpgrade(request)
    if (route.http === 'open' && !wantsSocket) return call.run()
    const handshake = handshakeOf(request.raw)
    if (handshake?.hasAdmittedTo(route) && handshake.isUpgrade === wantsSocket) return handshake.enter(call.run)
  }
  return turnAway(call, unprotected('this route is not served, because its handler was reached ' +
    'without the plugin\'s preValidation hook admitting the caller'))
}

function isCopyOf ({ original }: RouteState, state: RouteState): boolean {
  return original !== undefined && (original === state || isCopyOf(original, state))
}

/** A copy shares its original's handler, gates and all. Its own gates decide, unless the copying lost the policy. */
function isLeftToCopy (state: RouteState, request: FastifyRequest): boolean {
  const copy = routeStateIn(request.routeOptions.config)
  if (copy === undefined || !isCopyOf(copy, state)) return false
  return copy.namesPolicy === true || (state.namesPolicy === false && copy.guard !== undefined)
}

/** Node's own flag counts too, since `request.ws` is set by a hook, and any other hook can change it. */
function asksForUpgrade ({ ws, raw }: FastifyRequest): boolean {
  return ws === true || (raw as { upgrade?: boolean }).upgrade === true
}

/** Ends a call whose handler may not run. It does not throw, because a wrapper may have called from a timer. */
function turnAway ({ request, reply, socket }: HandlerCall, error: Error): Promise<unknown> {
  if (reply === undefined || reply.sent) {
    request.log.error({ err: error }, 'the handler was not run')
    if (socket !== undefined) socket.terminate()
    else request.raw.socket?.destroy()
    return Promise.resolve()
  }
  if (asksForUpgrade(request)) reply.header('connection', 'close').raw.once('finish', hangUp)
  return Promise.resolve(reply.send(error))
}
