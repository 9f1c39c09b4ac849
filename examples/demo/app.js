import cookie from '@fastify/cookie'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { addFallback } from 'fastify-ws-auth/fallback'
import { createAccounts } from './accounts.js'
import { documentChannel } from './document.js'
import { operatorRoutes } from './operator.js'
import { pageRoutes } from './page.js'
import { signInRoutes, TOKEN_COOKIE } from './sign-in.js'
import { socketRoutes } from './sockets.js'

/** One node needs only `secret`. The rest is for a cluster, whose `nodes` are `{ name, port }`. */
export async function buildDemo ({ secret, broker, changedRoles = new Map(), documents = new Map(), nodes = [] }) {
  const accounts = createAccounts(changedRoles)
  const app = Fastify({ logger: { level: 'warn' } })

  await app.register(cookie)
  await app.register(wsAuth, {
    jwt: { secret },
    tokenFrom: { cookie: TOKEN_COOKIE },
    claims: { tenant: 'org_id' },
    isolate: 'tenant',
    requiredClaims: ['user', 'exp'],
    // Roles are looked up, not carried in the token, so a change can apply to sockets that are open.
    transformClaims: async (claims) => ({ ...claims, role: (await accounts.find(claims.sub))?.role }),
    policies: {
      session: { scopes: ['session'] },
      signedIn: { scopes: ['app'] },
      admin: { scopes: ['app'], roles: ['admin'] },
      operator: { scopes: ['app'], roles: ['operator'] }
    },
    defaultPolicy: 'signedIn',
    resume: true,
    limits: { maxPayload: 4096, maxMessagesPerSecond: 50, maxConnectionsPerUser: 50 },
    // In a cluster, the page of each node also connects to the others.
    origins: nodes.length > 0
      ? nodes.flatMap(({ port }) => [`http://127.0.0.1:${port}`, `http://localhost:${port}`])
      : undefined,
    broker
  })
  addFallback(app)

  await app.register(pageRoutes, { nodes })
  await app.register(signInRoutes, { prefix: '/api', accounts })
  await app.register(operatorRoutes, { prefix: '/api', accounts })
  await app.register(socketRoutes)
  await app.register(documentChannel, { documents })
  return app
}
