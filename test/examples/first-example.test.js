import t from 'tap'
import { sign, startApp } from '../helpers/app.js'

t.test('an admin of one tenant connects, is greeted and gets that tenant\'s alerts', async (t) => {
  const { app, open, upgrade } = await startApp(t, {
    claims: { tenant: 'org_id' },
    requiredClaims: ['tenant'],
    policies: { admin: { roles: ['admin'] } }
  }, (app) => {
    app.get('/ops', { websocket: true, policy: 'admin' }, (socket, request) =>
      socket.send(`hello ${request.identity.user}`)
    )
  })
  const acme = await open('/ops', { token: sign({ sub: 'alice', role: 'admin', org_id: 'acme' }) })
  const globex = await open(`/ops?access_token=${sign({ sub: 'bob', roles: ['admin'], org_id: 'globex' })}`)

  app.wsAuth.to({ role: 'admin', tenant: 'acme' }).send({ type: 'alert' })

  t.strictSame(await acme.drain(), ['hello alice', '{"type":"alert"}'])
  t.strictSame(await globex.drain(), ['hello bob'])
  t.equal((await upgrade('/ops', { token: sign({ sub: 'carol', org_id: 'acme' }) })).status, 403)
  t.equal((await upgrade('/ops', { token: sign({ sub: 'dave', role: 'admin' }) })).status, 401)

  await app.close()
  t.equal((await acme.closed).code, 1001)
})
