import type { IncomingMessage, ServerResponse } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { WebSocket } from 'ws'

/** One call of a route's handler: with a reply before an upgrade or without one, and with a socket after it. */
export interface HandlerCall {
  readonly request: FastifyRequest
  readonly reply: FastifyReply | undefined
  readonly socket: WebSocket | undefined
  run (): unknown
}

/** Runs the call or refuses it, and gives what the handler's caller is to get. */
export type Gate = (call: HandlerCall) => unknown

const isRequest = (value: unknown): value is FastifyRequest => typeof (value as FastifyRequest | undefined)?.is404 === 'boolean'
const isReply = (value: unknown): value is FastifyReply => typeof (value as FastifyReply | undefined)?.callNotFound === 'function'
const isSocket = (value: unknown): value is WebSocket => typeof (value as WebSocket | undefined)?.terminate === 'function'

/** The handler behind `gate`. It is a proxy, because other plugins read a handler's name and properties. */
export function behindGate (handler: unknown, gate: Gate): unknown {
  if (typeof handler !== 'function') return handler
  return new Proxy(handler, {
    // A proxy has no source text of its own.
    get: (_handler, key) => key === 'toString' ? () => handler.toString() : Reflect.get(handler, key),
    apply (_handler, self, args: unknown[]) {
      const run = (): unknown => Reflect.apply(handler, self, args)
      const request = args.find(isRequest)
      // A wrapper has changed the arguments. The gate around that wrapper got Fastify's own.
      if (request === undefined) return run()
      return gate({ request, reply: args.find(isReply), socket: args.find(isSocket), run })
    }
  })
}

/** Node's own flag counts too, since `request.ws` is set by a hook, and any other hook can change it. */
export function asksForUpgrade ({ ws, raw }: FastifyRequest): boolean {
  return ws === true || (raw as { upgrade?: boolean }).upgrade === true
}

export function hangUp (this: ServerResponse): void {
  this.socket?.destroy()
}

/** Ends a call whose handler may not run. It does not throw, because a wrapper may have called from a timer. */
export function turnAway ({ request, reply, socket }: HandlerCall, error: Error): Promise<unknown> {
  if (reply === undefined || reply.sent) {
    request.log.error({ err: error }, 'the handler was not run')
    if (socket !== undefined) socket.terminate()
    else request.raw.socket?.destroy()
    return Promise.resolve()
  }
  if (asksForUpgrade(request)) reply.header('connection', 'close').raw.once('finish', hangUp)
  return Promise.resolve(reply.send(error))
}

const kUnwanted = Symbol.for('fastify-ws-auth.unwanted')

/** Notes an upgrade to a route that takes no sockets. @fastify/websocket opens such a socket, and then closes it. */
export function markUnwanted (raw: IncomingMessage): void {
  Reflect.set(raw, kUnwanted, true)
}

export const isUnwanted = (raw: IncomingMessage): boolean => kUnwanted in raw
