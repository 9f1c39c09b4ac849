// What @fastify/websocket and @fastify/http-proxy leave on a server and on a raw request. None of it is public.
import type { IncomingMessage, Server } from 'node:http'

const NO_BYTES = Buffer.alloc(0)

const keyOf = (holder: object, description: string): symbol | undefined => Object.getOwnPropertySymbols(holder).find((key) => key.description === description)

function valueOf<T> (holder: object, description: string): T | undefined {
  const key = keyOf(holder, description)
  return key && Reflect.get(holder, key) as T
}

/** The bytes that came in the same read as the upgrade request. */
export const headOf = (raw: IncomingMessage): Buffer => valueOf(raw, 'ws-head') ?? NO_BYTES

/** The key under which @fastify/websocket notes that it has taken the upgrade. */
export const websocketKeyOf = (raw: IncomingMessage): symbol | undefined => keyOf(raw, 'ws-socket')

export const isTakenByProxy = (raw: IncomingMessage): boolean => keyOf(raw, 'wsHead') !== undefined

export const proxyListenerOf = (server: Server): (() => void) | undefined => valueOf(server, 'wsUpgradeListener')

/** A listener of @fastify/websocket hands each upgrade to the router. */
export const isWebsocketListener = (listener: unknown): boolean => String(listener).includes('.routing(')
