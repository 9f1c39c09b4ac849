import { hash } from 'node:crypto'
import type { Revocation } from '../../types/broker.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { Selector } from '../core/groups/selector.js'
import { revocableValue, subjectNamesOf } from '../core/identity/revocations.js'
import { CHANNEL_KEY } from '../protocol/channels.js'

type Clauses = Exclude<Selector['to'], 'all'>

// The keys of a log's shelves. That of a group starts with a digit, so none of the others can be taken for one.
export const keyOf = (key: string, value: string): string => `${key.length}:${key}${value}`
export const EVERYONE = 'all'
/** A channel's messages that went by the rooms of its members too. */
export const byRoomKey = (channel: string): string => `by room:${channel}`
/** What voids the earlier checkpoints of one connection, or of one of its channels. */
export const cutKey = (connection: string, channel = ''): string => `cut:${connection} ${channel}`
/** A hash, since it travels in checkpoints, and a session's id may be a secret from the page's scripts. */
export const tokenKey = (kind: Revocation['kind'], value: string): string => `${kind}:${hash('sha256', value, 'base64url').slice(0, 12)}`
/** Where a token's revocation in one tenant is filed. A token's key has no space. */
export const tokenKeyIn = (tenant: string, key: string): string => `${key} ${tenant}`

export function tokenKeysOf (connection: LiveConnection): string[] {
  const ids = (['jti', 'sid'] as const).flatMap((kind) => {
    const value = revocableValue(kind, connection)
    return value === undefined ? [] : [tokenKey(kind, value)]
  })
  return [...ids, ...subjectNamesOf(connection).map((name) => tokenKey('user', name))]
}

export const groupsOf = ({ groups }: LiveConnection['identity']): unknown[] => Object.keys(groups).sort().map((key) => [key, groups[key]!.toSorted()])

/** All that decides which messages a connection gets, as text. A channel's checkpoint does not depend on rooms. */
export function holderOf (connection: LiveConnection, channel: string | undefined): string {
  const { identity, route } = connection
  return JSON.stringify([identity.user, identity.issuer, identity.scheme, route.url, groupsOf(identity), channel ?? [...connection.valuesOf('room')].sort()])
}

export const mentions = (clauses: Clauses, key: string): boolean => clauses.some((clause) => clause[0] === key)

/** A connection's groups at one moment, with the ids that it has had. */
export class Audience {
  /** Every shelf on which something for it may be filed. */
  readonly keys: ReadonlySet<string>

  constructor (connection: LiveConnection, ids: readonly string[], channel: string | undefined) {
    const keys = new Set([EVERYONE, ...ids.map((id) => keyOf('connection', id))])
    for (const key of [...Object.keys(connection.identity.groups), 'issuer', 'route', 'room']) {
      for (const value of connection.valuesOf(key)) keys.add(keyOf(key, value))
    }
    if (channel !== undefined) keys.add(keyOf(CHANNEL_KEY, channel))
    this.keys = keys
  }

  /** With no selector, the shelf has decided. */
  isIn (selector: Selector | undefined): boolean {
    if (selector === undefined) return true
    const meets = (clauses: Clauses): boolean => clauses.length > 0 && clauses.every(([key, values]) => values.some((value) => this.keys.has(keyOf(key, value))))
    return (selector.to === 'all' || meets(selector.to)) && !selector.except?.some(meets)
  }
}
