// Finds every route, and puts its handlers behind gates (gate.ts). At the end of the boot each route that needs a guard
// gets it, or the boot fails. A request then goes through a handshake (handshake.ts), and on to the gate.
import { subscribe } from 'node:diagnostics_channel'
import type { FastifyInstance, RouteOptions } from 'fastify'
import type { WebSocketServer } from 'ws'
import { lineageOf, listRoutes, mayBeHeadTwin, rootOf } from '../../compat/fastify.js'
import { noteChooser } from '../../compat/handle-protocols.js'
import { checkNeighbours, proxyServerOf } from '../../compat/upgrade-listeners.js'
import { errors } from '../../support/errors.js'
import { expectOwnVersion, VERSION } from '../../support/version.js'
import type { Core } from '../core.js'
import { addGates, notReady, runIfAdmitted, type RouteState, routeStateIn } from './gate.js'
import { Handshake } from './handshake.js'
import {
  isSocketRoute, mayNeedGuard, misplacedPolicy, nameOf, namesPolicy, type RouteDefaults, toGuardedRoute, unprotected
} from './route-options.js'
import { guardProxyServer } from './socket-server.js'

/** Every version finds the app's registrations under this key. The first to be imported watches the app for all. */
const kWatch = Symbol.for('fastify-ws-auth.watch')

/** One registration of the plugin. */
interface Scope {
  readonly version?: string
  readonly app: FastifyInstance
  /** Another copy of the package may be the one that watches the app, so this brings its own code along. */
  guardFor (route: RouteOptions, proxy: WebSocketServer | undefined): RouteState['guard']
}

type Scopes = Scope[] & { readonly version?: string }

interface Declared {
  readonly route: RouteOptions
  readonly app: FastifyInstance
  /** Fastify goes on to change `route.url` when it adds the twin with a trailing slash. */
  readonly url: string
  /** The server that will take its sockets. With none loaded yet, a socket handler is served as an HTTP one. */
  readonly server: WebSocketServer | undefined
  readonly state: RouteState
}

const scopesOf = (app: FastifyInstance): Scopes | undefined => Reflect.get(app, kWatch) as Scopes | undefined

/** A plugin's own `onRoute` hook misses the routes declared before it loads. One added as the app is made does not. */
export function watchNewApps (): void {
  subscribe('fastify.initialization', (message) => {
    const { fastify } = message as { fastify: FastifyInstance }
    if (scopesOf(fastify) === undefined) watch(fastify)
  })
}

/** Has the scope's routes guarded at the end of the boot, and puts the handshake in front of them. */
export function guardRoutes (app: FastifyInstance, core: Core, defaults: RouteDefaults): void {
  const watched = scopesOf(app)
  if (watched === undefined) assertNoRoutesYet(app)
  else expectOwnVersion(watched)
  const scopes = watched ?? watch(app)
  const guardFor: Scope['guardFor'] = (options, proxy) => {
    const route = toGuardedRoute(options, core, defaults, proxy)
    if (route?.proxy !== undefined) guardProxyServer(app, route.proxy)
    return route && Object.assign(route, { runIfAdmitted })
  }
  scopes.push({ version: VERSION, app, guardFor })

  app.addHook('preValidation', function wsAuth (request, reply, done) {
    const state = routeStateIn(request.routeOptions.config)
    if (state === undefined) {
      const mayBeUnseen = watched === undefined && request.ws && !request.is404
      return mayBeUnseen ? done(new errors.FST_WS_AUTH_ROUTE_UNSEEN()) : done()
    }
    if (state.boot !== 'done') return done(notReady(state))
    const route = state.guard
    // A route belongs to the nearest registration, though a later one on a parent scope has its hook here too.
    if (route?.core !== core || (!request.ws && route.http === 'open')) return done()
    if (request.ws) noteChooser(request.raw, state)
    new Handshake(reply, route).begin(done)
  })
}

/** The app is older than this module, so the options of the routes that it has are out of reach. */
function assertNoRoutesYet (app: FastifyInstance): void {
  const unseen = listRoutes(app)
  if (unseen.length === 0) return
  throw unprotected('these routes were declared before the plugin was imported, ' +
    `so it cannot see whether they have a policy:\n${unseen.join('\n')}\n` +
    'Import or require fastify-ws-auth before calling Fastify(), or await its registration ahead of every route')
}

