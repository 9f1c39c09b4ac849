import { once } from 'node:events'
import { connect } from 'node:net'
import { sign, startApp } from './app.js'

export const bearer = (claims) => ({ authorization: `Bearer ${sign(claims)}` })

export const withStatus = (statusCode, message = 'thrown by the app') =>
  Object.assign(new Error(message), { statusCode })

export const never = () => new Promise(() => {})

export function sendIdentity (socket, request) {
  socket.send(JSON.stringify({ ...request.identity, requestUser: request.user }))
}

/** What a route with `sendIdentity` said, or `'<status> <code without its prefix>'` for a refusal. */
export async function outcomeOf ({ status, peer, body }) {
  if (peer === undefined) return `${status} ${JSON.parse(body).code.replace('FST_WS_AUTH_', '')}`
  const identity = JSON.parse(await peer.next())
  peer.socket.terminate()
  return identity
}

/** Adds `identify`, which gives an upgrade's outcome, and `who`, which shortens an identity to its user or scheme. */
export function withProbes (server) {
  const identify = async (options, path = '/me') => outcomeOf(await server.upgrade(path, options))
  async function who (options, path) {
    const outcome = await identify(options, path)
    return typeof outcome === 'string' ? outcome : outcome.user ?? outcome.scheme
  }
  return { ...server, identify, who }
}

/** `startApp`, with `sendIdentity` at `/me` for the default policy and at `/guest` for `'anonymous'`. */
export async function startProbedApp (t, options, addRoutes, serverOptions) {
  return withProbes(await startApp(t, options, (app) => {
    app.get('/me', { websocket: true }, sendIdentity)
    app.get('/guest', { websocket: true, policy: 'anonymous' }, sendIdentity)
    return addRoutes?.(app)
  }, serverOptions))
}

/** An upgrade request as text, for what no client library would send. */
export function upgradeText (path, headers) {
  const all = {
    host: 'localhost',
    connection: 'Upgrade',
    upgrade: 'websocket',
    'sec-websocket-version': 13,
    'sec-websocket-key': 'A'.repeat(22) + '==',
    ...headers
  }
  return [`GET ${path} HTTP/1.1`, ...Object.entries(all).map(([name, value]) => `${name}: ${value}`), '', '']
    .join('\r\n')
}

export async function rawSocket (port) {
  const socket = connect(port, '127.0.0.1').on('error', () => {})
  await once(socket, 'connect')
  return socket
}

/** Sends `text` and gives all of the answer. Unless that is a 101, it waits for the server to hang up. */
export async function exchange (portOrSocket, text) {
  const socket = typeof portOrSocket === 'number' ? await rawSocket(portOrSocket) : portOrSocket
  let answer = ''
  socket.on('data', (chunk) => {
    answer += chunk
    if (answer.startsWith('HTTP/1.1 101')) socket.destroy()
  })
  socket.write(text, 'latin1')
  await new Promise((resolve) => socket.on('close', resolve))
  return { status: Number(answer.slice(9, 12)), answer }
}

export const logLines = (app) => app.logs.map((line) => JSON.parse(line))
