// Guards the routes that another library declares, and tells that library's callbacks who is calling.
import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import type { FastifyRequest, RouteOptions } from 'fastify'
import type { AnyApp, AnyRequest } from '../../types/any-app.js'
import type { Identity } from '../../types/identity.js'
import type { ProtectOptions } from '../../types/integrations.js'
import type { RouteConfig } from '../../types/options.js'
import { noteProtected } from '../compat/upgrade-listeners.js'
import { coreOf } from '../core/core.js'
import { expectPolicies } from '../core/handshake/gate.js'
import { connectionOf, handshakeOf } from '../core/handshake/handshake.js'
import { misplacedPolicy, namesPolicy, readProtocol, unprotected } from '../core/handshake/route-options.js'
import { grantOf } from '../core/identity/credential.js'
import { expectArgument, expectKeys, expectOption, isRecord } from '../support/expect.js'
import { readLimits } from '../support/limits.js'

interface Declaration {
  readonly hasPolicy: boolean
  readonly config: RouteConfig | undefined
}

/** What each route said itself. Outer scopes' hooks run first, and what they add must not pass for the route's own. */
const declarations = new WeakMap<RouteOptions, Declaration>()

function apply (route: RouteOptions, { policy, protocol, limits }: ProtectOptions): void {
  // A misplaced policy stops the boot. Ours must not cover it up, since it may be the weaker one.
  const hasPolicy = namesPolicy(route) || misplacedPolicy(route) !== undefined
  const own = declarations.get(route) ?? { hasPolicy, config: route.config?.wsAuth }
  declarations.set(route, own)
  if (!own.hasPolicy) route.policy = policy
  // The boot reports a config of the wrong shape, which spreading would hide.
  if (![own.config, own.config?.limits].every((part) => part === undefined || isRecord(part))) return

  const outer = route.config?.wsAuth
  const wsAuth = {
    ...outer,
    protocol: own.config?.protocol ?? protocol ?? outer?.protocol,
    limits: { ...outer?.limits, ...limits, ...readLimits(own.config?.limits, `config.wsAuth of ${route.url}: limits`) }
  }
  route.config = { ...route.config, wsAuth }
}

/**
 * Gives a policy, a protocol and limits to each route that the scope or its children declare from now on, HTTP routes
 * too. What a route names itself comes first, and then the nearest `protect`.
 *
 * @example
 * await app.register(async (scope) => {
 *   protect(scope, { policy: 'member', protocol: graphqlWs })
 *   await scope.register(mercurius, { schema, resolvers, subscription: true })
 * })
 */
export function protect (scope: AnyApp, options: ProtectOptions): void {
  expectArgument(typeof scope?.addHook === 'function', 'protect() takes a Fastify instance, and then its options')
  expectKeys(options, 'protect', ['policy', 'protocol', 'limits'])
  expectOption(options.policy, 'protect.policy', 'be a policy, such as \'authenticated\'')
  const protocol = readProtocol(options.protocol, 'protect.protocol')
  const checked = { policy: options.policy, protocol, limits: readLimits(options.limits, 'protect.limits') }

  expectPolicies(scope)
  let hasRoutes = false
  scope.addHook('onRoute', function (route) {
    hasRoutes = true
    apply(route, checked)
    noteProtected(this)
  })
  scope.addHook('onReady', async function checkProtect () {
    // Throws if the app has registered another version, whose identities this one's `identityOf` cannot find.
    coreOf(scope)
    if (hasRoutes) return
    throw unprotected('protect() covers no route; call it before the library is registered, ' +
      'and register the library on the same scope')
  })
}

/**
 * The current identity of a Fastify request, or of its raw Node request. Call it each time you need the identity,
 * since a refresh or `reauthorize` replaces it. Like `request.identity`, it is `null` until a policy has passed.
 */
export function identityOf (request: AnyRequest | IncomingMessage | Http2ServerRequest): Identity {
  const isRequest = isRecord(request) && ('raw' in request || 'headers' in request)
  expectArgument(isRequest, 'identityOf() takes a Fastify request, or its raw Node request')
  const raw = ('raw' in request ? request.raw : request) as IncomingMessage
  const grant = grantOf(request as FastifyRequest) ?? connectionOf(raw) ?? handshakeOf(raw)?.grant
  return grant?.identity ?? null as never
}
