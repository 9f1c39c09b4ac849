// @fastify/http-proxy has an upgrade listener and a ws server of its own. Its routes look like plain HTTP routes.
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { WebSocket, WebSocketServer } from 'ws'
import { CloseCode } from '../../protocol/close-codes.js'
import { errors } from '../../support/errors.js'
import { replyDecoration, rootOf } from '../fastify.js'
import { isTakenByProxy, proxyListenerOf, websocketKeyOf } from './upgrade-marks.js'

interface SocketProxy {
  readonly wss: WebSocketServer
  wsHooks?: { onConnect? (context: unknown, source: WebSocket, target: WebSocket): void }
}

const proxyOf = (scope: FastifyInstance): SocketProxy | undefined => replyDecoration(scope, 'wsProxy')

/** The server that takes the sockets of a scope's routes, if the scope is that of a proxy with `websocket: true`. */
export function proxyServerOf (scope: FastifyInstance): WebSocketServer | undefined {
  return proxyOf(scope)?.wss
}

/** For an app that shows no proxy's server. If it has a proxy's listener all the same, that proxy is too old to guard. */
export function refuseOldProxy (scope: FastifyInstance): void {
  if (proxyListenerOf(scope.server) === undefined || !scope.hasReplyDecorator('from')) return
  throw new errors.FST_WS_AUTH_INCOMPATIBLE('this @fastify/http-proxy is too old to share WebSockets with the plugin; install 11.2.0 or later')
}

/** The proxy forgets an upstream socket that was still connecting when the caller's closed. It would outlive a revocation. */
export function closeForgottenUpstreams (scope: FastifyInstance): void {
  const proxy = proxyOf(scope)!
  const hooks = proxy.wsHooks
  proxy.wsHooks = Object.assign(Object.create(hooks ?? null), {
    onConnect (context, source, target) {
      // What the caller said in time is still queued, and goes first.
      if (source.readyState === source.CLOSED) process.nextTick(() => target.close(CloseCode.GoingAway))
      hooks?.onConnect?.(context, source, target)
    }
  } satisfies SocketProxy['wsHooks'])
}

/**
 * The proxy's listener and that of @fastify/websocket both route an upgrade, and the second fails halfway.
 * This drops the proxy's attempt, so that the request is one with `request.ws`, like every other upgrade.
 */
export function routeProxiedUpgradesOnce (app: FastifyInstance): void {
  const root = rootOf(app)
  const { routing, server } = root
  // Up to 11.6.3 the proxy listens last, and throws if the other listener has taken the socket.
  const listener = proxyListenerOf(server)!
  if (server.listeners('upgrade').includes(listener)) server.off('upgrade', listener).prependListener('upgrade', listener)
  root.routing = function (raw: IncomingMessage, response: ServerResponse) {
    const { socket } = response
    if (socket === null || !isTakenByProxy(raw) || websocketKeyOf(raw) !== undefined) return routing.call(this, raw, response)
    response.detachSocket(socket)
    process.nextTick(() => {
      // @fastify/websocket may listen on another server, or have let go.
      if (websocketKeyOf(raw) !== undefined) return
      response.assignSocket(socket)
      routing.call(this, raw, response)
    })
  }
}

/** @fastify/websocket wraps every handler, and would close this socket as one that no handler wants. */
export function pastWebsocketWrapper (raw: IncomingMessage, run: () => unknown): unknown {
  const key = isTakenByProxy(raw) ? websocketKeyOf(raw) : undefined
  if (key === undefined) return run()
  const transport: unknown = Reflect.get(raw, key)
  Reflect.set(raw, key, undefined)
  try {
    return run()
  } finally {
    Reflect.set(raw, key, transport)
  }
}
