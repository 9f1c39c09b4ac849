// A connection's principal is its issuer, its user and, under `isolate`, its tenant. Work belongs to the principal that
// began it. An open connection can change only its tenant, and its `replaceIdentity` then ends its `Principal`.
// Features start their work afresh for the next one, and the client drops what it holds when it gets a new mark.
import { inspect } from 'node:util'
import type { FastifyRequest } from 'fastify'
import type { Connection } from '../../../types/connections.js'
import type { Identity } from '../../../types/identity.js'
import { digestOf } from '../../support/digest.js'
import { errors } from '../../support/errors.js'
import { handled } from '../../support/failure.js'
import { withMembers } from '../../support/values.js'
import { isAnonymous } from '../identity/credential.js'
import type { LiveConnection } from './connection.js'

/** The claims that differ between any two tokens, and say nothing of who has them. */
export const STAMPS = { iat: 0, nbf: 0, exp: 0, jti: 0 }

/** Unlike JSON, this takes whatever a scheme may give as its payload. */
const IN_FULL = { depth: 8, sorted: true, maxArrayLength: null, maxStringLength: null }

/** What tells a client's principals apart. It is the same on every node, and `null` for an anonymous caller. */
export function markOf ({ credential, identity: { issuer, user }, tenant }: LiveConnection): string | null {
  if (isAnonymous(credential)) return null
  // Credentials that name no user may be anybody's, unless they say the same.
  const who = user ?? [inspect({ ...credential.payload, ...STAMPS }, IN_FULL)]
  return digestOf(JSON.stringify([issuer, who, tenant]), 22)
}

/** One principal's time on one connection. Work reaches the connection through this, and never the next principal. */
export class Principal {
  /** Follows refreshes until the end. */
  identity: Identity
  connection: Connection
  request: FastifyRequest
  /** Set at the end. Work stops with this reason. */
  ending: Error | undefined

  constructor (connection: Connection, request: FastifyRequest, identity: Identity) {
    this.identity = identity
    this.connection = connection
    this.request = request
  }

  /** `request` is a view of the real one that keeps this principal's last grant. */
  end (request: FastifyRequest): Error {
    const ending = this.ending = new errors.FST_WS_AUTH_USER_CHANGED()
    ending.message = 'The connection has moved to another tenant'
    const refuse = (): Promise<never> => handled(Promise.reject(ending))
    const socket = withMembers(this.connection.socket, {
      close () {},
      terminate () {},
      send (...args: unknown[]) {
        const callback = args.at(-1)
        if (typeof callback === 'function') process.nextTick(callback, ending)
      }
    })
    this.request = request
    this.connection = request.wsConnection = withMembers(this.connection, {
      identity: this.identity,
      socket,
      send () {},
      close () {},
      leave () {},
      join: refuse,
      refresh: refuse,
      authorize: async () => false
    })
    return ending
  }
}
