import { createHmac } from 'node:crypto'
import { subscribe } from 'node:diagnostics_channel'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { open, upgrade } from './peer.js'

export const secret = 'a secret that only the tests use'

const requests = new WeakMap()
subscribe('fastify-ws-auth.connect', ({ connection, request }) => requests.set(connection, request))

/** The upgrade request behind a connection. */
export const requestOf = (connection) => requests.get(connection)

export const nowInSeconds = () => Math.floor(Date.now() / 1000)

/** An HS256 token with exactly these claims, plus `iat` unless they name it. */
export function sign (claims, { key = secret, header } = {}) {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url')
  const input = `${encode({ alg: 'HS256', typ: 'JWT', ...header })}.${encode({ iat: nowInSeconds(), ...claims })}`
  return `${input}.${createHmac('sha256', key).update(input).digest('base64url')}`
}

/** A Fastify app that closes with the test and keeps its log lines, as text, in `app.logs`. */
export function createApp (t, serverOptions) {
  const logs = []
  const app = Fastify({ logger: { level: 'trace', stream: { write: (line) => logs.push(line) } }, ...serverOptions })
  app.decorate('logs', logs)
  t.teardown(() => app.close())
  return app
}

/** Listens on loopback. `upgrade` and `open` take a path; `connect` takes claims and also gives the server's side. */
export async function listen (app, wantedPort = 0) {
  await app.listen({ port: wantedPort, host: '127.0.0.1' })
  const { port } = app.server.address()
  const url = `ws://127.0.0.1:${port}`
  return {
    app,
    port,
    url,
    origin: `http://127.0.0.1:${port}`,
    upgrade: (path, options) => upgrade(url + path, options),
    open: (path, options) => open(url + path, options),
    async connect (claims, path = '/ws', options) {
      const before = new Set(app.wsAuth.all().local())
      const peer = await open(url + path, { token: sign(claims), ...options })
      peer.connection = [...app.wsAuth.all().local()].find((connection) => !before.has(connection))
      return peer
    }
  }
}

export function echo (socket) {
  socket.on('message', (data, isBinary) => socket.send(data, { binary: isBinary }))
}

/** A listening app with the plugin, an echo route at `/ws`, and whatever `addRoutes` adds. */
export async function startApp (t, options, addRoutes, serverOptions) {
  const app = createApp(t, serverOptions)
  await app.register(wsAuth, { jwt: { secret }, ...options })
  app.get('/ws', { websocket: true }, echo)
  await addRoutes?.(app)
  return listen(app)
}

/** Holds code at a point until the test lets it go: await `reached`, act, then `release()`. */
export function gate () {
  const held = {}
  const released = new Promise((resolve) => { held.release = resolve })
  held.reached = new Promise((resolve) => {
    held.wait = () => {
      resolve()
      return released
    }
  })
  return held
}
