import type { Client, ClientOptions } from '../../types/client.js'
import { createClient } from './client.js'
import { listenToStandardSocket } from './link.js'
import { readOptions } from './options.js'

export type * from '../../types/client.js'

/** Starts a client that stays connected to `url` until it is closed. In a page, `url` may be relative. */
export function connect (url: string | { readonly href: string }, options?: ClientOptions): Client {
  const settings = readOptions(options, (globalThis as Pick<ClientOptions, 'WebSocket'>).WebSocket)
  return createClient(url, settings, listenToStandardSocket)
}
