// What a route's options say, and the guarded route that is made of them.
import type { FastifyReply, RouteOptions } from 'fastify'
import type { WebSocketServer } from 'ws'
import type { Limits, Protocol, RouteConfig } from '../../../types/options.js'
import { errors } from '../../support/errors.js'
import { expectFunctionIfGiven, expectKeys } from '../../support/expect.js'
import { readLimits } from '../../support/limits.js'
import type { SocketRoute } from '../connections/connection.js'
import type { Core } from '../core.js'
import type { EarlyUpgrade } from '../plug-points.js'
import type { Rule } from '../policy/rule.js'
import { readCoalesce } from '../wire/flusher.js'

/** A route whose `config` has this key is in a namespace of its own. The value is the feature's to use. */
export const kNamespace = Symbol.for('fastify-ws-auth.namespace')

/** A route that the plugin protects. */
export interface GuardedRoute extends SocketRoute {
  /** The registration that guards it. */
  readonly core: Core
  readonly takesSockets: boolean
  /** What a plain HTTP request meets. A feature may set `like-upgrade`: guarded, with the carriers of an upgrade. */
  http: 'guarded' | 'open' | 'upgrade-required' | 'like-upgrade'
  /** The limits that the route set itself. Those count its own connections only. */
  readonly ownLimits: Limits
  /** The server of @fastify/http-proxy, if that opens the route's sockets. */
  readonly proxy: WebSocketServer | undefined
  /** Set by a feature, for an upgrade that brings no credential. It throws if it has no room. */
  upgradeEarly?: (reply: FastifyReply) => EarlyUpgrade
}

export interface RouteDefaults {
  readonly rule: Rule | undefined
  readonly coalesce: number
}

export const unprotected = (problem: string): Error => new errors.FST_WS_AUTH_UNPROTECTED_ROUTE(problem)

export const nameOf = ({ method, url }: RouteOptions): string => `${String(method)} ${url}`

export const isSocketRoute = (route: RouteOptions): boolean => Boolean(route.websocket) || route.wsHandler !== undefined

export const namesPolicy = (route: RouteOptions): boolean => Object.prototype.propertyIsEnumerable.call(route, 'policy')

/** Where a route has what looks like a policy, in a place where it would protect nothing. */
export function misplacedPolicy (route: RouteOptions): string | undefined {
  const { config } = route
  if (namesPolicy(route)) return undefined
  if ('policies' in route) return 'policies'
  if ('policy' in Object(config)) return 'config.policy'
  return 'policy' in Object(config?.wsAuth) ? 'config.wsAuth.policy' : undefined
}

export function mayNeedGuard (route: RouteOptions): boolean {
  return namesPolicy(route) || isSocketRoute(route) || misplacedPolicy(route) !== undefined
}

export function readProtocol (protocol: Protocol | undefined, option: string): Protocol | undefined {
  if (protocol === undefined) return undefined
  const members = ['tokenFrom', 'closeCode'] as const
  expectKeys(protocol, option, members)
  for (const name of members) expectFunctionIfGiven(protocol[name], `${option}.${name}`)
  return protocol
}

/** Gives `undefined` for a route that names no policy where there is no default one. */
export function toGuardedRoute (
  route: RouteOptions, core: Core, defaults: RouteDefaults, proxy: WebSocketServer | undefined
): GuardedRoute | undefined {
  const named = namesPolicy(route)
  const rule = named ? core.gatekeeper.policies.compile(route.policy, `of ${nameOf(route)}`) : defaults.rule
  if (rule === undefined) return undefined

  const config: RouteConfig = route.config?.wsAuth ?? {}
  const option = `config.wsAuth of ${nameOf(route)}`
  expectKeys(config, option, ['limits', 'coalesce', 'protocol'])
  const ownLimits = readLimits(config.limits, `${option}: limits`)
  const hasNamespace = kNamespace in (route.config ?? {})
  // What passes a proxy belongs to the upstream. A namespace has a protocol of its own, whatever its scope says.
  const protocol = readProtocol(config.protocol, `${option}: protocol`) ?? (proxy && {})
  return {
    core,
    url: route.url,
    rule,
    limits: { ...core.limits, ...ownLimits },
    ownLimits,
    coalesce: readCoalesce(config.coalesce, `${option}: coalesce`) ?? defaults.coalesce,
    namespace: hasNamespace ? route.url : undefined,
    protocol: hasNamespace ? undefined : protocol,
    proxy,
    takesSockets: isSocketRoute(route) || proxy !== undefined,
    http: route.websocket ? 'upgrade-required' : named ? 'guarded' : 'open'
  }
}
