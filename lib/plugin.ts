import type { FastifyInstance } from 'fastify'
import type { WsAuthOptions } from '../types/options.js'
import { createMemoryBroker, warnIfClusterWorker } from './brokers/memory/index.js'
import type { LiveConnection } from './core/connections/connection.js'
import type { ControlFeatures } from './core/connections/control-channel.js'
import { Monitor } from './core/connections/monitor.js'
import { Registry } from './core/connections/registry.js'
import { Targeting } from './core/groups/targeting.js'
import { createAuthenticator } from './core/handshake/authenticator.js'
import { Carriers } from './core/handshake/carriers.js'
import { guardRoutes } from './core/handshake/routes/guard.js'
import { compileOriginRule } from './core/handshake/origin.js'
import { hideQuerySecrets } from './core/handshake/query-secrets.js'
import { Shutdown } from './core/handshake/shutdown.js'
import { loadSocketServer } from './core/handshake/socket-server.js'
import { Identifier } from './core/identity/identifier.js'
import { loadLocalJwt } from './core/identity/load-jwt.js'
import { readSchemes } from './core/identity/options.js'
import { Tickets } from './core/identity/tickets.js'
import { createManager } from './core/manager/manager.js'
import { checkOptions, readHeartbeat } from './core/manager/options.js'
import { toBrokerNode } from './core/node/broker-node.js'
import { Drain } from './core/node/drain.js'
import { LocalNode } from './core/node/local-node.js'
import { Gatekeeper } from './core/policy/gatekeeper.js'
import { PolicyBook } from './core/policy/policy-book.js'
import { Resumer } from './resume/resumer.js'
import { readResume } from './resume/settings.js'
import { errors } from './support/errors.js'
import { lifecycleOf } from './compat/fastify.js'
import { DEFAULT_LIMITS, readLimits } from './support/limits.js'
import { Flusher, readCoalesce } from './core/wire/flusher.js'

export async function wsAuth (app: FastifyInstance, options: WsAuthOptions): Promise<void> {
  if (app.hasDecorator('wsAuth')) {
    throw new errors.FST_WS_AUTH_INVALID_OPTION('the plugin is already registered on this scope or a parent; register it once, and give routes their own policies')
  }
  checkOptions(options)
  const { defaultPolicy = 'authenticated', shutdownTimeout = 3_000, broker = createMemoryBroker(false) } = options
  const givenLimits = readLimits(options.limits, 'limits')
  const coalesce = readCoalesce(options.coalesce, 'coalesce') ?? 0
  const heartbeat = readHeartbeat(options.heartbeat)
  const resume = readResume(options.resume)
  const originRule = compileOriginRule(options.origins)
  const schemes = readSchemes(options.schemes)
  const policies = new PolicyBook(options)
  const defaultRule = defaultPolicy === false ? undefined : policies.compile(defaultPolicy, 'in defaultPolicy')

  const localJwt = await loadLocalJwt(app, options)
  const verifier = options.issuers?.length
    ? (await import('./issuers/index.js')).createIssuers(options.issuers, app.log, options.maxTokenLifetime)
    : undefined
  if (localJwt === undefined && verifier === undefined && schemes.length === 0) {
    throw new errors.FST_WS_AUTH_INVALID_OPTION('there is no way to verify a caller; give "jwt", "issuers" or "schemes", or register @fastify/jwt first (and name it in "jwtNamespace" if it has a namespace)')
  }
  const identifier = new Identifier(options, localJwt, verifier)
  const targeting = Targeting.of(identifier.groupKeys, options, 'claims: { tenant: \'org_id\' }')
  const carriers = new Carriers(options.tokenFrom, localJwt)
  hideQuerySecrets(app, carriers.secretParameters)

  const server = await loadSocketServer(app, options)
  // A lower limit that the app gave to ws itself stays in force.
  const limits = { ...DEFAULT_LIMITS, maxPayload: Math.min(DEFAULT_LIMITS.maxPayload, server.options.maxPayload || Infinity), ...givenLimits }
  const gatekeeper = new Gatekeeper(identifier, policies, targeting.isolate)
  const registry = new Registry<LiveConnection>(identifier.groupKeys, heartbeat)
  const monitor = new Monitor()
  const resumer = resume && new Resumer(resume, targeting.isolate, monitor.counts)
  const node = new LocalNode(registry, gatekeeper.revocations, monitor, resumer)
  const drain = new Drain(node, shutdownTimeout)
  const shutdown = new Shutdown(app, drain, shutdownTimeout)

  if (options.broker === undefined) warnIfClusterWorker(app.log)
  const trustsTenants = (): boolean => broker.storesTenants === true || gatekeeper.broker.trusted
  const brokerLink = await broker.connect(toBrokerNode(node, app.log, trustsTenants))
  const link = gatekeeper.broker = await resumer?.attach(brokerLink) ?? brokerLink
  app.addHook('onClose', async () => {
    await shutdown.finished()
    verifier?.close()
    await link.close()
  })

  const tickets = new Tickets(link)
  const authenticate = createAuthenticator({ originRule, schemes, carriers, identifier, tickets })
  const features: ControlFeatures = resumer === undefined ? [] : [resumer]
  const cluster = { node, link, targeting, log: app.log }
  guardRoutes(app, { policies, rule: defaultRule, limits, coalesce }, {
    gatekeeper, registry, monitor, features, authenticate, drain, shutdown, resumer, flusher: new Flusher(), lifecycle: lifecycleOf(app), pending: shutdown.pending
  })
  app.addHook('onReady', async () => carriers.checkAtReady(app))
  app.decorateRequest('identity', null as never)
  app.decorateRequest('wsConnection', null as never)
  app.decorate('wsAuth', createManager({ cluster, identifier, gatekeeper, registry, monitor, features, tickets, authenticate, limits, shutdown, drain }))
}
