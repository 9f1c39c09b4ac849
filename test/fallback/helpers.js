import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { request } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { httpFallback } from 'fastify-ws-auth/client/fallback'
import { addFallback } from 'fastify-ws-auth/fallback'
import WebSocket from 'ws'
import { createFrameReader, frameHeader, TEXT } from '../../dist/lib/protocol/fallback.js'
import { clientOf } from '../channels/helpers.js'
import { sign, startApp } from '../helpers/app.js'

export const alice = { sub: 'alice' }

export const frame = (payload, opcode = TEXT) =>
  Buffer.concat([frameHeader(opcode, Buffer.byteLength(payload)), Buffer.from(payload)])

/** `startApp`, with the fallback. */
export function startFallback (t, options, addRoutes, serverOptions) {
  return startApp(t, options, (app) => {
    addFallback(app)
    return addRoutes?.(app)
  }, serverOptions)
}

/** Dials as if through a proxy that strips the upgrade. */
export const stripped = (url, protocols) => new WebSocket(url, protocols, {
  finishRequest (upgrade) {
    upgrade.removeHeader('upgrade')
    upgrade.end()
  }
})

/** The included client, on a network that blocks WebSockets. */
export const blockedClient = (t, server, claims = alice, options) =>
  clientOf(t, server, claims, { fallback: httpFallback, WebSocket: stripped, ...options })

/** A request on a socket of its own, with its head sent. */
export function begin (t, url, method, headers) {
  const given = Object.entries(headers ?? {}).filter(([, value]) => value !== undefined)
  const sent = request(url, { method, headers: Object.fromEntries(given), agent: false }).on('error', () => {})
  t.teardown(() => { sent.destroy() })
  sent.flushHeaders()
  return Object.assign(sent, { answered: new Promise((resolve) => sent.on('response', resolve)) })
}

/** A response's status, and for an error its code without the prefix. */
export async function outcomeOf (answered) {
  const response = await answered
  const body = await buffer(response)
  const code = /"code":"FST_WS_AUTH_(\w+)"/.exec(body)?.[1]
  return code === undefined ? response.statusCode : `${response.statusCode} ${code}`
}

/** Speaks the fallback's protocol by hand. */
export class Link {
  secret = randomUUID()
  sent = 0
  received = 0
  #frames = []
  #read = createFrameReader()

  constructor (t, { origin }, { path = '/ws', headers } = {}) {
    Object.assign(this, { t, origin, path, headers })
  }

  /** `to` is another node. */
  begin (method, { to = this, headers } = {}) {
    const own = { 'ws-auth-link': this.secret, 'sec-ws-auth': 1, ...this.headers, ...headers }
    return begin(this.t, to.origin + this.path, method, own)
  }

  /** Gives the response, unread. */
  ask (claims = alice, headers) {
    const protocols = claims ? `bearer.${sign(claims)}` : undefined
    return this.begin('GET', { headers: { 'ws-auth-protocols': protocols, ...headers } }).end().answered
  }

  async open (claims, headers) {
    this.stream = (await this.ask(claims, headers)).on('error', () => {})
    this.chunks = this.stream[Symbol.asyncIterator]()
    await this.next()
    return this
  }

  /** The next frame of the stream, as `[opcode, text]`, or `undefined` at its end. */
  async nextFrame () {
    while (this.#frames.length === 0) {
      const { value } = await this.chunks.next().catch(() => ({}))
      if (value === undefined) return undefined
      this.#frames.push(...this.#take(value))
    }
    return this.#frames.shift()
  }

  async next () {
    return (await this.nextFrame())?.[1]
  }

  post (body, { offset = this.sent, to, headers } = {}) {
    return outcomeOf(this.begin('POST', { to, headers: { 'ws-auth-offset': offset, ...headers } }).end(body).answered)
  }

  async send (payload, { opcode, ...options } = {}) {
    const body = frame(payload, opcode)
    const outcome = await this.post(body, options)
    if (outcome === 200) this.sent += body.length
    return outcome
  }

  beginPoll ({ offset = this.received, to } = {}) {
    return this.begin('GET', { to, headers: { 'ws-auth-offset': offset } }).end()
  }

  /** The texts that one poll brings. */
  async poll () {
    return this.#take(await buffer(await this.beginPoll().answered)).map(([, text]) => text)
  }

  async startPolling () {
    await this.poll()
    while (await this.nextFrame());
    return this
  }

  #take (bytes) {
    this.received += bytes.length
    return this.#read(bytes).map(([opcode, payload]) => [opcode, Buffer.from(payload).toString()])
  }
}

/** The server's socket of the connection that opened last. */
export const lastSocket = ({ app }) => [...app.websocketServer.clients].at(-1)

export const closeOf = async (socket) => (await once(socket, 'close'))[0]

/** Resolves once a request's head has reached the server. Call it before the request is made. */
export function arrival ({ app: { server } }) {
  const { emit } = server
  return new Promise((resolve) => {
    server.emit = function (event, ...args) {
      if (event === 'request') {
        server.emit = emit
        setImmediate(resolve)
      }
      return emit.call(this, event, ...args)
    }
  })
}
