import type { IncomingMessage } from 'node:http'
import fastifyWebsocket from '@fastify/websocket'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { WebSocket, WebSocketServer } from 'ws'
import type { WsAuthOptions } from '../../../types/options.js'
import { SUBPROTOCOL } from '../../protocol/messages.js'
import { errors } from '../../support/errors.js'
import { expectKeys, expectOption } from '../../support/expect.js'
import { beforeRoutingUpgrade, lifecycleOf } from '../../compat/fastify.js'
import { logThrown } from '../../support/failure.js'
import { type GuardedSocket, kOwner, setProtocol } from '../wire/guarded-socket.js'
import type { Link } from '../wire/outbox.js'
import { chooseOutbox, guardUpgrades } from '../wire/upgrades.js'
import { PublicOutbox } from '../wire/public-outbox.js'
import { hangUp, isUnwanted } from './routes/handler-gate.js'
import { adoptedBy, handshakeOf } from './handshake.js'
import { serveOtherUpgradesAsHttp } from '../../compat/neighbours/other-upgrades.js'
import { keepChoosing } from './protocol-choice.js'
import { routeProxiedUpgradesOnce } from '../../compat/neighbours/proxy.js'
import { chooseProtocol, type HandleProtocols, tokenIn } from './subprotocols.js'
import { proxyListenerOf } from '../../compat/neighbours/upgrade-marks.js'
import { keepVerifyClientOfMercurius } from '../../compat/neighbours/verify-client.js'

/** Each prepared server's outbox. Sibling scopes may each register the plugin over one server. */
const prepared = new WeakMap<WebSocketServer, Link['Outbox']>()

function choose (offered: Set<string>, request: IncomingMessage, appChoice: HandleProtocols | undefined): string | false {
  const handshake = handshakeOf(request)
  if (handshake === undefined && !offered.has(SUBPROTOCOL)) {
    return appChoice === undefined ? [...offered][0]! : appChoice(offered, request)
  }
  let chosen: ReturnType<typeof chooseProtocol>
  try {
    chosen = chooseProtocol(offered, request, appChoice)
  } catch (error) {
    // Fastify would swallow the error of a hijacked reply, and leave the socket open.
    handshake?.abandon(error)
    throw error
  }
  if (handshake?.speaksV1) {
    handshake.protocol = chosen || ''
    return SUBPROTOCOL
  }
  // A browser drops the connection unless one of its entries comes back, so with no other it has to be the token.
  return chosen ?? [...offered].find((entry) => tokenIn(entry) !== undefined) ?? false
}

/** Has the server make guarded sockets. An upgrade that was accepted early gets the socket that it has already. */
function takeOver (server: WebSocketServer, Outbox: Link['Outbox'], maxPayload: number, isBooting = () => false): void {
  prepared.set(server, Outbox)
  keepChoosing(server.options, choose, isBooting)
  guardUpgrades(server, Outbox, (request) => {
    const handshake = handshakeOf(request)
    // A few compressed bytes from a stranger could unpack to all of maxPayload.
    return handshake?.isUpgrade ? { maxPayload: Math.min(handshake.maxPayload, maxPayload), forbidsCompression: handshake.early !== undefined } : undefined
  })
  const { handleUpgrade } = server
  server.handleUpgrade = (request, transport, head, callback) => {
    // The app may have put another object in place of the options.
    keepChoosing(server.options, choose, isBooting)
    const early = handshakeOf(request)?.early
    if (early?.isOpen) early.handOver((socket) => callback(socket, request))
    else handleUpgrade.call(server, request, transport, head, callback)
  }
}

/** The proxy emits no `connection` and has no handler for a gate, so this stands directly before its own code. */
export function guardProxyServer (app: FastifyInstance, proxy: WebSocketServer): void {
  if (prepared.has(proxy)) return
  const main = app.websocketServer as WebSocketServer
  takeOver(proxy, proxy.constructor === main.constructor ? prepared.get(main)! : PublicOutbox, proxy.options.maxPayload || Infinity)
  const { handleUpgrade } = proxy
  proxy.handleUpgrade = (request, transport, head, callback) => {
    // An early upgrade's own call only opens the socket.
    const early = handshakeOf(request)?.early
    if (early?.isOpen === false) return handleUpgrade.call(proxy, request, transport, head, callback)
    handleUpgrade.call(proxy, request, transport, head, (socket) => {
      if (!mayAnnounce(socket, request) || adoptedBy(request)?.mayHearHeld() === false) return
      // The proxy asks the upstream for the same subprotocol.
      if (tokenIn(socket.protocol) !== undefined) setProtocol(socket, '')
      callback(socket, request)
    })
  }
}

function ignoreError (): void {}

async function prepare (app: FastifyInstance, server: WebSocketServer): Promise<void> {
  beforeRoutingUpgrade(app, (_raw, response) => {
    // @fastify/websocket hangs up in a hook, which runs neither for a URL that the router rejects nor outside its scope.
    response.on('finish', hangUp)
    // Its older versions do not listen while the hooks run, so a client's reset would be an uncaught exception.
    if (response.socket?.listenerCount('error') === 0) response.socket.on('error', ignoreError)
  })
  serveOtherUpgradesAsHttp(app.server)

  let isBooting = true
  takeOver(server, await chooseOutbox(server, app.log), Infinity, () => isBooting)
  app.addHook('onReady', async () => {
    isBooting = false
    if (proxyListenerOf(app.server) !== undefined) routeProxiedUpgradesOnce(app)
  })

  // Not a listener, which others could remove or get ahead of.
  const { emit } = server
  server.emit = function (event: string | symbol, ...args: unknown[]) {
    if (event === 'connection' && !mayAnnounce(args[0] as WebSocket, args[1] as IncomingMessage | undefined)) return false
    return emit.call(this, event, ...args)
  }
}

/** Hands a guarded socket to its handshake, and gives whether the server's `connection` listeners may have it. */
function mayAnnounce (socket: WebSocket, request: IncomingMessage | undefined): boolean {
  if (request === undefined) return true
  const handshake = handshakeOf(request)
  if (!handshake?.isUpgrade) return !isUnwanted(request)
  if (kOwner in socket) return handshake.adopt(socket as GuardedSocket)
  handshake.abandon(new errors.FST_WS_AUTH_INCOMPATIBLE('websocketServer.handleUpgrade was replaced, so this socket cannot be guarded; have the new function call the one that it replaces'))
  return false
}

/** The default of @fastify/websocket, but for an error that the logger throws at, which would end the process. */
function logAndTerminate (error: unknown, socket: WebSocket, request: FastifyRequest): void {
  logThrown(request.log, error, 'a WebSocket failed')
  socket.terminate()
}

/** Registers @fastify/websocket, or finds the app's, and has it hand guarded sockets to their handshakes. */
export async function loadSocketServer (app: FastifyInstance, { websocket }: WsAuthOptions): Promise<WebSocketServer> {
  if (app.hasDecorator('websocketServer')) {
    expectOption(websocket === undefined, 'websocket', 'be left out, since the app has registered @fastify/websocket itself; give the options to that')
  } else {
    expectKeys(websocket ?? {}, 'websocket', ['options', 'errorHandler', 'preClose'])
    // If a hook has to stand in for Fastify's closing flag, it must come before the one that closes the sockets.
    lifecycleOf(app)
    await app.register(fastifyWebsocket, { ...websocket, errorHandler: websocket?.errorHandler ?? logAndTerminate })
  }
  const server = app.websocketServer as WebSocketServer
  if (!prepared.has(server)) await prepare(app, server)
  keepVerifyClientOfMercurius(app)
  return server
}
