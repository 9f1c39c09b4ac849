// The fallback has no guard and no connection of its own. A request becomes an ordinary upgrade (bridge.ts), whose
// socket is a stream in memory that HTTP requests carry (tunnel.ts). relay.ts takes a POST to the node that has that
// stream. requests.ts speaks to the included client, and hub.ts to SignalR's clients.
import type { FastifyInstance } from 'fastify'
import type { AnyApp } from '../../types/any-app.js'
import '../../types/fastify.js'
import { beforeRoutingUpgrade, rootOf, takeRequests } from '../compat/fastify.js'
import { type Core, coreOfThisCopy } from '../core/core.js'
import { watchHubs } from '../hub/watch.js'
import { REFUSED_HEADER } from '../protocol/fallback.js'
import { errors } from '../support/errors.js'
import { expectArgument } from '../support/expect.js'
import { Bridge } from './bridge.js'
import { serveClient } from './requests.js'
import { dropUnusedConnections, listenUntil } from './shutdown.js'
import { Tunnel } from './tunnel.js'

const bridges = new WeakMap<FastifyInstance, Bridge>()

function createBridge (app: FastifyInstance, core: Core): Bridge {
  const bridge = new Bridge(app, core)
  bridges.set(bridge.root, bridge)
  takeRequests(app, (request, response) => {
    for (const see of bridge.beforeRouting) see(request)
    return serveClient(bridge, request, response)
  })
  // A 101 does not have these headers. A client that sees this one knows that the network is not to blame.
  beforeRoutingUpgrade(app, (raw, response) => {
    if (!(raw.socket instanceof Tunnel)) response.setHeader(REFUSED_HEADER, 'true')
  })
  listenUntil(app, () => bridge.emptied(), core.shutdown.timeout)
  dropUnusedConnections(app)
  return bridge
}

/**
 * Lets clients whose network blocks WebSockets reach the guarded socket routes and the hubs of this scope over plain
 * HTTP. The app's hooks and handlers see an ordinary WebSocket.
 *
 * @example
 * await app.register(wsAuth, { jwt })
 * addFallback(app)
 */
export function addFallback (app: AnyApp, ...options: never[]): void {
  expectArgument(typeof app?.addHook === 'function' && options.length === 0,
    'write addFallback(app): it takes no options, and is no plugin for app.register()')
  const core = coreOfThisCopy(app, 'the fallback')
  if (process.versions.bun) {
    throw new errors.FST_WS_AUTH_INCOMPATIBLE('the fallback needs Node, since Bun upgrades only its own sockets')
  }
  const bridge = bridges.get(rootOf(app)) ?? createBridge(app, core)
  bridge.scopes.push(app)
  app.register(() => watchHubs(app, async (hub) => {
    if (bridge.covers(hub.scope)) (await import('./hub.js')).addTransports(hub, bridge)
  }))
}
