import Fastify from 'fastify'
import wsAuth, { CloseCode, errors, memoryBroker, type WsAuthOptions } from 'fastify-ws-auth'
import { connect } from 'fastify-ws-auth/client'
import { addHub } from 'fastify-ws-auth/hub'
import { addBackChannelLogout } from 'fastify-ws-auth/integrations'
import { keycloak } from 'fastify-ws-auth/providers'
import { postgresBroker, schemaSql } from 'fastify-ws-auth/postgres'
import { redisBroker } from 'fastify-ws-auth/redis'
import { Cluster, Redis } from 'ioredis'
import { Client, Pool } from 'pg'
import { typeOf } from './exact.js'

const app = Fastify()

const options: WsAuthOptions = {
  jwt: { secret: 'secret', verify: { allowedIss: 'https://id.example.com' } },
  issuers: [keycloak({ url: 'https://id.example.com', realm: 'main', audience: 'api' })],
  claims: { tenant: 'org_id', team: ['org', 'team'] },
  policies: { admin: { roles: ['admin'] }, office: ['admin', { ip: ['127.0.0.0/8'] }] },
  origins: ['https://app.example.com', /\.example\.com$/],
  heartbeat: false,
  broker: memoryBroker()
}
app.register(wsAuth, options)
app.register(wsAuth)
app.register(wsAuth, {
  maxTokenLifetime: 3_600_000,
  issuers: [
    {
      issuer: 'https://id.example.com',
      audience: 'api',
      fetch,
      introspection: { clientId: 'api', clientSecret: 'secret' }
    }
  ]
})
addBackChannelLogout(app, '/logout', { audience: 'web' })
app.register(wsAuth, {
  schemes: { key: ({ headers }) => headers.key === 'k' && { sub: 'robot', tenant: 'acme' }, session: async () => null }
})
app.register(wsAuth, { broker: redisBroker(new Redis(), { prefix: 'myapp' }) })
app.register(wsAuth, { broker: redisBroker(new Cluster([])) })
app.register(wsAuth, { broker: postgresBroker(new Pool(), { prefix: 'myapp', schema: 'sockets', migrate: false }) })
new Pool().query(schemaSql('sockets'))
app.get('/open', { websocket: true, policy: false }, (socket) => socket.close(CloseCode.Forbidden))
addHub(app, '/chat', { methods: { whoami: (call) => typeOf(call.identity.user).is<string | undefined>(true) } })
typeOf(app.wsAuth.to({ role: ['admin'], tenant: 42 }).count()).is<Promise<number>>(true)
typeOf(new errors.FST_WS_AUTH_FORBIDDEN().code).is<'FST_WS_AUTH_FORBIDDEN'>(true)

// @ts-expect-error a misspelt option
app.register(wsAuth, { requiredClaim: ['tenant'] })
// @ts-expect-error a misspelt policy field
app.register(wsAuth, { policies: { admin: { role: ['admin'] } } })
// @ts-expect-error roles are a list
app.register(wsAuth, { policies: { admin: { roles: 'admin' } } })
// @ts-expect-error a check gives a boolean
app.register(wsAuth, { defaultPolicy: ({ identity }) => identity.user })
// @ts-expect-error durations are numbers
app.register(wsAuth, { heartbeat: { interval: '25s' } })
// @ts-expect-error a cookie is given by its name
app.register(wsAuth, { tokenFrom: { cookie: true } })
// @ts-expect-error an issuer needs an audience
app.register(wsAuth, { issuers: [{ issuer: 'https://id.example.com' }] })
// @ts-expect-error the broker takes a client, not an address
redisBroker('redis://localhost')
// @ts-expect-error a client is no pool
postgresBroker(new Client())
// @ts-expect-error `true` is no policy
app.get('/ops', { websocket: true, policy: true }, () => {})
// @ts-expect-error limits are numbers
app.get('/ops', { websocket: true, config: { wsAuth: { limits: { maxPayload: '1kb' } } } }, () => {})
// @ts-expect-error a target holds scalars
app.wsAuth.to({ user: { id: 'alice' } })
app.post('/logout', { policy: 'authenticated' }, ({ identity }) =>
  app.wsAuth.revoke({ user: identity.user, issuer: identity.issuer })
)
// @ts-expect-error an issuer alone names nobody
app.wsAuth.revoke({ issuer: 'https://id.example.com' })
// @ts-expect-error a misspelt client option
connect('wss://example.com', { tokens: () => '' })
