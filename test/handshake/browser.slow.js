import t from 'tap'
import { createApp, listen, sign } from '../helpers/app.js'
import { chromium, openPage } from '../helpers/browser.js'
import { startProbedApp } from '../helpers/handshake.js'

const addPage = (app) =>
  app.get('/', (_request, reply) => reply.type('text/html').send('<!doctype html><title>Test</title>'))

t.test('carriers in Chromium', { skip: chromium.skip }, async (t) => {
  const page = await openPage(t)
  const token = sign({ sub: 'alice' })
  const { app, origin, url } = await startProbedApp(t, { tokenFrom: { cookie: 'session' } }, (app) => {
    addPage(app)
    app.post('/sign-in', (_request, reply) =>
      reply.header('set-cookie', `session=${sign({ sub: 'bob' })}; HttpOnly; SameSite=Strict`).send()
    )
    app.post('/ticket', { policy: 'authenticated' }, (request) => app.wsAuth.createTicket(request))
  }, { forceCloseConnections: true })
  // Cookies ignore ports, so the browser sends this origin's requests the cookie, whatever SameSite says.
  const other = await listen(addPage(createApp(t, { forceCloseConnections: true })))

  const connect = (path, protocols) => page.evaluate(([url, protocols]) => new Promise((resolve) => {
    const socket = new globalThis.WebSocket(url, protocols)
    socket.onmessage = ({ data }) => resolve({ user: JSON.parse(data).user, protocol: socket.protocol })
    socket.onclose = ({ code, reason }) => resolve({ code, reason })
  }), [url + path, protocols])
  const post = (path) => page.evaluate(async (path) => (await fetch(path, { method: 'POST' })).text(), path)

  await page.goto(origin)
  t.matchStrict(await connect('/me'), { code: 1006 })
  t.strictSame(await connect('/me', ['ws-auth.v1']), { code: 4401, reason: 'FST_WS_AUTH_TOKEN_MISSING' })
  await post('/sign-in')
  t.matchStrict(await connect('/me'), { user: 'bob' })
  const ticket = await post('/ticket')

  await page.goto(other.origin)
  t.matchStrict(await connect('/me'), { code: 1006 })
  t.equal(app.wsAuth.stats().refused.FST_WS_AUTH_ORIGIN_FORBIDDEN, 1)
  t.strictSame(await connect('/me', ['client', token]), { user: 'alice', protocol: 'client' })
  t.strictSame(await connect('/me', [`bearer.${token}`, 'chat']), { user: 'alice', protocol: 'chat' })
  t.strictSame(await connect('/me', [token]), { user: 'alice', protocol: token })
  t.matchStrict(await connect(`/me?access_token=${token}`), { user: 'alice' })
  t.matchStrict(await connect(`/me?ws_ticket=${ticket}`), { user: 'bob' })
})
