import '@fastify/jwt'
import '@fastify/websocket'
import type { Connection } from './connections.js'
import type { Identity } from './identity.js'
import type { WsAuth } from './manager.js'
import type { RouteConfig } from './options.js'
import type { Policy } from './policy.js'

declare module 'fastify' {
  interface FastifyInstance {
    wsAuth: WsAuth
  }

  interface FastifyRequest {
    /** Set once the route's policy has passed; `null` on an unguarded route. */
    identity: Identity
    /** Set in the WebSocket handler of a guarded route; `null` elsewhere. */
    wsConnection: Connection
  }

  interface RouteShorthandOptions {
    /** Who may use this route. `false` leaves it alone. */
    policy?: Policy | false
  }

  interface FastifyContextConfig {
    wsAuth?: RouteConfig
  }
}
