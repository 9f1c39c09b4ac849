import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, symlinkSync } from 'node:fs'
import { Agent, createServer, request } from 'node:http'
import { request as secureRequest } from 'node:https'
import { promisify } from 'node:util'
import websocket from '@fastify/websocket'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { buildValidatorCompiler } from '../../dist/lib/compat/fastify.js'
import { createApp, echo, listen, secret, sign, startApp } from '../helpers/app.js'
import { createCertificate, openssl } from '../helpers/certificate.js'
import { bearer, exchange, rawSocket, upgradeText } from '../helpers/handshake.js'

const jwt = { secret }
const H2C = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AAEAAEAAAAIAAAAB' }

function addMirror (app) {
  app.all('/mirror', async ({ method, headers, raw, body, query }) =>
    ({ method, headers, raw: raw.rawHeaders, body, query })
  )
  app.get('/slow', async () => new Promise((resolve) => setTimeout(resolve, 20, 'slow')))
}

/** Sends a request with `chunks` as its body, and gives the status and text of the answer. */
async function ask (options, chunks = [], send = request) {
  const outgoing = send({ host: '127.0.0.1', path: '/mirror?a=1', ...options })
  for (const chunk of chunks) outgoing.write(chunk)
  const [response] = await once(outgoing.end(), 'response')
  return [response.statusCode, (await response.toArray()).join('')]
}

t.test('an Upgrade that is not websocket is answered as plain Fastify answers', async (t) => {
  const plain = createApp(t)
  addMirror(plain)
  const servers = [await listen(plain), await startApp(t, {}, addMirror)]
  const agent = new Agent({ keepAlive: true, maxSockets: 1 })
  t.teardown(() => agent.destroy())
  let connections = 0
  servers[1].app.server.on('connection', () => connections++)

  const text = { 'content-type': 'text/plain' }
  for (const offer of [
    H2C,
    { connection: 'upgrade', upgrade: 'TLS/1.2' },
    { connection: 'keep-alive, Upgrade', upgrade: 'other' }
  ]) {
    for (const [options, chunks] of [
      [{ headers: { 'x-name': 'caf\xe9' } }],
      [{ path: '/nowhere' }],
      [{ method: 'POST', headers: { 'content-type': 'application/json', 'content-length': 7 } }, ['{"a":1}']],
      [{ method: 'PUT', headers: text }, ['in ', 'x'.repeat(300_000), ' chunks']],
      [{ method: 'POST', headers: { ...text, expect: '100-continue' } }, ['GET /slow HTTP/1.1\r\n\r\n']]
    ]) {
      const headers = { host: 'app.example', ...offer, ...options.headers }
      const [expected, found] = await Promise.all(
        servers.map(({ port }) => ask({ ...options, headers, port, agent }, chunks))
      )
      t.ok(found.join() === expected.join(), `${options.method ?? 'GET'} with ${offer.upgrade}: ${expected[0]}`)
    }
  }
  t.equal(connections, 1)
})

t.test('such a request meets the same guard, and keeps its place in a pipeline', async (t) => {
  const { port } = await startApp(t, {}, (app) => {
    addMirror(app)
    app.get('/ops', { policy: 'admin', wsHandler: echo }, async () => 'ops')
  })
  const statusFor = async (path, headers) =>
    (await ask({ port, path, agent: false, headers: { ...H2C, ...headers } }))[0]
  t.strictSame(
    [await statusFor('/ops'), await statusFor('/ops', bearer({ sub: 'a', role: 'admin' })), await statusFor('/ws')],
    [401, 200, 426]
  )

  const slow = 'GET /slow HTTP/1.1\r\nhost: a\r\n\r\n'
  const { answer } = await exchange(
    port,
    slow + slow + upgradeText('/ops', { upgrade: 'h2c', connection: 'upgrade, close' })
  )
  t.strictSame(answer.match(/HTTP\/1.1 \d+/g), ['HTTP/1.1 200', 'HTTP/1.1 200', 'HTTP/1.1 401'])

  const filler = Object.fromEntries(Array.from({ length: 1100 }, (_, index) => [`h${index}`, 1]))
  const crowded = await exchange(
    port,
    upgradeText('/mirror', { upgrade: 'h2c', ...filler, 'content-length': slow.length }) + slow +
    slow.replace('/slow', '/ops').replace('a\r', 'a\r\nconnection: close\r')
  )
  t.notMatch(crowded.answer, 'slow', 'a body is never read as a request')
})

t.test('the same holds over TLS', { skip: openssl.skip }, async (t) => {
  const { key, cert } = createCertificate(t.testdir())
  for (const http2 of [false, true]) {
    const { port } = await startApp(t, {}, addMirror, { http2, https: { key, cert, allowHTTP1: true } })
    const [status, text] = await ask(
      { port, ca: cert, agent: false, method: 'POST', headers: { ...H2C, 'content-type': 'text/plain' } },
      ['body'],
      secureRequest
    )
    t.strictSame([status, JSON.parse(text).body], [200, 'body'])
  }
})

