// The keys under which the journal files messages and barriers, and which of them concern a connection.
import type { Revocation } from '../../types/broker.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { GroupKey } from '../core/groups/group-index.js'
import { type Selector, selects } from '../core/groups/selector.js'
import { revocableValue, subjectNamesOf } from '../core/identity/revocations.js'
import { CHANNEL_KEY } from '../protocol/channels.js'
import { digestOf } from '../support/digest.js'
import { NO_VALUES } from '../support/values.js'

/** A group's key starts with a digit, so none of the others can be taken for one. */
export const keyOf = (key: string, value: string): string => `${key.length}:${key}${value}`

export const EVERYONE = 'all'

/** For a channel's messages that went by the rooms of its members too. */
export const byRoomKey = (channel: string): string => `by room:${channel}`

/** For what voids the earlier checkpoints of one connection, or of one of its channels. */
export const cutKey = (connection: string, channel = ''): string => `cut:${connection} ${channel}`

/** A hash, since it travels in checkpoints, and a session's id may be a secret from the page's scripts. */
export const tokenKey = (kind: Revocation['kind'], value: string): string => `${kind}:${digestOf(value, 12)}`

/** For a token's revocation in one tenant, or in all. A token's key has no space. */
export const tokenKeyIn = (tenant: string | undefined, key: string): string =>
  tenant === undefined ? key : `${key} ${tenant}`

export function tokenKeysOf (connection: LiveConnection): string[] {
  const ids = (['jti', 'sid'] as const).flatMap((kind) => {
    const value = revocableValue(kind, connection)
    return value === undefined ? [] : [tokenKey(kind, value)]
  })
  return [...ids, ...subjectNamesOf(connection).map((name) => tokenKey('user', name))]
}

/** A connection's groups at one moment, with the ids that it has had. */
export class GroupSnapshot {
  /** Every key under which something for it may be filed. */
  readonly keys = new Set([EVERYONE])
  readonly #values: Map<GroupKey, readonly string[]>

  constructor (connection: LiveConnection, ids: readonly string[], channel: string | undefined) {
    const values = new Map([['connection', ids], [CHANNEL_KEY, channel === undefined ? [] : [channel]]])
    for (const key of [...Object.keys(connection.identity.groups), 'issuer', 'route', 'room']) {
      values.set(key, [...connection.valuesOf(key)])
    }
    for (const [key, list] of values) for (const value of list) this.keys.add(keyOf(key, value))
    this.#values = values
  }

  valuesOf (key: GroupKey): readonly string[] {
    return this.#values.get(key) ?? NO_VALUES
  }

  /** With no selector, being filed under one of its keys has decided. */
  isSelectedBy (selector: Selector | undefined): boolean {
    return selector === undefined || selects(selector, this)
  }
}
