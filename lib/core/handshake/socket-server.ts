// Has the app's ws server make guarded sockets, and hand each to its handshake before any other code sees it.
import type { IncomingMessage } from 'node:http'
import fastifyWebsocket from '@fastify/websocket'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { WebSocket, WebSocketServer } from 'ws'
import type { WsAuthOptions } from '../../../types/options.js'
import { beforeRoutingUpgrade, lifecycleOf } from '../../compat/fastify.js'
import { type HandleProtocols, keepChoosing } from '../../compat/handle-protocols.js'
import { keepVerifyClientOfMercurius } from '../../compat/mercurius.js'
import { serveOtherUpgradesAsHttp } from '../../compat/node-http.js'
import { routeProxiedUpgradesOnce } from '../../compat/upgrade-listeners.js'
import { OWN_PROTOCOLS, SUBPROTOCOL } from '../../protocol/messages.js'
import { errors } from '../../support/errors.js'
import { expectKeys, expectOption } from '../../support/expect.js'
import { logThrown } from '../../support/failure.js'
import { type GuardedSocket, kOwner, setProtocol } from '../wire/guarded-socket.js'
import type { OutboxClass } from '../wire/outbox.js'
import { PublicOutbox } from '../wire/public-outbox.js'
import { chooseOutbox, guardUpgrades } from '../wire/upgrades.js'
import { tokenIn } from './carriers.js'
import { isUpgradeToPlainRoute } from './gate.js'
import { connectionOf, handshakeOf } from './handshake.js'
import { hangUp } from './refusal.js'

/** Each prepared server's outbox. Sibling scopes may each register the plugin over one server. */
const prepared = new WeakMap<WebSocketServer, OutboxClass>()

function choose (offered: Set<string>, request: IncomingMessage, appChoice?: HandleProtocols): string | false {
  const handshake = handshakeOf(request)
  if (handshake === undefined && !offered.has(SUBPROTOCOL)) {
    return appChoice === undefined ? [...offered][0]! : appChoice(offered, request)
  }
  // The application's subprotocol is its own choice among the entries that are not ours, or else the first of them.
  const entries = [...offered].filter((entry) => !OWN_PROTOCOLS.includes(entry) && tokenIn(entry) === undefined)
  let chosen: string | false | undefined = entries[0]
  try {
    if (chosen !== undefined && appChoice !== undefined) chosen = appChoice(new Set(entries), request)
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
function takeOver (server: WebSocketServer, Outbox: OutboxClass, maxPayload: number, isBooting = () => false): void {
  prepared.set(server, Outbox)
  keepChoosing(server.options, choose, isBooting)
  guardUpgrades(server, Outbox, (request) => {
    const handshake = handshakeOf(request)
    if (!handshake?.isUpgrade) return undefined
    // A few compressed bytes from a stranger could unpack to all of maxPayload.
    return { maxPayload: Math.min(handshake.maxPayload, maxPayload), forbidsCompression: handshake.early !== undefined }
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
  const Outbox = proxy.constructor === main.constructor ? prepared.get(main)! : PublicOutbox
  takeOver(proxy, Outbox, proxy.options.maxPayload || Infinity)
  const { handleUpgrade } = proxy
  proxy.handleUpgrade = (request, transport, head, callback) => {
    // An early upgrade's own call only opens the socket.
    const early = handshakeOf(request)?.early
    if (early?.isOpen === false) return handleUpgrade.call(proxy, request, transport, head, callback)
    handleUpgrade.call(proxy, request, transport, head, (socket) => {
      if (!mayAnnounce(socket, request) || connectionOf(request)?.isStillAuthorized() === false) return
      // The proxy asks the upstream for the same subprotocol.
      if (tokenIn(socket.protocol) !== undefined) setProtocol(socket, '')
      callback(socket, request)
    })
  }
}

function ignoreError (): void {}

async function prepare (app: FastifyInstance, server: WebSocketServer): Promise<void> {
  beforeRoutingUpgrade(app, (_raw, response) => {
    // @fastify/websocket hangs up in a hook, which does not run for a rejected URL or outside its scope.
    response.on('finish', hangUp)
    // Its older versions do not listen while the hooks run, so a client's reset would be an uncaught exception.
    if (response.socket?.listenerCount('error') === 0) response.socket.on('error', ignoreError)
  })
  serveOtherUpgradesAsHttp(app.server)

  let isBooting = true
  takeOver(server, await chooseOutbox(server, app.log), Infinity, () => isBooting)
  app.addHook('onReady', async () => {
    isBooting = false
    routeProxiedUpgradesOnce(app)
  })

  // Not a listener, which others could remove or get ahead of.
  const { emit } = server
  server.emit = function (event: string | symbol, ...args: unknown[]) {
    if (event === 'connection' && !mayAnnounce(args[0] as WebSocket, args[1] as IncomingMessage)) return false
    return emit.call(this, event, ...args)
  }
}

/** Hands a guarded socket to its handshake, and gives whether the server's `connection` listeners may have it. */
function mayAnnounce (socket: WebSocket, request: IncomingMessage | undefined): boolean {
  if (request === undefined) return true
  const handshake = handshakeOf(request)
  if (!handshake?.isUpgrade) return !isUpgradeToPlainRoute(request)
  if (kOwner in socket) return handshake.adopt(socket as GuardedSocket)
  handshake.abandon(new errors.FST_WS_AUTH_INCOMPATIBLE('websocketServer.handleUpgrade was replaced, ' +
    'so this socket cannot be guarded; have the new function call the one that it replaces'))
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
    expectOption(websocket === undefined, 'websocket',
      'be left out, since the app has registered @fastify/websocket itself; give the options to that')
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
