// Runs the program at the top of each page about access. Only its port and its provider are replaced.
import Fastify from 'fastify'
import t from 'tap'
import { secret, sign } from '../helpers/app.js'
import { audience, createKey, startKeyServer } from '../helpers/oidc-keys.js'
import { open } from '../helpers/peer.js'
import { sampleRunner } from './run-sample.js'

async function start (t, page, title, { plugin = (wsAuth) => wsAuth, log } = {}) {
  const app = Fastify()
  t.teardown(() => app.close())
  const listen = app.listen.bind(app)
  app.listen = () => listen({ port: 0, host: '127.0.0.1' })
  const load = async (name) => ({ default: name === 'fastify' ? () => app : plugin((await import(name)).default) })
  await sampleRunner(page)(title, 0, { load, console: { log }, process: { env: { JWT_SECRET: secret } } })

  const { port } = app.server.address()
  return {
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