t.test('the same holds on a second address, whose upgrades Fastify forwards, and when the caller leaves early', async (t) => {
  const { app } = await startApp(t, {}, addMirror)
  const second = createServer(app.routing).on('upgrade', app.server.emit.bind(app.server, 'upgrade'))
  await once(second.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => second.close())
  const { port } = second.address()
  const leaver = await rawSocket(port)
  const bodiless = upgradeText('/mirror', { upgrade: 'h2c', 'content-type': 'text/plain', 'content-length': 9 })
  leaver.write(bodiless.replace('GET', 'POST'), () => leaver.resetAndDestroy())
  const [status, text] = await ask(
    { port, agent: false, method: 'POST', headers: { ...H2C, 'content-type': 'text/plain' } },
    ['body']
  )
  t.strictSame([status, JSON.parse(text).body], [200, 'body'])
})

const symbolFor = (app, name) => Object.getOwnPropertySymbols(app).find(({ description }) => description === name)

t.test('a Fastify that would log tokens, or cannot validate, stops the boot', async (t) => {
  for (const [message, change] of [
    [/incomingRequest.*logged/, (app) => { app[symbolFor(app, 'fastify.logController')].incomingRequest = undefined }],
    [/routing.*logged/, (app) => { delete app.routing }]
  ]) {
    const app = createApp(t)
    change(app)
    await t.rejects(app.register(wsAuth, { jwt }).ready(), { code: 'FST_WS_AUTH_INCOMPATIBLE', message })
  }
  const app = createApp(t)
  app[symbolFor(app, 'fastify.schemaController')].getValidatorBuilder = undefined
  t.throws(() => buildValidatorCompiler(app, {}), { code: 'FST_WS_AUTH_INCOMPATIBLE' })
})

t.test('without Fastify\'s closing flag the plugin warns, and still closes with 1001', async (t) => {
  const app = createApp(t)
  delete app[symbolFor(app, 'fastify.state')].closing
  await app.register(wsAuth, { jwt })
  const peer = await (await listen(app.get('/ws', { websocket: true }, echo))).connect({ sub: 'alice' })
  await app.close()
  t.equal((await peer.closed).code, 1001)
  t.equal(app.logs.filter((line) => line.includes('does not show when it is closing')).length, 1)
})

/** Gives the `lib` folder of a second copy of the package. */
function copyPackage (t) {
  const folder = t.testdir({ 'package.json': '{"type":"module"}' })
  cpSync(new URL('../../dist/lib', import.meta.url), `${folder}/lib`, { recursive: true })
  for (const [name, target] of [['types', '../../dist/types'], ['node_modules', '../../node_modules']]) {
    symlinkSync(new URL(target, import.meta.url), `${folder}/${name}`)
  }
  return `${folder}/lib`
}

t.test('a hub from a second copy of the package is refused at boot', async (t) => {
  const { addHub } = await import(`${copyPackage(t)}/hub/index.js`)
  await t.rejects(startApp(t, {}, (app) => addHub(app, '/hub')), { code: 'FST_WS_AUTH_INCOMPATIBLE' })
})

t.test('two copies of the package each guard their own scope', async (t) => {
  const { default: copy } = await import(`${copyPackage(t)}/index.js`)

  const app = createApp(t)
  await app.register(websocket)
  const scopes = { '/a': wsAuth, '/b': copy }
  for (const [path, plugin] of Object.entries(scopes)) {
    await app.register(async (scope) => {
      await scope.register(plugin, { jwt: { secret: secret + path } })
      scopes[path] = scope.get(path, { websocket: true }, echo)
    })
  }
  const { open, upgrade } = await listen(app)
  for (const [path, other] of [['/a', '/b'], ['/b', '/a']]) {
    const token = sign({ sub: 'alice' }, { key: secret + path })
    t.strictSame([(await upgrade(path)).status, (await upgrade(other, { token })).status], [401, 401])
    const peer = await open(path, { token })
    peer.send('hi')
    t.equal(await peer.next(), 'hi')
    await scopes[path].wsAuth.revoke({ user: 'alice' })
    t.equal((await peer.closed).code, 4401)
  }
})

t.test('a cluster worker on the default broker is warned', async (t) => {
  const { stdout } = await promisify(execFile)(process.execPath, ['-e', `
    const cluster = require('node:cluster')
    const boot = (name, options) => require('fastify')({ logger: { name } })
      .register(require('fastify-ws-auth'), { jwt: { secret: '${secret}' }, ...options })
      .ready()
    if (cluster.isPrimary) {
      cluster.setupPrimary({ exec: 'worker', execArgv: process.execArgv })
      cluster.fork()
    } else {
      const broker = require('fastify-ws-auth').memoryBroker()
      Promise.all([boot('default'), boot('chosen', { broker })]).then(() => cluster.worker.disconnect())
    }
  `], { cwd: new URL('../..', import.meta.url), timeout: 25_000 })
  t.matchStrict(stdout.trim().split('\n').map((line) => JSON.parse(line)), {
    length: 1,
    0: { name: 'default', level: 40, msg: /revoke.*other workers/ }
  })
})
