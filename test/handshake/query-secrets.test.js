import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, echo, listen, secret, sign, startApp } from '../helpers/app.js'
import { bearer, exchange, upgradeText } from '../helpers/handshake.js'

const token = sign({ sub: 'alice' })

function addRoutes (app) {
  app.get('/admin', { websocket: true, policy: 'admin' }, echo)
  app.get('/public', { websocket: true, policy: false }, echo)
  app.get('/rooms/:id', { websocket: true }, echo)
  app.get('/throws', async () => { throw new Error('broken') })
  app.post('/ticket', (request) => app.wsAuth.createTicket(request))
}

const PATHS = ['/ws', '/admin', '/public', '/throws', '/nowhere', `/rooms/${'x'.repeat(200)}`]
const UNROUTABLE = ['/%zz', '/rooms/%E0%A4%A', 'http://']

/** Sends each query to each path in every way there is. Gives all that the server logged and answered. */
async function everythingSaid ({ app, port }, queries) {
  const answers = []
  for (const query of queries) {
    for (const url of [...PATHS, ...UNROUTABLE].map((path) => path + query)) {
      answers.push((await exchange(port, upgradeText(url))).answer)
      answers.push((await exchange(port, upgradeText(url, { connection: 'close' }))).answer)
      await app.injectWS?.(url).then((socket) => socket.terminate(), () => {})
    }
    for (const path of PATHS) answers.push((await app.inject(path + query)).body)
  }
  return [...app.logs, ...answers].join('\n')
}

function assertHidden (t, said, value) {
  t.strictSame(said.split('\n').filter((line) => line.includes(value.slice(-30))), [])
  t.matchStrict(said, '=redacted')
}

t.test('a token in the URL is in no log line and no answer', async (t) => {
  const queries = [
    `?access_token=${token}`,
    `?a=1&access%5Ftoken=${token}&b=2`,
    `?access_token=x&access_token=${token}`,
    `?a=1?access_token=${token}`
  ]
  const said = await everythingSaid(await startApp(t, {}, addRoutes), queries)
  assertHidden(t, said, token)
  t.matchStrict(said, '/ws?a=1&access%5Ftoken=redacted&b=2', 'the rest of the URL stays')
})

t.test('nor is a ticket, a renamed parameter, or a default name that is turned off', async (t) => {
  const server = await startApp(t, { tokenFrom: { query: 'jwt' } }, addRoutes)
  const { body: ticket } = await server.app.inject({
    method: 'POST',
    url: '/ticket',
    headers: bearer({ sub: 'alice' })
  })
  const said = await everythingSaid(server, [`?ws_ticket=${ticket}`, `?jwt=${token}&access_token=${token}`])
  assertHidden(t, said, ticket)
  assertHidden(t, said, token)
})

t.test('nor with rewriteUrl, frameworkErrors and a serializer that logs the query', async (t) => {
  const logs = []
  const req = ({ url, originalUrl, query, raw }) => ({ url, originalUrl, query, rawUrl: raw.url })
  const server = await startApp(t, {}, addRoutes, {
    logger: { level: 'trace', serializers: { req }, stream: { write: (line) => logs.push(line) } },
    rewriteUrl: ({ url }) => url.replace('/admin', '/ws').replace(/^\/public.*/, '/ws'),
    frameworkErrors: (error, _request, reply) => reply.send(error)
  })
  assertHidden(t, await everythingSaid(server, [`?access_token=${token}`]) + logs.join(''), token)
  t.equal((await server.upgrade(`/admin?access_token=${token}`)).status, 101)
  t.equal((await server.upgrade(`/public?access_token=${token}`)).status, 101, 'also where the rewrite drops the query')
})

t.test('nor in an upgrade\'s child logger that binds the URL', async (t) => {
  const childLoggerFactory = (logger, bindings, options, { url }) => logger.child({ ...bindings, url }, options)
  const { app, open } = await startApp(t, {}, undefined, { childLoggerFactory })
  await open(`/ws?access_token=${token}`)
  assertHidden(t, app.logs.join(''), token)
})

t.test('nor on routes outside the plugin\'s scope', async (t) => {
  const app = createApp(t)
  await app.register(async (scope) => scope.register(wsAuth, { jwt: { secret } }))
  app.get('/throws', async () => { throw new Error('broken') })
  assertHidden(t, await everythingSaid(await listen(app), [`?access_token=${token}`]), token)
})

t.test('a request that Node cannot parse leaves none of its bytes in the log', async (t) => {
  const { app, port } = await startApp(t)
  t.equal((await exchange(port, upgradeText(`/ws?access_token=${token}`, { padding: 'x'.repeat(20_000) }))).status, 431)
  t.equal((await exchange(port, upgradeText(`/ws?access_token=${token}`, { 'no name': 'x' }))).status, 400)
  const logged = app.logs.join('')
  t.matchStrict(logged, 'HPE_HEADER_OVERFLOW')
  t.notMatch(logged, token)
  t.notMatch(logged, [...Buffer.from(token)].join())
})

t.test('no part of a refused token is logged or answered, even if the app\'s error quotes it', async (t) => {
  const trusted = (request) => { throw new Error(`cannot check ${request.raw.rawHeaders.join(' ')}`) }
  const { app, upgrade } = await startApp(t, { jwt: { secret, trusted } })
  for (const refused of [
    token,
    sign({ sub: 'alice', exp: 1 }),
    sign({ sub: 'bob' }, { key: 'another key' }),
    'an-opaque-credential'
  ]) {
    for (const options of [{ token: refused }, { protocols: ['chat', `bearer.${refused}`] }]) {
      const { status, headers, body } = await upgrade('/ws', options)
      const said = JSON.stringify([headers, body, app.logs])
      t.strictSame([status, refused.split('.').filter((part) => said.includes(part))], [401, []])
    }
  }
})

t.test('a route with no policy can still read the parameter by name', async (t) => {
  const { app, open } = await startApp(t, {}, (app) => {
    app.get('/own', {
      handler: async ({ query }) => query.access_token,
      wsHandler: (socket, { query }) => socket.send(query.access_token),
      policy: false
    })
  })
  t.equal((await app.inject('/own?access_token=a%2Fb')).body, 'a/b')
  t.equal(await (await open('/own?access_token=a%2Fb')).next(), 'a/b')
})
