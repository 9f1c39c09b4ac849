// The included client's requests. They stand in for a TCP connection, so no hook of the app's runs for them:
// the hooks run once, for the upgrade that the first of them brings.
import { type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http'
import { headersFor } from '../core/handshake/refusal.js'
import { buildFrame, FINAL_TEXT } from '../core/wire/message.js'
import {
  FRAMES_TYPE, LINK_HEADER, MAX_POST_BYTES, NO_PAGE_HEADER, OFFSET_HEADER, PROTOCOLS_HEADER
} from '../protocol/fallback.js'
import { errors } from '../support/errors.js'
import { logFailure, toFailure } from '../support/failure.js'
import { type Address, addressOf } from './address.js'
import { type Bridge, namedOrigin } from './bridge.js'
import { unknownConnection } from './relay.js'
import { NO_STORE, Tunnel } from './tunnel.js'

const SECRET = /^[\w-]{22,128}$/
const OFFSET = /^\d{1,15}$/

/** A browser may use this answer for the app's own route at the URL too, so it allows no other header or method. */
const PREFLIGHT = {
  'access-control-allow-headers': [LINK_HEADER, OFFSET_HEADER, PROTOCOLS_HEADER].join(),
  'access-control-max-age': '7200'
}

/** The client gets the frames as they are. The first is a text frame with the subprotocol. */
class FrameTunnel extends Tunnel {
  protected get type (): string {
    return FRAMES_TYPE
  }

  protected greeting (protocol: string): Buffer {
    return buildFrame(FINAL_TEXT, protocol, protocol.length)
  }
}

/** Answers the request and gives `true`, if it is the fallback's. */
export function serveClient (bridge: Bridge, request: IncomingMessage, response: ServerResponse): boolean {
  const { headers, method } = request
  const isPreflight = method === 'OPTIONS' && headers['access-control-request-headers']?.includes(LINK_HEADER)
  if (headers[LINK_HEADER] === undefined && !isPreflight) return false
  serve(bridge, request, response).catch((error: unknown) => refuse(bridge, response, error))
  return true
}

/** A page must not pass for a program, which has no origin. After DNS rebinding, any site's page could try that. */
function originOf ({ headers }: IncomingMessage): string | undefined {
  const origin = namedOrigin(headers)
  if (origin !== undefined || NO_PAGE_HEADER in headers) return origin
  throw new errors.FST_WS_AUTH_FALLBACK_BAD_REQUEST(`one of the headers origin, referer and ${NO_PAGE_HEADER}`)
}

async function serve (bridge: Bridge, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const headers = request.headers as Record<string, string | undefined>
  const { [LINK_HEADER]: secret, [OFFSET_HEADER]: offset } = headers
  // As with a WebSocket, any page may ask. The handshake judges its origin, and later requests need the same one.
  if (headers.origin !== undefined) {
    response.setHeader('access-control-allow-origin', headers.origin)
    response.setHeader('access-control-allow-credentials', 'true')
  }
  if (secret === undefined) {
    response.writeHead(204, PREFLIGHT).end()
    return
  }
  const isOpening = request.method === 'GET' && offset === undefined
  if (!SECRET.test(secret) || !['GET', 'POST'].includes(request.method!) || !(isOpening || OFFSET.test(offset!))) {
    throw new errors.FST_WS_AUTH_FALLBACK_BAD_REQUEST(`a GET or a POST with ${LINK_HEADER} and ${OFFSET_HEADER}`)
  }
  const origin = originOf(request)
  const address = addressOf(secret, origin)

  if (!isOpening) bridge.hangUpIfLast(response)
  if (isOpening) {
    bridge.open(address, response, {
      url: request.url!,
      origin,
      protocols: headers[PROTOCOLS_HEADER],
      createTunnel: () => new FrameTunnel(response),
      refuseUrl: () => refuse(bridge, response, new errors.FST_WS_AUTH_FALLBACK_UNAVAILABLE())
    })
  } else if (request.method === 'GET') {
    await poll(bridge, address, response, Number(offset))
  } else {
    const sent = await bridge.upload(address, response, { maxBytes: MAX_POST_BYTES, offset: Number(offset) })
    response.writeHead(200, { 'content-type': 'text/plain' }).end(String(sent))
  }
}

async function poll (bridge: Bridge, address: Address, response: ServerResponse, offset: number): Promise<void> {
  const tunnel = bridge.relay.local(address.name)
  if (tunnel === undefined) {
    await bridge.refuseIfElsewhere(address)
    throw unknownConnection()
  }
  if (tunnel.stage === 'streaming') {
    tunnel.stopStreaming()
    response.writeHead(200, { ...NO_STORE, 'content-type': FRAMES_TYPE }).end()
  } else if (offset === tunnel.bytesWritten) {
    tunnel.poll(response)
  } else {
    // The client must not go on with a gap. Its next link can resume.
    tunnel.destroy()
    throw new errors.FST_WS_AUTH_FALLBACK_CONFLICT('the client has left, or has lost the answer to a poll')
  }
}

/** In the form of Fastify's own errors. */
function refuse ({ root }: Bridge, response: ServerResponse, error: unknown): void {
  const failure = toFailure(error, 'the request')
  const { statusCode, code, message } = failure
  logFailure(root.log, failure, 'refused a request of the fallback')
  if (response.headersSent) return
  response.writeHead(statusCode, { ...NO_STORE, 'content-type': 'application/json', ...headersFor(failure) })
  response.end(JSON.stringify({ statusCode, code, error: STATUS_CODES[statusCode], message }))
}
