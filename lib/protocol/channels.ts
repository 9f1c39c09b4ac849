/** For how long after its first try a call with `retry` may be sent again, or start to run. */
export const RETRY_WINDOW = 120_000

export interface CallRequest {
  type: 'call'
  id: number
  channel: string
  method: string
  args: unknown[]
  meta?: Readonly<Record<string, string>>
  stream?: boolean
  /** Makes it a call with `retry`. The client uses the slot again only for a higher `id`, once this call is over. */
  slot?: string
  /** With `slot`: the era that the client knew at the first try. */
  era?: string
  /** With `slot`, on a later try: the milliseconds since the first. */
  age?: number
}

/** `id` names one request, and comes back in its answer. */
export type ChannelRequest =
  /** With `again`, it asks only for a fresh state, and is ignored unless the subscription stands. */
  | { type: 'subscribe', id: number, channel: string, again?: boolean, position?: string }
  | { type: 'unsubscribe', channel: string }
  | CallRequest
  | { type: 'cancel', id: number }
  /** The application has taken a stream's item that had `a`. */
  | { type: 'read', id: number }
  /** Confirms the server's `era`. */
  | { type: 'era', era: string }

export type ChannelAnswer =
  | { type: 'subscribed', id: number, resumed: boolean, state?: unknown, checkpoint?: string }
  /**
   * Refuses or ends the subscription that was last asked for as `id`. With `retry`, asking again later may help.
   * With `threw`, that holds for a client that had the channel before.
   */
  | { type: 'unsubscribed', id: number, code: string, message: string, retry: boolean, threw?: true }
  /** The claims have changed, so `onSubscribe` might give other states now. */
  | { type: 'renewed' }
  | { type: 'result', id: number, value?: unknown }
  | { type: 'failed', id: number, code: string, message: string }
  /** Comes ahead of `leaving`, for a call with `retry` that may yet run here. */
  | { type: 'unfinished', id: number }
  /** The store of calls may have lost data, and has a new era. */
  | { type: 'era', era: string }

/** A `result` as JSON, which is quicker to write by hand. Throws if the value cannot be written. */
export function resultJson (id: number, value: unknown): string {
  const json = JSON.stringify(value) as string | undefined
  return json === undefined ? `{"type":"result","id":${id}}` : `{"type":"result","id":${id},"value":${json}}`
}

/** `key` tells members apart, since two issuers may each have a user of one name. */
export type WireMember = readonly [key: string, user: string, info: unknown]

/** The payload of an envelope with `m`. One with neither `members` nor `joined` is from a channel too large to list. */
export interface PresenceUpdate {
  count: number
  /** The whole list. */
  members?: WireMember[]
  /** With `members`: it differs between tenants. */
  scope?: string
  /** With `members`: for this long, a member that the list lacks may still be on the way back. */
  settling?: number
  /** New members, and those whose info has changed. */
  joined?: WireMember[]
  /** Keys. */
  left?: string[]
}

/** Up to 256 characters, with no control character and no half of a surrogate pair. */
export const isChannelName = (name: unknown): name is string =>
  typeof name === 'string' && /^[^\p{Cc}\p{Cs}]{1,256}$/u.test(name)

/**
 * The key of the clause that names a channel in a selector. No release lets a claim or a target have this key, so a
 * node that has no channels finds nobody under it.
 */
export const CHANNEL_KEY = '__proto__'

/** A channel's value in the index. A name holds no line feed, so no name can reach another tenant's channel. */
export function toChannelId (name: string, tenant: string | undefined): string {
  return tenant === undefined ? name : `${name}\n${tenant}`
}

export const channelNameOf = (id: string): string => id.split('\n', 1)[0]!

/** The channel that a selector's clauses send to, if any. Its clause comes first. */
export function channelIdOf (to: 'all' | ReadonlyArray<readonly [string, readonly string[]]>): string | undefined {
  return to !== 'all' && to[0]?.[0] === CHANNEL_KEY ? to[0][1][0] : undefined
}
