import { subscribe } from 'node:diagnostics_channel'
import type { FastifyInstance, RouteOptions } from 'fastify'
import type { WebSocketServer } from 'ws'
import { errors } from '../../../support/errors.js'
import { lineageOf } from '../../../compat/fastify.js'
import { expectOwnVersion, VERSION } from '../../../support/version.js'
import { warnOfOtherListeners } from '../../../compat/neighbours/other-listeners.js'
import { closeForgottenUpstreams, proxyServerOf, refuseOldProxy } from '../../../compat/neighbours/proxy.js'
import { isSocketRoute, mayNeedGuard, misplacedPolicy, nameOf, namesPolicy } from './route-options.js'
import { addSlot, type AnyGuard, type Slot, slotIn, unprotected } from './route-slot.js'

/** Every version finds the app's registrations under this key. The first to be imported watches the app for all. */
const kWatch = Symbol.for('fastify-ws-auth.watch')

/** One registration of the plugin. */
interface Scope {
  readonly version?: string
  readonly app: FastifyInstance
  /** Gives `undefined` for a route to leave alone. */
  guardFor (route: RouteOptions, proxy: WebSocketServer | undefined): AnyGuard | undefined
}

type Scopes = Scope[] & { readonly version?: string }

interface Declared {
  readonly route: RouteOptions
  readonly app: FastifyInstance
  /** Fastify goes on to change `route.url` when it adds the twin with a trailing slash. */
  readonly url: string
  /** The server that will take its sockets. With none loaded yet, a socket handler is served as an HTTP one. */
  readonly server: WebSocketServer | undefined
  readonly slot: Slot
}

function settle ({ route, app, url, server, slot }: Declared, scopes: readonly Scope[], proxy: WebSocketServer | undefined): void {
  slot.isProxied = proxy !== undefined
  const misplaced = misplacedPolicy(route)
  if (!mayNeedGuard(route) && misplaced === undefined) return
  slot.namesPolicy = namesPolicy(route)
  if (isSocketRoute(route) || slot.isProxied) slot.socketUrl = url
  const lineage = lineageOf(app)
  const scope = scopes.find((candidate) => lineage.includes(candidate.app))
  if (scope === undefined) {
    if (route.policy === false) return
    if (namesPolicy(route)) unprotected(`${nameOf(route)} has a policy, but the plugin is not registered in its scope; register it on this scope or a parent`)
    if (scopes.length > 0 && isSocketRoute(route) && route.method !== 'HEAD') {
      app.log.warn('%s is open to anyone, because fastify-ws-auth is registered in another scope; register it on a parent of this route, wrap the plugin that registers it in fastify-plugin, or give the route policy: false', nameOf({ ...route, url }))
    }
    return
  }
  if (slot.isGateUnused && route.policy !== false) {
    unprotected(`${nameOf(route)} got its policy after Fastify had declared it; set the policy in the route's options, or before the onRoute hook returns`)
  }
  if (misplaced !== undefined) {
    unprotected(`${nameOf(route)} has "${misplaced}", which protects nothing; move it to the route's "policy", or set policy: false if it is meant for something else`)
  }
  const guard = scope.guardFor({ ...route, url }, proxy)
  if (guard === undefined) return
  if (isSocketRoute(route) && server !== scope.app.websocketServer) {
    unprotected(`${nameOf(route)} was declared before the plugin had loaded; write await app.register(wsAuth, …) ahead of it`)
  }
  if (slotIn(route.config) !== slot) {
    unprotected(`an onRoute hook replaced the config of ${nameOf(route)}; have it spread the old config into the new one`)
  }
  slot.guard = guard
}

/** Fastify declares a GET route's HEAD twin from the options as they were before any `onRoute` hook gave them a policy. */
function shareWithTwin (get: Declared | undefined, { app, url, route }: Declared): void {
  const isTwin = get?.app === app && get.url.replace(/\/$/, '') === url.replace(/\/$/, '')
  if (isTwin && namesPolicy(get.route) && get.route.policy !== false) route.policy = get.route.policy
}

