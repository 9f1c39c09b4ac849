// A hub's three routes: the socket, negotiate and refresh.
import type { IncomingMessage } from 'node:http'
import type { FastifyInstance, FastifyReply, FastifyRequest, HookHandlerDoneFunction, RouteOptions } from 'fastify'
import { beforeFirstLogLine, beforeRoutingUpgrade, changeUrl } from '../compat/fastify.js'
import { routeStateIn } from '../core/handshake/gate.js'
import { connectionOf, handshakeOf } from '../core/handshake/handshake.js'
import { redactUrl } from '../core/handshake/query-secrets.js'
import { setRefusalHeaders } from '../core/handshake/refusal.js'
import { kNamespace } from '../core/handshake/route-options.js'
import { withDeadline } from '../support/async.js'
import { expectOption, isRecord } from '../support/expect.js'
import { toFailure } from '../support/failure.js'
import type { HubHost } from './host.js'
import { checkPolicy, checkRefresh, negotiate, redeemToken, refresh } from './negotiate.js'
import { HubSession } from './session.js'
import { announceHub } from './watch.js'

type Step<Result> = (host: HubHost, request: FastifyRequest, reply: FastifyReply) => Promise<Result>

/** What a request's `id` parameter held. */
export const presentedTokens = new WeakMap<FastifyRequest, string>()

const isSocketOf = (host: HubHost, config: object | undefined): boolean => Object(config)[kNamespace] === host

/** 'anonymous' only has the caller identified. A hook applies the socket's policy, wherever that came from. */
export const HTTP_ROUTE = { policy: 'anonymous', schema: { hide: true } as object }

/** Declares the socket's route and the two beside it. Gives the hub's URL, prefix included. */
export function declareRoutes (app: FastifyInstance, url: string, host: HubHost): string {
  let socketRoute: RouteOptions | undefined
  app.addHook('onRoute', (route) => {
    // A copy, since Fastify goes on to add a slash to the URL at the root of a prefix.
    if (isSocketOf(host, route.config)) socketRoute ??= { ...route }
  })
  app.addHook('onReady', async () => {
    const route = routeStateIn(socketRoute?.config)?.guard
    expectOption(route, `hub ${url}.policy`, 'name a policy; for a hub that is open to all, use \'anonymous\'')
    if (host.http !== undefined) route.http = 'like-upgrade'
    await host.compile(app, route)
  })
  beforeFirstLogLine(app, (request) => {
    if (request.url?.includes('id=') && isSocketOf(host, request.routeOptions.config)) hideConnectionToken(request)
  })

  app.get(url, {
    ...host.settings.routeOptions,
    websocket: true,
    exposeHeadRoute: false,
    config: { [kNamespace]: host, wsAuth: { limits: host.settings.routeLimits } } as object,
    preValidation: asHook(host, prepareUpgrade)
  }, (_socket, request) => {
    const connection = connectionOf(request.raw)!
    if (connection.open) connection.session = new HubSession(host, connection)
  })
  const { url: fullUrl } = socketRoute!
  beforeRoutingUpgrade(app, (raw) => mendSlash(app, fullUrl, raw))

  const base = url.replace(/\/$/, '')
  app.register(async (scope) => {
    // Neither request has a body, but some clients and proxies name a type all the same.
    scope.removeAllContentTypeParsers()
    scope.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, _body, done) => done(null))
    const checking = (check: Step<void>) => ({ ...HTTP_ROUTE, preValidation: asHook(host, check) })
    scope.post(`${base}/negotiate`, checking(checkPolicy), asHandler(host, negotiate))
    scope.post(`${base}/refresh`, checking(checkRefresh), asHandler(host, refresh))
  })
  // The fallback's routes, which read their bodies themselves.
  app.register(async (scope) => {
    scope.removeAllContentTypeParsers()
    scope.addContentTypeParser('*', (_request, body, done) => done(null, body))
    await announceHub({ host, scope, url, fullUrl })
  })
  return fullUrl
}

/** The hook refuses as the plugin's own handshake does: in time, logged, counted, and with the policy's `onDenied`. */
export function asHook (host: HubHost, check: Step<void>) {
  return (request: FastifyRequest, reply: FastifyReply, done: HookHandlerDoneFunction): void => {
    withDeadline(host.route.limits.handshakeTimeout, () => check(host, request, reply))
      .then(() => done(), (error) => handshakeOf(request.raw)!.refuse(error, done))
  }
}

export function asHandler (host: HubHost, answer: Step<unknown>) {
  return (request: FastifyRequest, reply: FastifyReply) => answer(host, request, reply).catch((error: unknown) => {
    const failure = toFailure(error, 'the request')
    setRefusalHeaders(reply, failure)
    throw failure
  })
}

/** The connection token comes as `id`, a name too common to hide on every route. */
export function hideConnectionToken (request: FastifyRequest): void {
  const keepFirst = (_name: string, token: string): void => {
    if (!presentedTokens.has(request)) presentedTokens.set(request, token)
  }
  changeUrl(request.raw, (url) => redactUrl(url, ['id'], keepFirst))
  if (isRecord(request.query)) delete request.query.id
}

async function prepareUpgrade (host: HubHost, request: FastifyRequest, reply: FastifyReply): Promise<void> {
  if (!request.ws) return await host.http!.serve(request, reply)
  const handshake = handshakeOf(request.raw)!
  // A message may hold many records, and maxPayload is for each of them.
  handshake.maxPayload = host.batchLimit(handshake.maxPayload, request.server.websocketServer.options.maxPayload)
  const token = presentedTokens.get(request)
  presentedTokens.delete(request)
  if (token !== undefined) handshake.connectionId = await redeemToken(host, request, token)
}

export function isPathOf (url: string, path: string): boolean {
  const [segments, parts] = [url.split('/'), path.split('/')]
  if (parts.length !== segments.length) return false
  return segments.every((segment, nth) => segment.includes(':') ? parts[nth] !== '' : segment === parts[nth])
}

const toggleSlash = (path: string): string => path.endsWith('/') ? path.slice(0, -1) : `${path}/`

/**
 * A client negotiates at the same URL for `/chat` and `/chat/`, so its connection has to work at both. The URL is
 * changed before routing: a second route would miss whatever the app has attached to the first by its URL.
 */
export function mendSlash (app: FastifyInstance, url: string, raw: IncomingMessage): void {
  const [path = ''] = raw.url!.split('?', 1)
  if (!isPathOf(toggleSlash(url), path)) return
  // A route of the app's own comes first, but a catch-all does not.
  const found = app.findRoute({ method: raw.method!, url: path })
  if (found === null || '*' in found.params) raw.url = toggleSlash(path) + raw.url!.slice(path.length)
}
