// Other code that takes upgrades on the app's server. @fastify/http-proxy has a listener and a ws server of its own,
// and its routes look like plain HTTP routes. The marks that it and @fastify/websocket leave are not public.
import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { WebSocket, WebSocketServer } from 'ws'
import { CloseCode } from '../protocol/close-codes.js'
import { errors } from '../support/errors.js'
import { replyDecoration, rootOf, symbolOn } from './fastify.js'

interface SocketProxy {
  readonly wss: WebSocketServer
  wsHooks?: { onConnect? (context: unknown, source: WebSocket, target: WebSocket): void }
}

const proxyOf = (scope: FastifyInstance): SocketProxy | undefined => replyDecoration(scope, 'wsProxy')

function valueOf<T> (holder: object, description: string): T | undefined {
  const key = symbolOn(holder, description)
  return key && Reflect.get(holder, key) as T
}

const isTakenByProxy = (raw: IncomingMessage): boolean => symbolOn(raw, 'wsHead') !== undefined

const proxyListenerOf = (server: Server): (() => void) | undefined => valueOf(server, 'wsUpgradeListener')

/** The key under which @fastify/websocket notes that it has taken the upgrade. */
const websocketKeyOf = (raw: IncomingMessage): symbol | undefined => symbolOn(raw, 'ws-socket')

/** The bytes that came in the same read as the upgrade request, as @fastify/websocket has kept them. */
export const headOf = (raw: IncomingMessage): Buffer => valueOf(raw, 'ws-head') ?? Buffer.alloc(0)

/** The server that takes the sockets of a scope's routes, if the scope is that of a proxy with `websocket: true`. */
export function proxyServerOf (scope: FastifyInstance): WebSocketServer | undefined {
  return proxyOf(scope)?.wss
}

/** For an app that shows no proxy's server. If it has a proxy's listener even so, that proxy is too old to guard. */
function refuseOldProxy (scope: FastifyInstance): void {
  if (proxyListenerOf(scope.server) === undefined || !scope.hasReplyDecorator('from')) return
  throw new errors.FST_WS_AUTH_INCOMPATIBLE(
    'this @fastify/http-proxy is too old to share WebSockets with the plugin; install 11.2.0 or later'
  )
}

/** The proxy forgets an upstream that was still connecting when its caller closed. It would outlive a revocation. */
function closeForgottenUpstreams (scope: FastifyInstance): void {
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
  const listener = proxyListenerOf(server)
  if (listener === undefined) return
  // Up to 11.6.3 the proxy listens last, and throws if the other listener has taken the socket.
  if (server.listeners('upgrade').includes(listener)) {
    server.off('upgrade', listener).prependListener('upgrade', listener)
  }
  root.routing = function (raw: IncomingMessage, response: ServerResponse) {
    const { socket } = response
    const isProxysAttempt = socket !== null && isTakenByProxy(raw) && websocketKeyOf(raw) === undefined
    if (!isProxysAttempt) return routing.call(this, raw, response)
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

const WARNING = { code: 'FST_WS_AUTH_OTHER_LISTENER' }

const protectedScopes = new WeakSet<FastifyInstance>()
const expectingOthers = new WeakSet<Server>()

/** The scope has declared a route under `protect`. */
export function noteProtected (scope: FastifyInstance): void {
  protectedScopes.add(scope)
}

/** The app has said which upgrades belong to another listener. */
export function expectOtherListeners (app: FastifyInstance): void {
  expectingOthers.add(app.server)
}

interface Route {
  readonly app: FastifyInstance
  readonly proxy: WebSocketServer | undefined
  /** It has a guard, or was declared after @fastify/websocket had loaded. */
  readonly meetsPlugin: boolean
}

/** A listener of @fastify/websocket hands each upgrade to the router. Only its source text shows that. */
const routesUpgrades = (listener: unknown): boolean => String(listener).includes('.routing(')

/** Runs at the end of the boot: mends the proxies, and warns of sockets that never meet the plugin. */
export function checkNeighbours (root: FastifyInstance, routes: readonly Route[]): void {
  const { server, log } = root
  const proxies = new Map(routes.flatMap(({ app, proxy }) => proxy === undefined ? [] : [[proxy, app] as const]))
  // A proxy that loaded ahead of @fastify/websocket, and has no policy, keeps its sockets to itself.
  if (proxies.size === 0) for (const { app, meetsPlugin } of routes) if (meetsPlugin) refuseOldProxy(app)
  for (const scope of proxies.values()) {
    closeForgottenUpstreams(scope)
    if (protectedScopes.has(scope)) continue
    log.warn(WARNING, 'another listener takes upgrades: @fastify/http-proxy at "%s" is not under protect(), ' +
      'and is open to anyone unless its routes have a policy; call protect() on its scope', scope.prefix || '/')
  }
  const ofProxy = proxies.size > 0 ? proxyListenerOf(server) : undefined
  const hasOthers = server.listeners('upgrade').some((listener) => listener !== ofProxy && !routesUpgrades(listener))
  if (hasOthers && !expectingOthers.has(server)) {
    log.warn(WARNING, 'another listener takes upgrades on this server, and fastify-ws-auth does not guard its ' +
      'sockets; if that is meant, name them with passUpgrades()')
  }
}