/** Scopes copy their parent's `onRoute` hooks as they are made, so each that exists already needs its own. */
function watch (app: FastifyInstance): Scopes {
  const root = rootOf(app)
  const scopes: Scopes = Object.assign([], { version: VERSION })
  const routes: Declared[] = []
  const getRoutes = new Map<unknown, Declared>()
  Object.defineProperty(root, kWatch, { value: scopes })

  function noteRoute (this: FastifyInstance, route: RouteOptions): void {
    const { handler, method, url } = route
    const server = this.websocketServer as WebSocketServer | undefined
    const declared = { route, url, app: this, server, state: addGates(route, this) }
    routes.push(declared)
    if (mayBeHeadTwin(route)) shareWithTwin(getRoutes.get(handler), declared)
    else if ([method].flat().includes('GET')) getRoutes.set(handler, declared)
  }
  for (const scope of lineageOf(app)) scope.addHook('onRoute', noteRoute)

  root.addHook('onReady', async function checkRoutePolicies () {
    let outcome: RouteState['boot'] = 'failed'
    try {
      settle(root, routes, scopes)
      for (const { state: { guard } } of routes) {
        for (const feature of guard?.core.features ?? []) await feature.onRoute?.(guard!)
      }
      outcome = 'done'
    } finally {
      for (const { state } of routes.splice(0)) state.boot = outcome
      getRoutes.clear()
    }
  })
  return scopes
}

/** Fastify declares a GET route's HEAD twin from the options as they were before an `onRoute` hook gave a policy. */
function shareWithTwin (get: Declared | undefined, { app, url, route }: Declared): void {
  const isTwin = get?.app === app && get.url.replace(/\/$/, '') === url.replace(/\/$/, '')
  if (isTwin && namesPolicy(get.route) && get.route.policy !== false) route.policy = get.route.policy
}

/** Gives every route its guard, in one step. */
function settle (root: FastifyInstance, routes: readonly Declared[], scopes: Scopes): void {
  scopes.forEach(expectOwnVersion)
  if (scopes.length > 0 && routes.length === 0 && listRoutes(root).length > 0) {
    const problem = 'Fastify did not run the plugin\'s onRoute hook, so no route can be guarded'
    throw new errors.FST_WS_AUTH_INCOMPATIBLE(problem)
  }
  const seen = routes.map((declared) => {
    const { app, route, server, state } = declared
    const proxy = scopes.length > 0 ? proxyServerOf(app) : undefined
    state.isSettled = true
    state.isProxied = proxy !== undefined
    if (mayNeedGuard(route)) state.guard = guardOf(declared, scopes, proxy)
    return { app, proxy, meetsPlugin: (server ?? state.guard) !== undefined }
  })
  if (scopes.length > 0) checkNeighbours(root, seen)
}

/** Throws for a route whose policy could not be enforced. */
function guardOf (declared: Declared, scopes: Scopes, proxy: WebSocketServer | undefined): RouteState['guard'] {
  const { route, app, url, server, state } = declared
  const name = nameOf(route)
  state.namesPolicy = namesPolicy(route)
  if (isSocketRoute(route) || state.isProxied) state.socketUrl = url
  if (route.policy === false) return undefined

  const lineage = lineageOf(app)
  const scope = scopes.find((candidate) => lineage.includes(candidate.app))
  if (scope === undefined) {
    if (state.namesPolicy) {
      throw unprotected(`${name} has a policy, but the plugin is not registered in its scope; ` +
        'register it on this scope or a parent')
    }
    if (scopes.length > 0 && isSocketRoute(route) && route.method !== 'HEAD') {
      app.log.warn(`${nameOf({ ...route, url })} is open to anyone, because fastify-ws-auth is registered in another ` +
        'scope; register it on a parent of this route, wrap the plugin that registers it in fastify-plugin, ' +
        'or give the route policy: false')
    }
    return undefined
  }
  if (state.isGateUnused) {
    throw unprotected(`${name} got its policy after Fastify had declared it; ` +
      'set the policy in the route\'s options, or before the onRoute hook returns')
  }
  const misplaced = misplacedPolicy(route)
  if (misplaced !== undefined) {
    throw unprotected(`${name} has "${misplaced}", which protects nothing; ` +
      'move it to the route\'s "policy", or set policy: false if it is meant for something else')
  }
  const guard = scope.guardFor({ ...route, url }, proxy)
  if (guard === undefined) return undefined
  if (isSocketRoute(route) && server !== scope.app.websocketServer) {
    throw unprotected(`${name} was declared before the plugin had loaded; ` +
      'write await app.register(wsAuth, …) ahead of it')
  }
  if (routeStateIn(route.config) !== state) {
    throw unprotected(`an onRoute hook replaced the config of ${name}; have it spread the old config into the new one`)
  }
  return guard
}
