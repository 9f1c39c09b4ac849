import WebSocket from 'ws'
import type { ClientOptions } from '../../types/client.js'
import type { ChannelType, ClientOf } from '../../types/typed-client.js'
import { createClient } from './client.js'
import { type Listen, listenToStandardSocket } from './link.js'
import { readOptions, type Settings } from './options.js'
import { MAX_DELAY } from './time.js'

export type * from '../../types/client.js'
export type { ChannelType, TypedCalls, TypedChannel, TypedClient } from '../../types/typed-client.js'

const listen: Listen = (socket, receive) => {
  // By shape, since the application may bring its own copy of `ws`.
  if (!('isPaused' in socket)) return listenToStandardSocket(socket, receive)
  const ws = socket as unknown as WebSocket
  // Its emitter spares an event object for each message, and a copy of each binary one.
  ws.binaryType = 'nodebuffer'
  ws.on('message', (data: Buffer, isBinary) => receive(isBinary ? data : data.toString()))
  return (paused) => {
    if (paused) ws.pause()
    else if (ws.isPaused) ws.resume()
    return ws.isPaused
  }
}

/**
 * Starts a client that stays connected to `url` until it is closed.
 * `Channels` is the union of what the server's `addChannel` calls give.
 */
export function connect<Channels extends ChannelType = ChannelType> (
  url: string | { readonly href: string }, options?: ClientOptions
): ClientOf<Channels> {
  const settings: Settings = readOptions(options, (address: string, protocols: string[]) => {
    // `ws` has a limit of its own on a close, which would cut a long flush short.
    const closeTimeout = Math.min(settings.closeTimeout, MAX_DELAY)
    return new WebSocket(address, protocols, { closeTimeout } as WebSocket.ClientOptions)
  })
  return createClient(url, settings, listen) as ClientOf<Channels>
}
