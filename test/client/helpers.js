import { once } from 'node:events'
import FakeTimers from '@sinonjs/fake-timers'
import { connect } from 'fastify-ws-auth/client'
import { WebSocketServer } from 'ws'
import { Peer } from '../helpers/peer.js'

export const quickly = { min: 5, max: 20 }

/** Keeps values in order for a test to await one by one; `all` has every one so far. */
export function createFeed () {
  const all = []
  let read = 0
  let wake = () => {}
  return {
    all,
    push (value) {
      all.push(value)
      wake()
    },
    async next () {
      while (read === all.length) await new Promise((resolve) => { wake = resolve })
      return all[read++]
    }
  }
}

/** A client that is aborted with the test, with a feed in `seen` for each event but `message`. */
export function startClient (t, url, options) {
  const client = connect(url, { backoff: quickly, ...options })
  t.teardown(() => client.abort())
  const seen = {}
  for (const name of ['open', 'close', 'error', 'sent', 'refresh', 'statechange']) {
    seen[name] = createFeed()
    client.on(name, seen[name].push)
  }
  return { client, seen }
}

/** A `ws` server that knows nothing of the plugin. `peers` feeds the server's side of each connection. */
export async function startPlainServer (t, options) {
  const server = new WebSocketServer({ port: 0, host: '127.0.0.1', ...options })
  const peers = createFeed()
  server.on('connection', (socket, request) => peers.push(Object.assign(new Peer(socket), { request })))
  t.teardown(() => {
    for (const socket of server.clients) socket.terminate()
    server.close()
  })
  await once(server, 'listening')
  return { server, peers, url: `ws://127.0.0.1:${server.address().port}` }
}

/** A plain server with a client that is open on it. */
export async function startPair (t, options) {
  const { peers, url } = await startPlainServer(t)
  const { client, seen } = startClient(t, url, options)
  await seen.open.next()
  return { client, seen, peers, url, peer: await peers.next() }
}

const MARKER = 'a-marker'

/** A standard WebSocket whose server is the test. */
class ScriptedSocket extends EventTarget {
  readyState = 0
  protocol = ''
  sent = []
  createdAt = performance.now()

  constructor (url, protocols) {
    super()
    Object.assign(this, { url, protocols })
  }

  send (data) {
    this.sent.push(data)
  }

  close () {
    this.readyState = 2
  }

  get refreshes () {
    return this.sent.filter((data) => data.startsWith(MARKER)).map((data) => JSON.parse(data.slice(MARKER.length)))
  }

  accept (protocol = '') {
    Object.assign(this, { protocol, readyState: 1 })
    this.dispatchEvent(new Event('open'))
  }

  receive (data) {
    this.dispatchEvent(Object.assign(new Event('message'), { data }))
  }

  welcome (fields) {
    this.accept('ws-auth.v1')
    this.receive(JSON.stringify({
      type: 'welcome', marker: MARKER, expiresIn: null, heartbeat: null, protocol: '', ...fields
    }))
  }

  control (message) {
    this.receive(MARKER + (typeof message === 'string' ? message : JSON.stringify(message)))
  }

  end (code = 1006, reason = '') {
    this.readyState = 3
    this.dispatchEvent(Object.assign(new Event('close'), { code, reason }))
  }
}

/** A client with the default options, on a fake clock and scripted sockets, for what would take minutes or days. */
export async function startScripted (t, options) {
  const clock = FakeTimers.install({ toFake: ['setTimeout', 'clearTimeout', 'performance', 'Date'] })
  t.teardown(() => clock.uninstall())
  const sockets = []
  const WebSocket = (url, protocols) => sockets[sockets.push(new ScriptedSocket(url, protocols)) - 1]
  const started = startClient(t, 'ws://127.0.0.1/scripted', { backoff: undefined, WebSocket, ...options })
  await clock.tickAsync(0)
  return { ...started, clock, sockets }
}

/** A `token` option that gives `t1`, `t2` and so on, and keeps why it was asked in `reasons`. */
export function countingToken () {
  const token = ({ reason }) => `t${token.reasons.push(reason)}`
  token.reasons = []
  return token
}

export const codesOf = (feed) => feed.all.map(({ code }) => code)
