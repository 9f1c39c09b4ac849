// An app's own tests, as Jest runs them: with its own `require`, and with other globals than Node's modules see.
/* global afterEach, expect, test */
const { generateKeyPair, sign } = require('node:crypto')
const { once } = require('node:events')
const { createServer } = require('node:http')
const { promisify } = require('node:util')
const Fastify = require('fastify')
const wsAuth = require('fastify-ws-auth')
const { connect } = require('fastify-ws-auth/client')
const { addHub, HubError } = require('fastify-ws-auth/hub')
const { exports: subpaths } = require('fastify-ws-auth/package.json')
const { HubConnectionBuilder, LogLevel } = require('@microsoft/signalr')

const jwt = { secret: 'a secret that only the tests use' }

const teardowns = []
afterEach(async () => {
  for (const step of teardowns.splice(0).reverse()) await step()
})

async function start (options, addRoutes) {
  const app = Fastify()
  teardowns.push(() => app.close())
  await app.register(wsAuth, options)
  app.get('/admin', { websocket: true, policy: 'admin' }, (socket, request) =>
    socket.send(`hello ${request.identity.user}`)
  )
  addRoutes?.(app)
  const origin = await app.listen({ port: 0, host: '127.0.0.1' })
  function open (token) {
    const client = connect(`${origin.replace('http', 'ws')}/admin`, { token })
    client.on('error', () => {})
    teardowns.push(() => client.abort())
    return client
  }
  return { app, origin, open }
}

test.each(Object.keys(subpaths))('%s loads', (subpath) => {
  expect(Object.keys(require(`fastify-ws-auth${subpath.slice(1)}`))).not.toHaveLength(0)
})

test('a client is admitted, refreshed and sent to, and another is refused', async () => {
  const { app, open } = await start({ jwt, transformClaims: (payload) => payload })
  const client = open(() => app.jwt.sign({ sub: 'alice', role: 'admin' }))
  expect(await client.next()).toBe('hello alice')
  await client.refresh()
  for (const data of [{ type: 'alert' }, Buffer.of(1), Uint8Array.of(2)]) app.wsAuth.to({ user: 'alice' }).send(data)
  expect([await client.next(), [...await client.next()], [...await client.next()]])
    .toEqual(['{"type":"alert"}', [1], [2]])
  await expect(open(() => app.jwt.sign({ sub: 'bob' })).next()).rejects.toMatchObject({ code: 'FST_WS_AUTH_FORBIDDEN' })
})

test('injectWS opens a protected route', async () => {
  const { app } = await start({ jwt })
  const socket = await app.injectWS('/admin', {
    headers: { authorization: `Bearer ${app.jwt.sign({ sub: 'alice', role: 'admin' })}` }
  })
  expect(await app.wsAuth.to({ user: 'alice' }).count()).toBe(1)
  socket.terminate()
})

test('an issuer\'s keys are fetched and used', async () => {
  const { publicKey, privateKey } = await promisify(generateKeyPair)('ed25519')
  const keys = createServer((request, response) =>
    response.end(JSON.stringify({ keys: [publicKey.export({ format: 'jwk' })] }))
  ).listen(0, '127.0.0.1')
  teardowns.push(() => keys.close().closeAllConnections())
  await once(keys, 'listening')
  const issuer = `http://127.0.0.1:${keys.address().port}`
  const { open } = await start({ issuers: [{ issuer, audience: 'api', jwksUri: `${issuer}/keys` }] })
  const claims = { iss: issuer, aud: 'api', sub: 'alice', role: 'admin', exp: Math.floor(Date.now() / 1000) + 600 }
  const input = [{ alg: 'EdDSA' }, claims]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.')
  expect(await open(() => `${input}.${sign(null, Buffer.from(input), privateKey).toString('base64url')}`).next())
    .toBe('hello alice')
})

test('a hub answers, and the subpaths share the error classes', async () => {
  const { app, origin } = await start({ jwt }, (app) => {
    expect(() => addHub(app, '/wrong', { unknown: true })).toThrow(wsAuth.errors.FST_WS_AUTH_INVALID_OPTION)
    addHub(app, '/hub', { methods: { echo: (call, value) => value, fail () { throw new HubError('not today') } } })
  })
  const client = new HubConnectionBuilder()
    .withUrl(`${origin}/hub`, { accessTokenFactory: () => app.jwt.sign({ sub: 'alice' }) })
    .configureLogging(LogLevel.None)
    .build()
  teardowns.push(() => client.stop())
  await client.start()
  expect(await client.invoke('echo', { a: [1] })).toEqual({ a: [1] })
  await expect(client.invoke('fail')).rejects.toThrow('not today')
})
