// SignalR's ServerSentEvents and LongPolling transports. Their clients keep no secret but the `id` in the URL, so each
// request is an ordinary HTTP request that has to pass the hub's policy, as the principal who opened the connection.
import { randomBytes } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import type { Readable } from 'node:stream'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { beforeFirstLogLine } from '../compat/fastify.js'
import { grantOf } from '../core/identity/credential.js'
import type { HubHost } from '../hub/host.js'
import { checkPolicy, ownerOf } from '../hub/negotiate.js'
import {
  asHandler, asHook, hideConnectionToken, HTTP_ROUTE, isPathOf, mendSlash, presentedTokens
} from '../hub/routes.js'
import type { DeclaredHub } from '../hub/watch.js'
import { BINARY } from '../protocol/fallback.js'
import { errors } from '../support/errors.js'
import { type Address, addressOf } from './address.js'
import { type Bridge, namedOrigin } from './bridge.js'
import { GOODBYE, HubTunnel, toFrame } from './hub-tunnel.js'

/** Callers with no user look alike. Each gets this cookie, so that another cannot use an `id` of theirs. */
const COOKIE = 'ws-auth-hub'
const COOKIE_VALUE = new RegExp(`(?:^|; *)${COOKIE}=([\\w-]{32})(?:;|$)`)

const cookieOf = ({ headers }: FastifyRequest): string | undefined => COOKIE_VALUE.exec(headers.cookie ?? '')?.[1]

const hasUser = (request: FastifyRequest): boolean => grantOf(request)!.identity.user !== undefined

const kHost = Symbol('fastify-ws-auth.hub')

/** Each request's URL as it came, before its secrets were taken out and the app's `rewriteUrl` ran. */
const wholeUrls = new WeakMap<IncomingMessage, string>()

export function addTransports ({ host, scope, url, fullUrl }: DeclaredHub, bridge: Bridge): void {
  if (host.http !== undefined) return
  host.http = {
    offer: (request, reply) => offer(host, request, reply),
    serve: (request, reply) => download(bridge, host, request, reply),
    carries: ({ request }) => request.raw.socket instanceof HubTunnel
  }
  scope.route({
    ...HTTP_ROUTE,
    method: ['POST', 'DELETE'],
    url,
    config: { [kHost]: host } as object,
    preValidation: asHook(host, checkPolicy),
    handler: asHandler(host, (_host, request, reply) => upload(bridge, host, request, reply))
  })
  bridge.beforeRouting.push((raw) => {
    if (!raw.url!.includes('id=')) return
    mendSlash(scope, fullUrl, raw)
    wholeUrls.set(raw, raw.url!)
  })
  beforeFirstLogLine(scope, (request) => {
    const { method, url: asked } = request
    if (!asked.includes('id=')) return
    const hasNoRoute = method === 'OPTIONS' || request.is404
    const isStray = hasNoRoute && isPathOf(fullUrl.replace(/\/$/, ''), asked.replace(/\/?\?.*/, ''))
    if (isStray || Object(request.routeOptions.config)[kHost] === host) hideConnectionToken(request)
  })
}

function offer (host: HubHost, request: FastifyRequest, reply: FastifyReply): object[] {
  // With no Path, it goes to the hub's URL as the client knows that.
  if (!hasUser(request) && cookieOf(request) === undefined) {
    reply.header('set-cookie', `${COOKIE}=${randomBytes(24).toString('base64url')}; HttpOnly; SameSite=Lax`)
  }
  return [
    { transport: 'ServerSentEvents', transferFormats: ['Text'] },
    { transport: 'LongPolling', transferFormats: host.transferFormats }
  ]
}

/** What tells callers with no user apart. The cookie alone would also come from the site's other origins. */
function marksOf (request: FastifyRequest): unknown[] {
  const { origin, 'sec-fetch-site': site } = request.headers
  const cookie = cookieOf(request)
  if (cookie === undefined) {
    throw new errors.FST_WS_AUTH_FALLBACK_BAD_REQUEST(`a user, or the cookie "${COOKIE}" from negotiate`)
  }
  // The app's own page names its origin in a POST, but not in a GET.
  const isOwn = site === 'same-origin' || origin?.endsWith(`//${request.host}`)
  return [cookie, isOwn ? undefined : origin]
}

function addressFor (host: HubHost, request: FastifyRequest): Address {
  const { origin, 'sec-fetch-site': site = 'same-origin' } = request.headers
  // Another site's image or link brings the visitor's cookies, and no origin to judge.
  if (origin === undefined && site !== 'same-origin') throw new errors.FST_WS_AUTH_ORIGIN_FORBIDDEN()
  const token = wholeUrls.has(request.raw) ? presentedTokens.get(request) : undefined
  if (token === undefined) throw new errors.FST_WS_AUTH_FALLBACK_BAD_REQUEST('the connection token as "id"')
  const tenant = host.core.gatekeeper.tenantOf(grantOf(request)!.identity)
  return addressOf(token, ownerOf(host, request), tenant, hasUser(request) || marksOf(request))
}

/** A GET opens the connection or polls it. */
async function download (bridge: Bridge, host: HubHost, request: FastifyRequest, reply: FastifyReply): Promise<void> {
  const { raw, headers } = request
  // A proxy has stripped the upgrade.
  if (headers['sec-websocket-key'] !== undefined) throw new errors.FST_WS_AUTH_UPGRADE_REQUIRED()
  const address = addressFor(host, request)
  bridge.hangUpIfLast(reply.raw)
  const wantsEvents = headers.accept?.includes('text/event-stream') === true
  const tunnel = wantsEvents ? undefined : bridge.relay.local(address.name)
  if (tunnel === undefined && !wantsEvents) await bridge.refuseIfElsewhere(address)
  // The client has left, or this has taken too long.
  if (raw.socket.destroyed || reply.statusCode !== 200) return

  const takeOver = () => {
    for (const [name, value] of Object.entries(reply.getHeaders())) if (value) reply.raw.setHeader(name, value)
    return reply.hijack().raw
  }
  if (tunnel?.stage === 'polling') return tunnel.poll(takeOver())
  const ownOrigin = headers['sec-fetch-site'] && `${request.protocol}://${request.host}`
  bridge.open(address, reply.raw, {
    url: wholeUrls.get(raw)!,
    origin: namedOrigin(headers) ?? ownOrigin,
    createTunnel: () => new HubTunnel(takeOver(), wantsEvents)
  })
}

async function upload (bridge: Bridge, host: HubHost, request: FastifyRequest, reply: FastifyReply): Promise<string> {
  bridge.hangUpIfLast(reply.raw)
  await bridge.upload(addressFor(host, request), reply.raw, {
    maxBytes: host.batchLimit(host.route.limits.maxPayload, request.server.websocketServer.options.maxPayload),
    source: request.body as Readable | undefined,
    toFrames: (body) => request.method === 'DELETE' ? GOODBYE : toFrame(BINARY, body)
  })
  return ''
}
