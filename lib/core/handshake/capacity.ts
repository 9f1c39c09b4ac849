import type { LiveConnection } from '../connections/connection.js'
import type { Registry } from '../connections/registry.js'
import type { Grant } from '../identity/credential.js'
import { errors } from '../../support/errors.js'
import type { GuardedRoute } from './routes/guarded-route.js'

/** Throws unless the node has room for one more connection of this user on this route. */
export function assertCapacity ({ index, size }: Registry<LiveConnection>, { url, limits, ownLimits }: GuardedRoute, { identity }: Grant): void {
  const open = ownLimits.maxConnections === undefined ? size : index.memberCount('route', url)
  if (open >= limits.maxConnections) throw new errors.FST_WS_AUTH_SERVER_FULL('maxConnections')

  const { user, issuer } = identity
  if (user === undefined || index.memberCount('user', user) < limits.maxConnectionsPerUser) return
  // The same id at another issuer is another person.
  const counted = index.find([['user', [user]]]).filter((connection) => {
    return connection.identity.issuer === issuer && (ownLimits.maxConnectionsPerUser === undefined || connection.route.url === url)
  })
  if (counted.length >= limits.maxConnectionsPerUser) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxConnectionsPerUser')
}
