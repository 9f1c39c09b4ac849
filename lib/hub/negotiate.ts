// `POST <hub>/negotiate` gives out a connection token, which opens one connection. `POST <hub>/refresh` takes that
// token, and gives its connection a new credential.
import { randomBytes } from 'node:crypto'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Selector } from '../core/groups/selector.js'
import { grantOf, isAnonymous } from '../core/identity/credential.js'
import { ClusterSelection } from '../core/node/selection.js'
import { denialBehind, toRefusal } from '../core/policy/denials.js'
import { CloseCode } from '../protocol/close-codes.js'
import { digestOf } from '../support/digest.js'
import { errors } from '../support/errors.js'
import { isName, isRecord } from '../support/expect.js'
import type { Failure } from '../support/failure.js'
import { networkOf } from '../support/network.js'
import { sendCommand } from './audience.js'
import type { HubHost } from './host.js'

const TOKEN_HEADER = 'x-signalr-connection-token'
const NONCE_LENGTH = 32

/** How long a client has from negotiate to its upgrade. */
const TOKEN_LIFETIME = 30_000

/** The hub and the user that a connection token is for. */
type TokenOwner = readonly unknown[]

export function ownerOf (host: HubHost, request: FastifyRequest): TokenOwner {
  const { scheme, issuer, user } = grantOf(request)!.identity
  return [host.route.url, scheme, issuer, user]
}

/**
 * A connection's id is a hash of its token, its hub and its user. So any node can find the connection with no secret,
 * the broker sees only the public id, and in another user's hands the token names nothing.
 */
function connectionIdFor (token: string, owner: TokenOwner): string {
  return digestOf(JSON.stringify([token, ...owner]), 24)
}

/** A token for negotiate version 0, where it is the connection's id too. Its second half ties it to its owner. */
const publicToken = (nonce: string, owner: TokenOwner): string => nonce + connectionIdFor(`public ${nonce}`, owner)

const isPublicTokenOf = (token: string, owner: TokenOwner) => token === publicToken(token.slice(0, NONCE_LENGTH), owner)

/** Gives the connection's id once, and throws after that. A token opens one connection, so that ids stay unique. */
export async function redeemToken (host: HubHost, request: FastifyRequest, token: string): Promise<string> {
  const owner = ownerOf(host, request)
  const connectionId = connectionIdFor(token, owner)
  const stored = await host.core.cluster.link.takeTicket(connectionId)
  if (stored === undefined) throw new errors.FST_WS_AUTH_HUB_CONNECTION_UNKNOWN()
  return isPublicTokenOf(token, owner) ? token : connectionId
}

/** Whole, positive and within 32 bits, as clients read it. */
function lifetimeInSeconds (expiresAt: unknown): number | undefined {
  if (typeof expiresAt !== 'number') return undefined
  return Math.min(2 ** 31 - 1, Math.max(1, Math.floor((expiresAt - Date.now()) / 1000)))
}

/** Throws unless the request passes the policy of the hub's socket. */
export async function checkPolicy ({ core, route }: HubHost, request: FastifyRequest): Promise<void> {
  const denial = await core.gatekeeper.judge(route.rule, grantOf(request)!, request)
  if (denial !== undefined) throw toRefusal(denial)
}

export async function negotiate (host: HubHost, request: FastifyRequest, reply: FastifyReply): Promise<object> {
  const version = (isRecord(request.query) ? request.query.negotiateVersion : undefined) ?? '0'
  reply.header('cache-control', 'no-store')
  if (!/^\d+$/.test(String(version))) return { error: 'negotiateVersion must be a whole number' }
  const { identity, credential } = grantOf(request)!
  const owner = ownerOf(host, request)
  const isPublic = Number(version) === 0
  const nonce = randomBytes(NONCE_LENGTH * 3 / 4).toString('base64url')
  const token = isPublic ? publicToken(nonce, owner) : nonce
  const connectionId = connectionIdFor(token, owner)
  const holder = JSON.stringify([...owner, identity.user ?? networkOf(String(request.ip))])
  await host.core.tickets.put(holder, connectionId, '{"v":1}', TOKEN_LIFETIME)
  const webSockets = { transport: 'WebSockets', transferFormats: host.transferFormats }
  return {
    negotiateVersion: isPublic ? 0 : 1,
    ...isPublic ? { connectionId: token } : { connectionId, connectionToken: token },
    availableTransports: [webSockets, ...host.http?.offer(request, reply) ?? []],
    tokenLifetimeSeconds: lifetimeInSeconds(credential.expiresAt)
  }
}

function connectionToRefresh (host: HubHost, request: FastifyRequest): Selector | undefined {
  const token = request.headers[TOKEN_HEADER]
  if (!isName(token)) return undefined
  const owner = ownerOf(host, request)
  const ids = [connectionIdFor(token, owner)]
  // Callers with no user look alike, so a public id proves nothing for them.
  if (grantOf(request)!.identity.user !== undefined && isPublicTokenOf(token, owner)) ids.push(token)
  return { to: [['connection', ids]], hub: host.route.url }
}

/** As `checkPolicy`, and a user whose new token has lost the policy loses the connection too. */
export async function checkRefresh (host: HubHost, request: FastifyRequest): Promise<void> {
  await checkPolicy(host, request).catch(async (refusal: Failure) => {
    const selector = connectionToRefresh(host, request)
    if (selector !== undefined && denialBehind(refusal) !== undefined && !isAnonymous(grantOf(request)!.credential)) {
      await new ClusterSelection(host.core.cluster, selector).close(CloseCode.Forbidden, refusal.code)
    }
    throw refusal
  })
}

/** The access token was verified here. Only what it stands for goes to the node that has the connection. */
export async function refresh (host: HubHost, request: FastifyRequest): Promise<object> {
  const { credential } = grantOf(request)!
  if (isAnonymous(credential)) throw new errors.FST_WS_AUTH_TOKEN_MISSING()
  const selector = connectionToRefresh(host, request)
  const outcome = selector && await sendCommand(host.core.cluster, selector, { action: 'refresh', credential })
  if (outcome === undefined) throw new errors.FST_WS_AUTH_HUB_CONNECTION_UNKNOWN()
  return { tokenLifetimeSeconds: lifetimeInSeconds(outcome.result) }
}
