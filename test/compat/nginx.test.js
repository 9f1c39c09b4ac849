import t from 'tap'
import { redisBroker } from 'fastify-ws-auth/redis'
import { Http } from '../../bench/deploy/http.js'
import { echo, sign, startApp } from '../helpers/app.js'
import { open, upgrade } from '../helpers/peer.js'
import { redisServer, startRedis, until } from '../helpers/redis.js'
import { skip, startNginx } from './nginx.js'

// Only Linux answers on all of 127.0.0.0/8, which gives the callers addresses other than the proxy's.
const skipAddresses = skip || (process.platform !== 'linux' && 'needs Linux')

const token = sign({ sub: 'alice' })

async function startProxy (t, nodes) {
  const proxy = await startNginx(t, nodes)
  const through = (path, options) => upgrade(`wss://127.0.0.1:${proxy.port}${path}`, { ca: proxy.cert, ...options })
  return { ...proxy, through, statusOf: async (path, options) => (await through(path, options)).status }
}

const startNode = (t, options, serverOptions) => startApp(t, {
  tokenFrom: { cookie: 'session' },
  ...options
}, (app) => {
  app.get('/office', { websocket: true, policy: { ip: ['127.0.0.2'] } }, echo)
}, serverOptions)

async function startBehindNginx (t, serverOptions) {
  const node = await startNode(t, {}, serverOptions)
  return { app: node.app, ...await startProxy(t, [node]) }
}

t.test('every carrier, sends, refusals and close codes pass through the proxy', { skip }, async (t) => {
  const { app, through } = await startBehindNginx(t, { trustProxy: '127.0.0.1' })
  t.matchStrict(await through('/ws'), { status: 401, headers: { server: /nginx/, 'www-authenticate': /^Bearer/ } })
  const upgrades = [
    await through('/ws', { token }),
    await through('/ws', { protocols: ['chat', token] }),
    await through(`/ws?access_token=${token}`)
  ]

  app.wsAuth.to({ user: 'alice' }).send('goodbye')
  await app.wsAuth.revoke({ user: 'alice' })
  for (const { peer } of upgrades) t.strictSame([await peer.next(), (await peer.closed).code], ['goodbye', 4401])
})

t.test('with trustProxy an ip policy judges the caller, whatever address it claims', { skip: skipAddresses }, async (t) => {
  const { statusOf } = await startBehindNginx(t, { trustProxy: '127.0.0.1' })
  t.equal(await statusOf('/office', { token, localAddress: '127.0.0.2' }), 101)
  t.equal(await statusOf('/office', { token, localAddress: '127.0.0.3' }), 403)
  t.equal(
    await statusOf('/office', { token, localAddress: '127.0.0.3', headers: { 'x-forwarded-for': '127.0.0.2' } }),
    403
  )
})

t.test('without trustProxy an ip policy sees only the proxy', { skip: skipAddresses }, async (t) => {
  const { statusOf } = await startBehindNginx(t)
  t.equal(await statusOf('/office', { token, localAddress: '127.0.0.2' }), 403)
})

t.test('a cookie counts only from the proxy\'s https origin', { skip }, async (t) => {
  const { port, statusOf } = await startBehindNginx(t, { trustProxy: '127.0.0.1' })
  const from = (origin, headers) => statusOf('/ws', { origin, headers: { cookie: `session=${token}`, ...headers } })
  t.equal(await from(`https://127.0.0.1:${port}`), 101)
  t.equal(await from(`http://127.0.0.1:${port}`), 403)
  t.equal(await from('https://other.example'), 403)
  t.equal(await from('https://other.example', { 'x-forwarded-host': 'other.example' }), 403)
})

t.test('two nodes share the connections, and no token reaches the proxy\'s logs', { skip: skip || redisServer.skip }, async (t) => {
  const broker = redisBroker((await startRedis(t)).client(), { recoveryWindow: 0 })
  const nodes = await Promise.all([1, 2].map(() => startNode(t, { broker }, { trustProxy: '127.0.0.1' })))
  const { port, cert: ca, logs, statusOf } = await startProxy(t, nodes)
  const url = `wss://127.0.0.1:${port}`

  const peers = [await open(`${url}/ws?access_token=${token}`, { ca }), await open(`${url}/ws`, { ca, token })]
  t.strictSame(nodes.map(({ app }) => app.wsAuth.stats().connections), [1, 1], 'connections are spread')
  nodes[0].app.wsAuth.to({ user: 'alice' }).send('hello')
  t.strictSame(await Promise.all(peers.map((peer) => peer.next())), ['hello', 'hello'])
  t.equal(await statusOf('/ws', { protocols: [sign({ sub: 'bob', padding: 'x'.repeat(7000) })] }), 101, 'a 9 KB token')

  await nodes[0].app.close()
  for (let i = 0; i < 3; i++) t.equal(await statusOf(`/ws?access_token=${token}`), 101, 'the other node takes over')
  await nodes[1].app.close()
  await until(() => logs().match(/"GET \/ws" 101/g)?.length === 6)
  t.notMatch(logs(), token)
})

t.test('a GET goes on to the next node after a 503 or a crash, and a POST never runs twice', { skip }, async (t) => {
  const runs = []
  const nodes = await Promise.all([1, 2].map(() => startApp(t, {}, (app) => {
    app.all('/:fault', (request, reply) => {
      runs.push(`${request.method} ${request.url}`)
      if (request.params.fault === 'crash') request.raw.socket.resetAndDestroy()
      else reply.code(503).send()
    })
  })))
  const http = new Http(t, await startNginx(t, nodes))
  for (const path of ['/refuse', '/crash']) {
    await http.get(path)
    await http.post(path, {})
  }
  t.strictSame(runs, ['GET /refuse', 'GET /refuse', 'POST /refuse', 'GET /crash', 'GET /crash', 'POST /crash'])
})
