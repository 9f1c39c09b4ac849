// Runs the program at the top of a page. Only its port, its provider and its timers are replaced.
import { HubConnectionBuilder } from '@microsoft/signalr'
import Fastify from 'fastify'
import { connect as connectClient } from 'fastify-ws-auth/client'
import t from 'tap'
import { queueOf } from '../channels/helpers.js'
import { secret, sign } from '../helpers/app.js'
import { audience, createKey, startKeyServer } from '../helpers/oidc-keys.js'
import { open } from '../helpers/peer.js'
import { redisServer, startRedis } from '../helpers/redis.js'
import { sampleRunner } from './run-sample.js'

async function start (t, page, title, { plugin = (wsAuth) => wsAuth, log, env } = {}) {
  const app = Fastify()
  t.teardown(() => app.close())
  const listen = app.listen.bind(app)
  app.listen = () => listen({ port: 0, host: '127.0.0.1' })
  async function load (name) {
    if (name === 'fastify') return { default: () => app }
    return name === 'fastify-ws-auth' ? { default: plugin((await import(name)).default) } : import(name)
  }
  let tick
  const setInterval = (callback) => { tick = callback }
  const process = { env: { JWT_SECRET: secret, ...env } }
  await sampleRunner(page)(title, 0, { load, setInterval, process, console: { log } })

  const { port } = app.server.address()
  return {
    port,
    tick,
    client (path, claims) {
      const client = connectClient(`ws://127.0.0.1:${port}${path}`, { token: () => sign(claims) })
      t.teardown(() => client.abort())
      return client
    },
    connect: (path, token) => open(`ws://127.0.0.1:${port}${path}`, { protocols: ['chat', `bearer.${token}`] }),
    async post (url, token) {
      const headers = token ? { authorization: `Bearer ${token}` } : {}
      return (await app.inject({ method: 'POST', url, headers })).statusCode
    }
  }
}

t.test('tokens: the printed token opens a socket', async (t) => {
  const printed = []
  const { connect } = await start(t, 'tokens.md', 'Tokens', { log: (line) => printed.push(line) })
  const peer = await connect('/ws', printed[0])
  t.equal(await peer.next(), 'hello alice')
})

t.test('providers: a token of the provider opens a socket', async (t) => {
  const provider = await startKeyServer(t, createKey('key', 'RS256'))
  const plugin = (wsAuth) => Object.assign(
    (app, { issuers: [entry] }) => wsAuth(app, { issuers: [{ ...entry, issuer: provider.url, audience }] }),
    wsAuth
  )
  const { connect } = await start(t, 'providers.md', 'Identity providers', { plugin })
  const peer = await connect('/ws', await provider.token())
  t.equal(await peer.next(), 'hello alice')
})

t.test('policies: a caller needs the role, and the scope too for an alert', async (t) => {
  const { connect, post } = await start(t, 'policies.md', 'Policies and tenants')
  const admin = { sub: 'alice', roles: ['admin'] }
  const peer = await connect('/ops', sign(admin))
  t.equal(await peer.next(), 'hello admin')
  t.equal(await post('/alerts'), 401)
  t.equal(await post('/alerts', sign(admin)), 403)
  t.equal(await post('/alerts', sign({ ...admin, scope: 'alerts:write' })), 200)
})

t.test('lifecycle: a logout closes the socket, and its token is refused', async (t) => {
  const { connect, post } = await start(t, 'lifecycle.md', 'A connection\'s life')
  const token = sign({ sub: 'alice' })
  const peer = await connect('/ws', token)
  t.equal(await post('/logout', token), 200)
  t.equal((await peer.closed).code, 4401)
  t.equal(await post('/logout', token), 401)
})

t.test('sending: an admin hears who has arrived', async (t) => {
  const { connect } = await start(t, 'sending.md', 'Sending')
  const admin = await connect('/ws', sign({ sub: 'alice', roles: ['admin'] }))
  const guest = await connect('/ws', sign({ sub: 'bob' }))
  t.strictSame(await guest.drain(), ['hello bob'])
  t.strictSame(await admin.drain(), ['hello alice', '{"arrived":"alice"}', '{"arrived":"bob"}'])
})

t.test('channels: a reader gets the state and an edit, and a stranger gets neither', async (t) => {
  const { client } = await start(t, 'channels.md', 'Channels')
  const reader = client('/ws', { sub: 'bob' }).channel('doc/42')
  const message = queueOf(reader, 'message').next()
  t.strictSame((await queueOf(reader, 'subscribed').next()).state, { text: 'Hello' })
  t.equal(await client('/ws', { sub: 'alice', roles: ['editor'] }).channel('doc/42').call('edit', 'Bye'), 'saved')
  t.strictSame(await message, { text: 'Bye' })
  const stranger = client('/ws', { sub: 'eve' }).channel('doc/42')
  t.equal((await queueOf(stranger, 'unsubscribed').next()).code, 'FST_WS_AUTH_FORBIDDEN')
})

t.test('resuming: a client gets what was sent between two links', async (t) => {
  const { client, tick } = await start(t, 'resuming.md', 'Resuming')
  const reader = client('/news', { sub: 'alice' })
  await queueOf(reader, 'open').next()
  reader.reconnect()
  tick()
  t.equal((await queueOf(reader, 'open').next()).resumed, true)
  t.match(await reader.next(), /^"\d{4}-/)
})

t.test('hubs: a member calls a method, and an admin gets the alert', async (t) => {
  const { port, tick } = await start(t, 'hubs.md', 'Hubs')
  const accessTokenFactory = () => sign({ sub: 'alice', roles: ['member', 'admin'] })
  const chat = new HubConnectionBuilder().configureLogging('none')
    .withUrl(`http://127.0.0.1:${port}/chat`, { accessTokenFactory }).build()
  const alert = queueOf(chat, 'Alert').next()
  await chat.start()
  t.equal(await chat.invoke('echo', 'hello'), 'hello')
  tick()
  t.equal(await alert, 'disk full')
  await chat.stop()
})

t.test('scaling: a send on one node reaches the other', { skip: redisServer.skip }, async (t) => {
  const env = { REDIS_URL: (await startRedis(t)).url }
  const [one, other] = await Promise.all([0, 1].map(() => start(t, 'scaling.md', 'Scaling', { env })))
  const alice = await one.connect('/ws', sign({ sub: 'alice' }))
  await other.connect('/ws', sign({ sub: 'bob' }))
  t.strictSame([await alice.next(), await alice.next()], ['alice is here', 'bob is here'])
})
