import type { RouteOptions } from 'fastify'
import type { WebSocketServer } from 'ws'
import type { Limits, RouteConfig } from '../../../../types/options.js'
import type { SocketRoute } from '../../connections/route.js'
import type { PolicyBook } from '../../policy/policy-book.js'
import type { Rule } from '../../policy/rule.js'
import { expectKeys } from '../../../support/expect.js'
import { type AllLimits, readLimits } from '../../../support/limits.js'
import { readCoalesce } from '../../wire/flusher.js'
import { readProtocol } from '../../../first-message/protocol.js'
import { isSocketRoute, nameOf, namesPolicy } from './route-options.js'
import { WaitingRoom } from '../../../first-message/waiting-room.js'

/** Marks a route's `config` as a hub's. */
export const kHub = Symbol.for('fastify-ws-auth.hub')

/** A route that the plugin protects. */
export interface GuardedRoute extends SocketRoute {
  readonly takesSockets: boolean
  /** What a plain HTTP request meets. */
  readonly http: 'guarded' | 'open' | 'upgrade-required'
  /** The limits that the route set itself. Those count its own connections only. */
  readonly ownLimits: Limits
  readonly waitingRoom: WaitingRoom
  /** The server of @fastify/http-proxy, if that opens the route's sockets. */
  readonly proxy: WebSocketServer | undefined
}

export interface RouteDefaults {
  readonly policies: PolicyBook
  readonly rule: Rule | undefined
  readonly limits: AllLimits
  readonly coalesce: number
}

export function toGuardedRoute (route: RouteOptions, defaults: RouteDefaults, sharedRoom: WaitingRoom, proxy: WebSocketServer | undefined): GuardedRoute | undefined {
  if (route.policy === false) return undefined
  const named = namesPolicy(route)
  const rule = named ? defaults.policies.compile(route.policy, `of ${nameOf(route)}`) : defaults.rule
  if (rule === undefined) return undefined

  const config: RouteConfig = route.config?.wsAuth ?? {}
  expectKeys(config, `config.wsAuth of ${nameOf(route)}`, ['limits', 'coalesce', 'protocol'])
  const ownLimits = readLimits(config.limits, `config.wsAuth of ${nameOf(route)}: limits`)
  const isHub = kHub in (route.config ?? {})
  // What passes a proxy belongs to the upstream. A hub has a protocol of its own, whatever its scope says.
  const protocol = readProtocol(config.protocol, `config.wsAuth of ${nameOf(route)}: protocol`) ?? (proxy && {})
  return {
    url: route.url,
    rule,
    limits: { ...defaults.limits, ...ownLimits },
    coalesce: readCoalesce(config.coalesce, `config.wsAuth of ${nameOf(route)}: coalesce`) ?? defaults.coalesce,
    hub: isHub ? route.url : undefined,
    protocol: isHub ? undefined : protocol,
    proxy,
    takesSockets: isSocketRoute(route) || proxy !== undefined,
    http: route.websocket ? 'upgrade-required' : named ? 'guarded' : 'open',
    ownLimits,
    waitingRoom: ownLimits.maxWaitingSockets === undefined ? sharedRoom : new WaitingRoom(ownLimits.maxWaitingSockets)
  }
}
