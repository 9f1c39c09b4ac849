// An HTTP route that notifies everyone who has a role, within the caller's tenant.
import { randomBytes } from 'node:crypto'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { listen } from './listen.js'

const app = Fastify()
await app.register(wsAuth, {
  jwt: { secret: randomBytes(32), sign: { expiresIn: '1h' } },
  claims: { tenant: 'org_id' },
  requiredClaims: ['tenant'],
  policies: { admin: { roles: ['admin'] } }
})

// Nothing to do here: a connection's claims have already put it in its groups.
app.get('/notifications', { websocket: true }, () => {})

const body = {
  type: 'object',
  required: ['role', 'text'],
  properties: { role: { type: 'string' }, text: { type: 'string', maxLength: 500 } }
}

app.post('/notify', { policy: 'admin', schema: { body } }, async (request, reply) => {
  const { user, groups } = request.identity
  // The tenant comes from the token, never from the body.
  await app.wsAuth
    .to({ role: request.body.role, tenant: groups.tenant })
    .publish({ from: user, text: request.body.text })
  return reply.code(202).send()
})

const { http, ws } = await listen(app)
console.log(`In two other terminals:

ALICE=${app.jwt.sign({ sub: 'alice', org_id: 'acme', role: 'admin' })}
BOB=${app.jwt.sign({ sub: 'bob', org_id: 'acme', role: 'support' })}
DAVE=${app.jwt.sign({ sub: 'dave', org_id: 'globex', role: 'support' })}

npx wscat -c ${ws}/notifications -H "Authorization: Bearer $BOB"   # $DAVE, of another tenant, hears nothing
curl ${http}/notify -H "Authorization: Bearer $ALICE" --json '{"role":"support","text":"The queue is long"}'`)
