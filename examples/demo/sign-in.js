import { randomUUID } from 'node:crypto'
import { fields } from './schemas.js'

export const TOKEN_COOKIE = 'ws_auth_demo'

/**
 * Stands in for an identity provider. A session token buys access tokens and opens nothing else; an access token
 * cannot buy another. Revoking a user ends both.
 */
export async function signInRoutes (app, { accounts }) {
  const issue = (claims, lifetime) => ({
    token: app.jwt.sign({ ...claims, jti: randomUUID() }, { expiresIn: `${lifetime}ms` })
  })

  // DO NOT COPY THIS ROUTE: it asks for no password, which is why the demo listens on loopback only.
  app.post('/sign-in', {
    policy: 'anonymous',
    schema: { body: fields({ user: { type: 'string' } }) }
  }, async (request, reply) => {
    const account = await accounts.find(request.body.user)
    if (account === undefined) return reply.code(401).send({ message: 'No such user' })
    return issue({ sub: account.user, org_id: account.tenant, scope: 'session' }, 8 * 3_600_000)
  })

  const lifetime = { type: 'integer', minimum: 2_000, maximum: 600_000, multipleOf: 1_000 }
  app.post('/token', { policy: 'session', schema: { body: fields({ lifetime }) } }, async ({ identity, body }) => {
    return issue({ sub: identity.user, org_id: identity.claims.org_id, scope: 'app' }, body.lifetime)
  })

  app.post('/ticket', { policy: 'signedIn' }, async (request) => ({ ticket: await app.wsAuth.createTicket(request) }))

  app.post('/cookie', { policy: 'signedIn' }, async (request, reply) => {
    // Scripts cannot read it, other sites cannot send it, and it goes to the sockets alone.
    const options = {
      httpOnly: true, sameSite: 'strict', secure: 'auto', path: '/ws', expires: new Date(request.identity.expiresAt)
    }
    return reply.setCookie(TOKEN_COOKIE, app.jwt.lookupToken(request), options).send({})
  })
}
