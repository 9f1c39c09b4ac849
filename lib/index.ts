import type { FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import '../types/fastify.js'
import type { WsAuthOptions } from '../types/options.js'
import { watchNewApps } from './core/handshake/routes.js'
import { wsAuth } from './plugin.js'

watchNewApps()

/** Authenticated WebSocket routes, policies, and sends to claim groups. */
const plugin: FastifyPluginAsync<WsAuthOptions> = fastifyPlugin(wsAuth, { name: 'fastify-ws-auth', fastify: '5.x' })

export default plugin
export { ANY } from '../types/tenants.js'
export { memoryBroker } from './brokers/memory/index.js'
export { errors } from './support/errors.js'
export { CloseCode } from './protocol/close-codes.js'

export type {
  Broker, BrokerLink, BrokerNode, BrokerSender, BrokerValue, CallClaim, CallRecord, CallStore, ClaimReply, Delivery,
  NodeHistory, PastEvent, Place, Revocation, SenderLink
} from '../types/broker.js'
export type {
  Channel, ChannelSelection, Connection, ConnectionInfo, Member, Scope, Selection, Target
} from '../types/connections.js'
export type {
  Claims, ClaimSource, ClaimSources, Identity, RevocationTarget, Scalar, Scheme, TransformClaims
} from '../types/identity.js'
export type { ClaimMatch, IntrospectionOptions, IssuerOptions } from '../types/issuers.js'
export type { DiagnosticsEvents, Stats, TenantScope, TicketOptions, WsAuth } from '../types/manager.js'
export type {
  HeartbeatOptions, Limits, OriginCheck, Protocol, RouteConfig, TokenFrom, WsAuthOptions
} from '../types/options.js'
export type { Policy, PolicyCheck, PolicyContext, PolicyRules } from '../types/policy.js'
export type { Register } from '../types/register.js'
export type { DrainOptions, ResumeOptions, ResumeStats } from '../types/resume.js'
export type { TenantSource } from '../types/tenants.js'
