import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Selector } from '../core/groups/selector.js'
import { grantOf, isAnonymous } from '../core/identity/credential.js'
import { ClusterSelection } from '../core/node/selection.js'
import { denialBehind, toRefusal } from '../core/policy/denials.js'
import { CloseCode } from '../protocol/close-codes.js'
import { errors } from '../support/errors.js'
import { isName, isRecord } from '../support/expect.js'
import { connectionIdsFor, type ConnectionTokens } from './connection-tokens.js'
import type { HubHost } from './host.js'
import { sendOrder } from './orders.js'

const TOKEN_HEADER = 'x-signalr-connection-token'

/** Whole, positive and within 32 bits, as clients read it. */
function lifetimeInSeconds (expiresAt: unknown): number | undefined {
  return typeof expiresAt === 'number' ? Math.min(2 ** 31 - 1, Math.max(1, Math.floor((expiresAt - Date.now()) / 1000))) : undefined
}

/** Throws unless the request passes the policy of the hub's socket. */
export async function assertAllowed ({ gatekeeper, route }: HubHost, request: FastifyRequest): Promise<void> {
  const denial = await gatekeeper.judge(route.rule, grantOf(request)!, request)
  if (denial !== undefined) throw toRefusal(denial)
}

function connectionNamedIn (request: FastifyRequest, hub: string): Selector | undefined {
  const token = request.headers[TOKEN_HEADER]
  return isName(token) ? { to: [['connection', connectionIdsFor(token, hub, request)]], hub } : undefined
}

/** As `assertAllowed`, and a user whose new token has lost the policy loses the connection too. */
export async function assertStillAllowed (host: HubHost, request: FastifyRequest): Promise<void> {
  const { cluster, route: { url: hub } } = host
  try {
    await assertAllowed(host, request)
  } catch (refusal) {
    const selector = connectionNamedIn(request, hub)
    if (selector !== undefined && denialBehind(refusal as Error) !== undefined && !isAnonymous(grantOf(request)!.credential)) {
      await new ClusterSelection(cluster, selector).close(CloseCode.Forbidden, (refusal as { code: string }).code)
    }
    throw refusal
  }
}

export async function negotiate (host: HubHost, tokens: ConnectionTokens, request: FastifyRequest, reply: FastifyReply): Promise<object> {
  const version = (isRecord(request.query) ? request.query.negotiateVersion : undefined) ?? '0'
  reply.header('cache-control', 'no-store')
  if (!/^\d+$/.test(String(version))) return { error: 'negotiateVersion must be a whole number' }
  const { connectionId, connectionToken } = await tokens.issue(host.route.url, request, Number(version) === 0)
  return {
    // Version 0 has one value for both.
    ...Number(version) === 0 ? { negotiateVersion: 0, connectionId: connectionToken } : { negotiateVersion: 1, connectionId, connectionToken },
    // Offering nothing else is how the protocol declines the other transports. MessagePack needs Binary.
    availableTransports: [{ transport: 'WebSockets', transferFormats: host.settings.messagePack ? ['Text', 'Binary'] : ['Text'] }],
    tokenLifetimeSeconds: lifetimeInSeconds(grantOf(request)!.credential.expiresAt)
  }
}

/** The token was verified here. Only what it stands for goes to the node that has the connection. */
export async function refresh ({ cluster, route }: HubHost, request: FastifyRequest): Promise<object> {
  const { credential } = grantOf(request)!
  if (isAnonymous(credential)) throw new errors.FST_WS_AUTH_TOKEN_MISSING()
  const selector = connectionNamedIn(request, route.url)
  const outcome = selector && await sendOrder(cluster, selector, { action: 'refresh', credential })
  if (outcome === undefined) throw new errors.FST_WS_AUTH_HUB_CONNECTION_UNKNOWN()
  return { tokenLifetimeSeconds: lifetimeInSeconds(outcome.result) }
}
