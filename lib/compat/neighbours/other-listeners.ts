import type { Server } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { WebSocketServer } from 'ws'
import { isWebsocketListener, proxyListenerOf } from './upgrade-marks.js'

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

/** Says at the end of the boot which sockets never meet the plugin. `proxies` has the scope of each WebSocket proxy. */
export function warnOfOtherListeners ({ server, log }: FastifyInstance, proxies: ReadonlyMap<WebSocketServer, FastifyInstance>): void {
  for (const scope of proxies.values()) {
    if (protectedScopes.has(scope)) continue
    log.warn(WARNING, 'another listener takes upgrades: @fastify/http-proxy at "%s" is not under protect(), and is open to anyone unless its routes have a policy; call protect() on its scope', scope.prefix || '/')
  }
  const known = proxies.size > 0 ? proxyListenerOf(server) : undefined
  if (!expectingOthers.has(server) && server.listeners('upgrade').some((listener) => listener !== known && !isWebsocketListener(listener))) {
    log.warn(WARNING, 'another listener takes upgrades on this server, and fastify-ws-auth does not guard its sockets; if that is meant, name them with passUpgrades()')
  }
}
