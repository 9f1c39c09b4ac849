import type { Selector } from './selector.js'

/**
 * The key of the clause that names a channel. No release lets a claim or a target have this key, so a node that has no
 * channels finds nobody under it.
 */
export const CHANNEL_KEY = '__proto__'

/** A channel's value in the index. A name holds no line feed, so no name can reach another tenant's channel. */
export const toChannelId = (name: string, tenant: string | undefined): string => tenant === undefined ? name : `${name}\n${tenant}`

export const channelNameOf = (id: string): string => id.split('\n', 1)[0]!

/** The channel that a selector sends to, if any. Its clause comes first. */
export function channelIdOf ({ to }: Selector): string | undefined {
  return to !== 'all' && to[0]?.[0] === CHANNEL_KEY ? to[0][1][0] : undefined
}
