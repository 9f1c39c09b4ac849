import type { RouteOptions } from 'fastify'
import type { AnyApp } from '../../types/any-app.js'
import type { ProtectOptions } from '../../types/integrations.js'
import type { RouteConfig } from '../../types/options.js'
import { noteProtected } from '../compat/upgrade-listeners.js'
import { coreOf } from '../core/core.js'
import { expectPolicies } from '../core/handshake/gate.js'
import { misplacedPolicy, namesPolicy, readProtocol, unprotected } from '../core/handshake/route-options.js'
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
  const own = declarations.get(route) ?? { hasPolicy: namesPolicy(route) || misplacedPolicy(route) !== undefined, config: route.config?.wsAuth }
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
  const checked = { policy: options.policy, protocol: readProtocol(options.protocol, 'protect.protocol'), limits: readLimits(options.limits, 'protect.limits') }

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
