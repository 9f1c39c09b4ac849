import WebSocket from 'ws'
import type { Client, ClientOptions } from '../../types/client.js'
import { createClient } from './client.js'
import { readOptions, type Settings } from './options.js'
import { listenToStandardSocket, type Listen } from './link.js'
import { MAX_DELAY } from './time.js'

export type * from '../../types/client.js'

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

/** Starts a client that stays connected to `url` until it is closed. */
export function connect (url: string | { readonly href: string }, options?: ClientOptions): Client {
  const settings: Settings = readOptions(options, (address: string, protocols: string[]) => {
    // `ws` has a limit of its own on a close, which would cut a long flush short.
    const closeTimeout = Math.min(settings.closeTimeout, MAX_DELAY)
    return new WebSocket(address, protocols, { closeTimeout } as WebSocket.ClientOptions)
  })
  return createClient(url, settings, listen)
}
