// Wires the core together, and is the one place that knows which features an option turns on. Each of those is
// imported only then. The features that have a subpath of their own plug in when the app calls them.
import { inspect } from 'node:util'
import type { FastifyInstance } from 'fastify'
import type { WsAuthOptions } from '../types/options.js'
import { createMemoryBroker, warnIfClusterWorker } from './brokers/memory/index.js'
import { channelsOf } from './channels/audience.js'
import { Monitor } from './core/connections/monitor.js'
import { Registry } from './core/connections/registry.js'
import type { Core } from './core/core.js'
import { Targeting } from './core/groups/targeting.js'
import { Authenticator } from './core/handshake/authenticator.js'
import { Carriers } from './core/handshake/carriers.js'
import { isGuarded } from './core/handshake/gate.js'
import { compileOriginRule } from './core/handshake/origin.js'
import { hideQuerySecrets } from './core/handshake/query-secrets.js'
import { guardRoutes } from './core/handshake/routes.js'
import { loadSocketServer } from './core/handshake/socket-server.js'
import { Identifier, type TokenVerifier } from './core/identity/identifier.js'
import { loadLocalJwt } from './core/identity/load-jwt.js'
import { readSchemes } from './core/identity/options.js'
import { Tickets } from './core/identity/tickets.js'
import { createManager } from './core/manager.js'
import { LocalNode } from './core/node/local-node.js'
import { createScope } from './core/node/selection.js'
import { Shutdown } from './core/node/shutdown.js'
import type { Feature } from './core/plug-points.js'
import { Gatekeeper } from './core/policy/gatekeeper.js'
import { Policies } from './core/policy/policies.js'
import { Flusher, readCoalesce } from './core/wire/flusher.js'
import { checkOptions, readHeartbeat } from './options.js'
import type { Resumer } from './resume/index.js'
import { errors } from './support/errors.js'
import { DEFAULT_LIMITS, readLimits } from './support/limits.js'

const firstMessageTokens: Feature = {
  async onRoute (route) {
    if (route.protocol?.tokenFrom === undefined) return
    const { takeTokensInFirstMessage } = await import('./first-message/index.js')
    takeTokensInFirstMessage(route)
  }
}

async function loadIssuers (app: FastifyInstance, options: WsAuthOptions): Promise<TokenVerifier | undefined> {
  if (!options.issuers?.length) return undefined
  const { Issuers } = await import('./issuers/index.js')
  return new Issuers(options.issuers, app.log, options.maxTokenLifetime)
}

async function loadResumer (options: WsAuthOptions): Promise<Resumer | undefined> {
  const { resume = false, isolate } = options
  if (resume === false) return undefined
  const { createResumer } = await import('./resume/index.js')
  return createResumer(resume, isolate)
}

export async function wsAuth (app: FastifyInstance, options: WsAuthOptions): Promise<void> {
  if (app.hasDecorator('wsAuth')) {
    throw new errors.FST_WS_AUTH_INVALID_OPTION('the plugin is already registered on this scope or a parent; ' +
      'register it once, and give routes their own policies')
  }
  checkOptions(options)
  const { defaultPolicy = 'authenticated', shutdownTimeout = 3_000 } = options
  const givenLimits = readLimits(options.limits, 'limits')
  const coalesce = readCoalesce(options.coalesce, 'coalesce') ?? 0
  const heartbeat = readHeartbeat(options.heartbeat)
  const originRule = compileOriginRule(options.origins)
  const schemes = readSchemes(options.schemes)
  const policies = new Policies(options)
  const rule = defaultPolicy === false ? undefined : policies.compile(defaultPolicy, 'in defaultPolicy')

  const localJwt = await loadLocalJwt(app, options)
  const verifier = await loadIssuers(app, options)
  if (localJwt === undefined && verifier === undefined && schemes.length === 0) {
    throw new errors.FST_WS_AUTH_INVALID_OPTION('there is no way to verify a caller; give "jwt", "issuers" or ' +
      '"schemes", or register @fastify/jwt first (and name it in "jwtNamespace" if it has a namespace)')
  }
  const identifier = new Identifier(options, localJwt, verifier)
  const targeting = Targeting.of(identifier.groupKeys, options, 'claims: { tenant: \'org_id\' }')
  const carriers = new Carriers(options.tokenFrom, localJwt)
  hideQuerySecrets(app, carriers.secretParameters, isGuarded)

  const server = await loadSocketServer(app, options)
  // A lower limit that the app gave to ws itself stays in force.
  const maxPayload = Math.min(DEFAULT_LIMITS.maxPayload, server.options.maxPayload || Infinity)
  const gatekeeper = new Gatekeeper(identifier, policies, targeting.isolate)
  const registry = new Registry(identifier.groupKeys, heartbeat)
  const monitor = new Monitor()
  const resumer = await loadResumer(options)
  const features: Feature[] = resumer === undefined ? [firstMessageTokens] : [firstMessageTokens, resumer]
  const node = new LocalNode({ registry, monitor, features, revocations: gatekeeper.revocations })
  const shutdown = new Shutdown(app, node, shutdownTimeout)

  if (options.broker === undefined) warnIfClusterWorker(app.log)
  const { broker = createMemoryBroker(false) } = options
  const brokerNode = node.toBrokerNode(app.log, () => broker.storesTenants === true || gatekeeper.broker.trusted)
  const link = gatekeeper.broker = await (resumer?.connect(broker, brokerNode) ?? broker.connect(brokerNode))
  app.addHook('onClose', async () => {
    await shutdown.finished()
    verifier?.close()
    await link.close()
  })

  const tickets = new Tickets(link)
  const core: Core = {
    limits: { ...DEFAULT_LIMITS, maxPayload, ...givenLimits },
    features,
    authenticator: new Authenticator({ originRule, schemes, carriers, identifier, tickets }),
    identifier,
    gatekeeper,
    tickets,
    registry,
    monitor,
    flusher: new Flusher(),
    shutdown,
    cluster: {
      node,
      link,
      targeting,
      log: app.log,
      revocationLife: identifier.revocationLife,
      revoke (revocation) {
        node.revoke(revocation)
        return link.revoke(revocation)
      }
    },
    [inspect.custom]: () => '[Core]'
  }
  guardRoutes(app, core, { rule, coalesce })
  app.addHook('onReady', async () => carriers.checkAtReady(app))
  app.decorateRequest('identity', null as never)
  app.decorateRequest('wsConnection', null as never)
  app.decorate('wsAuth', createManager(core, createScope(core.cluster, channelsOf)))
}
