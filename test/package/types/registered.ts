import Fastify from 'fastify'
import wsAuth, { ANY } from 'fastify-ws-auth'
import { addHub } from 'fastify-ws-auth/hub'
import { auth0 } from 'fastify-ws-auth/providers'

declare module 'fastify-ws-auth' {
  interface Register { groups: 'tenant', policies: 'admin' | 'member' | `scope:${string}`, claims: { org_id: string } }
}

const app = Fastify()
app.register(wsAuth, {
  issuers: [auth0({ domain: 'example.auth0.com', audience: 'api' })],
  claims: { tenant: 'org_id', user: 'id' },
  isolate: 'tenant',
  policies: { admin: { roles: ['admin'] } }
})
app.get('/', {
  websocket: true, policy: ['admin', { anyOf: ['member', 'scope:read', 'anonymous'] }]
}, (socket, request) => {
  socket.send(request.identity.claims.org_id.toUpperCase())
  app.wsAuth.within(request).to({ role: 'admin', room: 1 })
  app.wsAuth.within(request.wsConnection).all()
  app.wsAuth.to({ tenant: request.identity.groups.tenant })
  app.wsAuth.to({ tenant: ANY })
  // @ts-expect-error
  app.wsAuth.within(request.identity.groups.tennant)
})

// @ts-expect-error
app.wsAuth.to({ tennant: 'acme' })
// @ts-expect-error
app.wsAuth.within('acme').all().except({ usr: 'alice' })
// @ts-expect-error
app.get('/', { policy: 'admni' }, () => '')
// @ts-expect-error
app.register(wsAuth, { claims: { tennant: 'org_id' } })
// @ts-expect-error
app.register(wsAuth, { isolate: 'tennant' })
// @ts-expect-error
app.register(wsAuth, { policies: { admni: 'member' } })
// @ts-expect-error
addHub(app, '/hub', { policy: 'admni' })
// @ts-expect-error
addHub(app, '/hub').to({ tennant: 'acme' })
