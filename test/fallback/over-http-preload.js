// Makes the tests of a process go over the fallback: `node --import ./over-http-preload.js?streamed`, or `?polled`.
// It prints a TAP comment for what suites.slow.js has to check: each tunnel, real upgrade and test left out.
import { subscribe } from 'node:diagnostics_channel'
import { register } from 'node:module'
import { Socket } from 'node:net'
import signalr11 from '@microsoft/signalr'
import fastifyPlugin from 'fastify-plugin'
import wsAuth from 'fastify-ws-auth'
import { connect as connectClient } from 'fastify-ws-auth/client'
import { httpFallback } from 'fastify-ws-auth/client/fallback'
import { addFallback } from 'fastify-ws-auth/fallback'
import signalr8 from 'signalr8'
import { TestBase } from 'tap'
import WebSocket from 'ws'
import { FRAMES_TYPE, LINK_HEADER, OFFSET_HEADER } from '../../dist/lib/protocol/fallback.js'
import { LEFT_OUT } from './over-http-left-out.js'
import { carriedWebSocket } from './over-http-socket.js'

const mode = new URL(import.meta.url).search.slice(1)
const polls = mode === 'polled'

const note = (fact) => process.stdout.write(`# over-http: ${fact}\n`)

register('./over-http-hooks.js', import.meta.url, { data: import.meta.url })

// The server.

export const plugin = fastifyPlugin(async (app, options) => {
  await wsAuth(app, options)
  addFallback(app)
}, wsAuth[Symbol.for('plugin-meta')])

/** As the manual advises. Otherwise Fastify refuses a hub's polls and POSTs from the start of `app.close()`. */
export const forHubs = (startApp) => (t, options, addRoutes, serverOptions) =>
  startApp(t, options, addRoutes, { return503OnClosing: false, ...serverOptions })

subscribe('fastify.initialization', ({ fastify: { server } }) => {
  // A listener would change what Node does with an upgrade.
  const { emit } = server
  server.emit = function (event, ...args) {
    const [, socket] = args
    if (event === 'upgrade' && socket instanceof Socket) note('real upgrade')
    else if (event === 'upgrade' && 'stage' in socket) socket.once('close', () => note(`tunnel ${socket.stage}`))
    return emit.call(this, event, ...args)
  }
})

// Plain peers.

export const CarriedWebSocket = carriedWebSocket({ polls })

// The included client.

/** The client opens its link while it handles its WebSocket's error. The link goes where that WebSocket was going. */
let blockedUrl
const linkUrls = new Map()

export class BlockedWebSocket extends WebSocket {
  constructor (url, protocols) {
    const createConnection = (_options, done) => done(new Error('the network blocks WebSockets'))
    super(url, protocols, { createConnection })
    this.on('error', () => { blockedUrl = this.url.replace('ws', 'http') })
  }
}

export const connect = (url, options) =>
  connectClient(url, { WebSocket: BlockedWebSocket, fallback: httpFallback, ...options })

const { fetch } = globalThis
globalThis.fetch = async (url, init) => {
  const link = init?.headers?.[LINK_HEADER]
  if (link === undefined) return fetch(url, init)
  const isOpening = !(OFFSET_HEADER in init.headers)
  if (isOpening) linkUrls.set(link, blockedUrl ?? url)
  blockedUrl = undefined
  const response = await fetch(linkUrls.get(link), init)
  // Plays a proxy that holds a response back until it ends.
  const isHeld = polls && isOpening && response.headers.get('content-type') === FRAMES_TYPE
  return isHeld ? new Response(await response.arrayBuffer(), response) : response
}

// SignalR's clients. Events carry only text, so a client that speaks MessagePack always polls.

for (const { HubConnectionBuilder: { prototype }, HttpTransportType } of [signalr11, signalr8]) {
  const { withUrl } = prototype
  const transport = HttpTransportType.LongPolling | (polls ? 0 : HttpTransportType.ServerSentEvents)
  prototype.withUrl = function (url, options) {
    // A test that insists on a WebSocket gets a carried one.
    const chosen = options?.transport || options?.WebSocket ? { WebSocket: CarriedWebSocket } : { transport }
    return withUrl.call(this, url, { ...chosen, ...options })
  }
}

// tap. Its own filters take only patterns, and cannot tell which of them matched nothing.

const { sub } = TestBase.prototype
TestBase.prototype.sub = function (Class, extra, caller) {
  if (!LEFT_OUT[mode].includes(extra.name)) return sub.call(this, Class, extra, caller)
  note(`left out ${extra.name}`)
  return Promise.resolve()
}
