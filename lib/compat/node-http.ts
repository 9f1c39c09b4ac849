// Older Node cannot treat an upgrade as a plain request. This uses the function that reads HTTP from a socket, and the
// socket's current response, neither of which is public.
import http, { type IncomingMessage, type Server, type ServerResponse } from 'node:http'
import type { Socket } from 'node:net'

/** What HTTP clients offer unasked on ordinary requests. */
const OPTIONAL_PROTOCOL = /^(?:h2c|tls\/)/i
const WEBSOCKET = /(?:^|,)\s*websocket\s*(?:,|$)/i

/** Node keeps this many header lines of a request, unless `maxHeadersCount` says otherwise. */
const DEFAULT_MAX_HEADERS = 1000

const kFirstReading = Symbol('fastify-ws-auth.firstReading')
const kPrepared = Symbol.for('fastify-ws-auth.otherUpgrades')

type HttpSocket = Socket & { [kFirstReading]?: IncomingMessage, _httpMessage?: ServerResponse | null }
type HttpServer = Server & { shouldUpgradeCallback?: (request: IncomingMessage) => boolean }

type ReadHttp = (this: Server, socket: Socket) => void

/** Has a server read HTTP from a socket. Emitting `connection` would too, but the app would hear of it twice. */
const readHttp = process.versions.bun ? undefined : Reflect.get(http, '_connectionListener') as ReadHttp | undefined

function isPlainRequest (server: Server, { headers: { upgrade = '' } }: IncomingMessage): boolean {
  if (upgrade === 'websocket' || WEBSOCKET.test(upgrade)) return false
  // A listener beside that of @fastify/websocket may be there for a protocol of its own.
  return OPTIONAL_PROTOCOL.test(upgrade) || server.listenerCount('upgrade') === 1
}

function headWithoutUpgrade ({ method, url, httpVersion, rawHeaders }: IncomingMessage): Buffer {
  let head = `${method} ${url} HTTP/${httpVersion}\r\n`
  for (let at = 0; at < rawHeaders.length; at += 2) {
    if (rawHeaders[at]!.toLowerCase() !== 'upgrade') head += `${rawHeaders[at]}:${rawHeaders[at + 1]}\r\n`
  }
  return Buffer.from(`${head}\r\n`, 'latin1')
}

/** Node has stopped reading HTTP from the socket. This puts the request back, so that Node itself parses its body. */
function readAgain (server: Server, request: IncomingMessage, socket: HttpSocket, rest: Buffer): void {
  const destroy = (): void => { socket.destroy() }
  socket.on('error', destroy)
  // If Node has dropped a Content-Length, the body would pass for the next request.
  if (request.rawHeaders.length / 2 >= ((server.maxHeadersCount ?? DEFAULT_MAX_HEADERS) || Infinity)) {
    socket.end('HTTP/1.1 431 Request Header Fields Too Large\r\nConnection: close\r\n\r\n', destroy)
    return
  }
  socket[kFirstReading] = request
  socket.unshift(Buffer.concat([headWithoutUpgrade(request), rest]))
  setImmediate(function resume () {
    if (socket.destroyed) return
    // Answers to earlier pipelined requests go first.
    if (socket._httpMessage) {
      socket._httpMessage.once('close', resume)
      return
    }
    socket.off('error', destroy).setTimeout(0)
    readHttp!.call(server, socket)
    socket.resume()
  })
}

function restoreHeaders (request: IncomingMessage): void {
  const socket = request.socket as HttpSocket | undefined
  const first = socket?.[kFirstReading]
  if (first === undefined) return
  socket![kFirstReading] = undefined
  request.headers = first.headers
  request.rawHeaders = first.rawHeaders
}

/**
 * Once a server has an `upgrade` listener, Node hands it every request with an `Upgrade` header, and leaves the body
 * unread. This has the server answer those that want no WebSocket as it would with no listener.
 */
export function serveOtherUpgradesAsHttp (server: HttpServer): void {
  if (kPrepared in server) return
  Object.defineProperty(server, kPrepared, { value: true })

  const { shouldUpgradeCallback } = server
  if (shouldUpgradeCallback !== undefined) {
    server.shouldUpgradeCallback = (request) =>
      !isPlainRequest(server, request) && shouldUpgradeCallback.call(server, request)
  }
  // For Node without that callback, and for the second server that Fastify starts for `localhost`.
  if (readHttp === undefined) return
  const emit = server.emit as (this: Server, event: string, ...args: unknown[]) => boolean
  server.emit = function (this: Server, event: string, ...args: unknown[]) {
    const request = args[0] as IncomingMessage
    if (event === 'request') restoreHeaders(request)
    if (event !== 'upgrade' || !isPlainRequest(server, request)) return emit.call(this, event, ...args)
    readAgain(server, request, args[1] as HttpSocket, args[2] as Buffer)
    return true
  }
}
