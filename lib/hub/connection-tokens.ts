import { createHash, randomBytes } from 'node:crypto'
import type { FastifyRequest } from 'fastify'
import type { BrokerLink } from '../../types/broker.js'
import { grantOf } from '../core/identity/credential.js'
import { ExpiringMap } from '../support/expiring-map.js'
import { networkOf } from '../support/network.js'

/** How long a client has from negotiate to its upgrade. */
const LIFETIME = 30_000

/** Past this, a caller's new token cancels their oldest, so that one caller cannot fill the broker's store. */
const MAX_PER_CALLER = 1_000

const NONCE_LENGTH = 32

function callerOf (request: FastifyRequest): unknown[] {
  const { scheme, issuer, user } = grantOf(request)!.identity
  return [scheme, issuer, user]
}

/**
 * A connection's id is a hash of its token, its hub and its user. So any node can find the connection with no secret,
 * the broker sees only the public id, and in another user's hands the token names nothing.
 */
function connectionIdFor (token: string, hub: string, request: FastifyRequest): string {
  return createHash('sha256').update(JSON.stringify([token, hub, ...callerOf(request)])).digest().toString('base64url', 0, 18)
}

/** A token for negotiate version 0, where it is the connection's id too. Its second half ties it to the hub and the user. */
function publicToken (nonce: string, hub: string, request: FastifyRequest): string {
  return nonce + connectionIdFor(`public ${nonce}`, hub, request)
}

const isOwnPublicToken = (token: string, hub: string, request: FastifyRequest): boolean => token === publicToken(token.slice(0, NONCE_LENGTH), hub, request)

/** The ids that a refresh with this token may reach. Callers with no user look alike, so a public id proves nothing for them. */
export function connectionIdsFor (token: string, hub: string, request: FastifyRequest): string[] {
  const isId = grantOf(request)!.identity.user !== undefined && isOwnPublicToken(token, hub, request)
  return [connectionIdFor(token, hub, request), ...isId ? [token] : []]
}

/** The tokens that negotiate gives out. Each opens one connection, on any node, so that ids stay unique. */
export class ConnectionTokens {
  readonly #link: BrokerLink
  readonly #byCaller = new ExpiringMap<{ until: number, ids: string[] }>()

  constructor (link: BrokerLink) {
    this.#link = link
  }

  async issue (hub: string, request: FastifyRequest, isPublic: boolean): Promise<{ connectionId: string, connectionToken: string }> {
    const nonce = randomBytes(NONCE_LENGTH * 3 / 4).toString('base64url')
    const connectionToken = isPublic ? publicToken(nonce, hub, request) : nonce
    const connectionId = connectionIdFor(connectionToken, hub, request)

    const caller = JSON.stringify([...callerOf(request), grantOf(request)!.identity.user ?? networkOf(String(request.ip))])
    const ids = this.#byCaller.get(caller)?.ids ?? []
    this.#byCaller.set(caller, { until: Date.now() + LIFETIME, ids })
    if (ids.push(connectionId) > MAX_PER_CALLER) await this.#link.takeTicket(ids.shift()!)
    await this.#link.putTicket(connectionId, '{"v":1}', LIFETIME)
    return { connectionId, connectionToken }
  }

  /** Gives the connection's id, once. */
  async redeem (token: string, hub: string, request: FastifyRequest): Promise<string | undefined> {
    const connectionId = connectionIdFor(token, hub, request)
    if (await this.#link.takeTicket(connectionId) === undefined) return undefined
    return isOwnPublicToken(token, hub, request) ? token : connectionId
  }
}
