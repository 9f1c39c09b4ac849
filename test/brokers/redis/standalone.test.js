import fastifyRedis from '@fastify/redis'
import t from 'tap'
import wsAuth from 'fastify-ws-auth'
import { redisBroker } from 'fastify-ws-auth/redis'
import { createApp, echo, listen, secret, sign, startApp } from '../../helpers/app.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

const { skip } = redisServer

t.test('the client of @fastify/redis works with the default options, and a closing app still gets its last send out', { skip }, async (t) => {
  const redis = await startRedis(t)
  const [a, b] = await Promise.all([1, 2].map(async () => {
    const app = createApp(t)
    await app.register(fastifyRedis, { url: redis.url })
    await app.register(wsAuth, { jwt: { secret }, broker: redisBroker(app.redis, { prefix: 'myapp' }) })
    app.get('/ws', { websocket: true }, echo)
    return listen(app)
  }))
  const bob = await b.connect({ sub: 'bob' })
  a.app.wsAuth.all().send('last words')
  await a.app.close()
  t.equal(await bob.next(), 'last words')
  t.equal(await b.app.redis.ping(), 'PONG')
})

t.test('Redis sees no token or ticket, no user in a key, and nothing of a handshake with a token', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const monitor = await admin.monitor()
  t.teardown(() => monitor.disconnect())
  const commands = []
  monitor.on('monitor', (time, args) => commands.push(args.join(' ')))
  const broker = redisBroker(admin, { recoveryWindow: 0 })
  const { app, open } = await startApp(t, { broker }, (app) => {
    app.post('/ticket', { policy: 'authenticated' }, (request) => app.wsAuth.createTicket(request))
  })
  const user = 'eve}:{x\r\n*'
  const token = sign({ sub: user })

  await admin.client('PAUSE', 60_000, 'WRITE')
  await open('/ws', { token })
  await admin.client('UNPAUSE')

  const { body: ticket } = await app.inject({
    method: 'POST',
    url: '/ticket',
    headers: { authorization: `Bearer ${token}` }
  })
  await open(`/ws?ws_ticket=${ticket}`)
  await app.wsAuth.revoke({ user })
  await until(() => commands.some((command) => /^ZADD \S+:revocations .*eve/.test(command)))
  t.ok(commands.some((command) => /^HSET \S+:tickets /.test(command)))
  t.strictSame(commands.filter((command) => command.includes(ticket) || command.includes(token.split('.')[2])), [])
  t.strictSame(await admin.keys('*eve*'), [])
})