/** Scopes copy their parent's `onRoute` hooks as they are made, so each that exists already needs its own. */
function watch (app: FastifyInstance): Scopes {
  const lineage = lineageOf(app)
  const root = lineage.at(-1)!
  const scopes: Scopes = Object.assign([], { version: VERSION })
  const routes: Declared[] = []
  const getRoutes = new Map<unknown, Declared>()
  Object.defineProperty(root, kWatch, { value: scopes })

  function noteRoute (this: FastifyInstance, route: RouteOptions): void {
    const { handler, method, url } = route
    const declared = { route, url, app: this, server: this.websocketServer as WebSocketServer | undefined, slot: addSlot(route, this) }
    routes.push(declared)
    if (method === 'HEAD' && Reflect.get(route, 'isGeneratedHeadRoute') !== false) shareWithTwin(getRoutes.get(handler), declared)
    else if ([method].flat().includes('GET')) getRoutes.set(handler, declared)
  }
  for (const scope of lineage) scope.addHook('onRoute', noteRoute)

  root.addHook('onReady', async function checkRoutePolicies () {
    let outcome: Slot['boot'] = 'failed'
    try {
      scopes.forEach(expectOwnVersion)
      if (scopes.length > 0 && routes.length === 0 && listRoutes(root).length > 0) {
        throw new errors.FST_WS_AUTH_INCOMPATIBLE('Fastify did not run the plugin\'s onRoute hook, so no route can be guarded')
      }
      const proxies = new Map<WebSocketServer, FastifyInstance>()
      for (const declared of routes) {
        const proxy = scopes.length > 0 ? proxyServerOf(declared.app) : undefined
        if (proxy !== undefined) proxies.set(proxy, declared.app)
        settle(declared, scopes, proxy)
      }
      if (scopes.length > 0 && proxies.size === 0) {
        // A proxy that loaded ahead of @fastify/websocket, and has no policy, keeps its sockets to itself.
        for (const { app, server, slot } of routes) if ((server ?? slot.guard) !== undefined) refuseOldProxy(app)
      }
      for (const scope of proxies.values()) closeForgottenUpstreams(scope)
      if (scopes.length > 0) warnOfOtherListeners(root, proxies)
      outcome = 'done'
    } finally {
      for (const { slot } of routes.splice(0)) slot.boot = outcome
      getRoutes.clear()
    }
  })
  return scopes
}

const scopesOf = (app: FastifyInstance): Scopes | undefined => Reflect.get(app, kWatch) as Scopes | undefined

/** A plugin's own `onRoute` hook misses the routes declared before it loads. One added as the app is made does not. */
export function watchNewApps (): void {
  subscribe('fastify.initialization', (message) => {
    const { fastify } = message as { fastify: FastifyInstance }
    if (scopesOf(fastify) === undefined) watch(fastify)
  })
}

/** Has the scope's routes guarded at the end of the boot. Gives whether every route of the app has been seen. */
export function addScope (scope: Scope): boolean {
  const scopes = scopesOf(scope.app)
  if (scopes === undefined) assertNoRoutesYet(scope.app)
  else expectOwnVersion(scopes)
  ;(scopes ?? watch(scope.app)).push({ ...scope, version: VERSION })
  return scopes !== undefined
}

/** The router's lines, but for a CORS plugin's catch-all for preflights, which serves nothing. */
function listRoutes (app: FastifyInstance): string[] {
  return app.printRoutes({ commonPrefix: false }).split('\n').filter((line) => /\((?!OPTIONS\))[A-Z, -]+\)/.test(line))
}

/** The app is older than this module, so the options of the routes that it has are out of reach. */
function assertNoRoutesYet (app: FastifyInstance): void {
  const unseen = listRoutes(app)
  if (unseen.length === 0) return
  unprotected(`these routes were declared before the plugin was imported, so it cannot see whether they have a policy:\n${unseen.join('\n')}\n` +
    'Import or require fastify-ws-auth before calling Fastify(), or await its registration ahead of every route')
}
