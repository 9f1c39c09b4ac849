import type { FastifyInstance, FastifyReply, FastifyRequest, HookHandlerDoneFunction, RouteOptions } from 'fastify'
import { beforeFirstLogLine } from '../compat/fastify.js'
import { slotIn } from '../core/handshake/gate.js'
import { connectionOf, handshakeOf } from '../core/handshake/handshake.js'
import { redactUrl } from '../core/handshake/query-secrets.js'
import { setRefusalHeaders } from '../core/handshake/refusal.js'
import { kNamespace } from '../core/handshake/route-options.js'
import { withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { expectOption, isRecord } from '../support/expect.js'
import { toFailure } from '../support/failure.js'
import { ConnectionTokens } from './connection-tokens.js'
import type { HubHost } from './host.js'
import { assertAllowed, assertStillAllowed, negotiate, refresh } from './negotiation.js'
import { HubSession } from './session.js'
import { batchLimit } from './settings.js'
import { acceptEitherSlash } from './trailing-slash.js'

/** What an upgrade's `id` parameter held. */
const presented = new WeakMap<FastifyRequest, string>()

/** The connection token comes as `id`, a name too common to hide on every route. */
function hideConnectionToken (request: FastifyRequest, host: HubHost): void {
  const raw: FastifyRequest['raw'] & { originalUrl?: string } = request.raw
  if (!raw.url?.includes('id=') || Reflect.get(request.routeOptions.config ?? {}, kNamespace) !== host) return
  const keep = (_name: string, token: string): void => {
    if (!presented.has(request)) presented.set(request, token)
  }
  raw.url = redactUrl(raw.url, ['id'], keep)
  raw.originalUrl &&= redactUrl(raw.originalUrl, ['id'], keep)
  if (isRecord(request.query)) delete request.query.id
}

/** A hook that refuses as the plugin's own handshake does: in time, logged, counted, and with the policy's `onDenied`. */
function checkpoint (host: HubHost, check: (host: HubHost, request: FastifyRequest) => Promise<void>) {
  return (request: FastifyRequest, _reply: FastifyReply, done: HookHandlerDoneFunction): void => {
    withDeadline(host.route.limits.handshakeTimeout, () => check(host, request))
      .then(() => done(), (error) => handshakeOf(request.raw)!.refuse(error, done))
  }
}

function answering (answer: (request: FastifyRequest, reply: FastifyReply) => Promise<object>) {
  return (request: FastifyRequest, reply: FastifyReply): Promise<object> => answer(request, reply).catch((error: unknown) => {
    const failure = toFailure(error, 'the request')
    setRefusalHeaders(reply, failure)
    throw failure
  })
}

function adopt (host: HubHost, request: FastifyRequest): void {
  const connection = connectionOf(request.raw)!
  if (connection.open) connection.session = new HubSession(host, connection)
}

/** Declares the socket's route and the two beside it. Gives the hub's URL, prefix included. */
export function declareEndpoints (app: FastifyInstance, url: string, host: HubHost): string {
  const { routeOptions, routeLimits } = host.settings
  const tokens = new ConnectionTokens(host.cluster.link)
  let socketRoute: RouteOptions | undefined

  app.addHook('onRoute', (route) => {
    // A copy, since Fastify goes on to add a slash to the URL at the root of a prefix.
    if (Reflect.get(route.config ?? {}, kNamespace) === host) socketRoute ??= { ...route }
  })
  app.addHook('onReady', async () => {
    const route = slotIn(socketRoute?.config)?.guard
    expectOption(route !== undefined, `hub ${url}.policy`, 'name a policy; for a hub that is open to all, use \'anonymous\'')
    await host.compile(app, route)
  })
  beforeFirstLogLine(app, (request) => hideConnectionToken(request, host))

  app.get(url, {
    ...routeOptions,
    websocket: true,
    exposeHeadRoute: false,
    config: { [kNamespace]: host, wsAuth: { limits: routeLimits } } as object,
    preValidation: checkpoint(host, async ({ route }, request) => {
      const handshake = handshakeOf(request.raw)!
      // A message may hold many records, and maxPayload is for each of them.
      handshake.maxPayload = batchLimit(host.settings, handshake.maxPayload, app.websocketServer.options.maxPayload)
      const token = presented.get(request)
      if (token === undefined) return
      presented.delete(request)
      const connectionId = await tokens.redeem(token, route.url, request)
      if (connectionId === undefined) throw new errors.FST_WS_AUTH_HUB_CONNECTION_UNKNOWN()
      handshake.connectionId = connectionId
    })
  }, (_socket, request) => adopt(host, request))
  acceptEitherSlash(app, socketRoute!.url)

  // 'anonymous' only has the caller identified. The checkpoint applies the socket's own policy, wherever that came from.
  const base = url.replace(/\/$/, '')
  const shared = { policy: 'anonymous', schema: { hide: true } as object }
  app.register(async (scope) => {
    // Neither request has a body, but some clients and proxies name a type all the same.
    scope.removeAllContentTypeParsers()
    scope.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, _body, done) => done(null))
    scope.post(`${base}/negotiate`, { ...shared, preValidation: checkpoint(host, assertAllowed) }, answering((request, reply) => negotiate(host, tokens, request, reply)))
    scope.post(`${base}/refresh`, { ...shared, preValidation: checkpoint(host, assertStillAllowed) }, answering((request) => refresh(host, request)))
  })
  return socketRoute!.url
}
