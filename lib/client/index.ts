import type { ClientOptions } from '../../types/client.js'
import type { ChannelType, ClientOf } from '../../types/typed-client.js'
import { createClient } from './client.js'
import { listenToStandardSocket } from './link.js'
import { readOptions } from './options.js'

export type * from '../../types/client.js'
export type { ChannelType, TypedCalls, TypedChannel, TypedClient } from '../../types/typed-client.js'

/**
 * Starts a client that stays connected to `url` until it is closed. In a page, `url` may be relative.
 * `Channels` is the union of what the server's `addChannel` calls give.
 */
export function connect<Channels extends ChannelType = ChannelType> (
  url: string | { readonly href: string }, options?: ClientOptions
): ClientOf<Channels> {
  const settings = readOptions(options, (globalThis as Pick<ClientOptions, 'WebSocket'>).WebSocket)
  return createClient(url, settings, listenToStandardSocket) as ClientOf<Channels>
}
