import type { IncomingMessage } from 'node:http'
import type { FastifyBaseLogger } from 'fastify'
import type { PerMessageDeflateOptions, ServerOptions, VerifyClientCallbackAsync, WebSocket, WebSocketServer } from 'ws'
import { probeWs } from '../../compat/ws-probe.js'
import { errors } from '../../support/errors.js'
import { BatchingOutbox } from './batching-outbox.js'
import { LONGEST_CLOSE, LONGEST_SILENCE } from './closing.js'
import { agreedCompression, preferringSharedFrames } from './compression.js'
import type { Flusher } from './flusher.js'
import { type GuardedSocket, guardedSocketClass, kSetup } from './guarded-socket.js'
import type { Outbox, OutboxClass } from './outbox.js'
import { PublicOutbox } from './public-outbox.js'
import { withExtras } from './socket-extras.js'

type Options = ServerOptions & { closeTimeout?: number }

export interface Terms {
  /** The largest message that the peer may send. */
  readonly maxPayload: number
  readonly forbidsCompression?: boolean
}

/** Gives `undefined` for an upgrade to leave alone. */
type TermsOf = (request: IncomingMessage) => Terms | undefined

const DEFAULT_DEFLATE: PerMessageDeflateOptions = {}

/** To ws, any truthy value turns compression on, such as a string from the environment. */
function deflateOf ({ perMessageDeflate }: Options): PerMessageDeflateOptions {
  return typeof perMessageDeflate === 'object' ? perMessageDeflate : DEFAULT_DEFLATE
}

function optionsForGuarded (options: Options, Socket: typeof WebSocket, terms: Terms): Options {
  const { closeTimeout } = options
  const compresses = Boolean(options.perMessageDeflate) && !terms.forbidsCompression
  return {
    // Copying the rest for each upgrade would cost more than anything else that the plugin does for it.
    __proto__: options,
    WebSocket: Socket,
    verifyClient: options.verifyClient,
    maxPayload: terms.maxPayload,
    // The socket answers pings itself. ws would drop a burst of them with no close code, where our limits give one.
    autoPong: false,
    closeTimeout: closeTimeout === LONGEST_SILENCE ? LONGEST_CLOSE : closeTimeout,
    perMessageDeflate: compresses && preferringSharedFrames(deflateOf(options))
  } as Options
}

/**
 * Has a server make guarded sockets. ws takes a socket's settings from `server.options`, and has none per socket.
 * So each guarded upgrade puts its own options there, for just as long as ws works on it.
 */
export function guardUpgrades (server: WebSocketServer, Outbox: OutboxClass, termsOf: TermsOf): void {
  const { handleUpgrade } = server

  // ws announces a response in the same step in which it hands over the socket.
  let responseHeaders: string[] = []
  server.on('headers', (headers) => { responseHeaders = headers })

  // Looked up for each upgrade, so that a class that somebody puts in the server's options later is guarded too.
  const guardedClasses = new WeakMap<object, typeof WebSocket>()
  function newGuardedClass (options: Options): typeof WebSocket {
    const Socket = withExtras(guardedSocketClass(options.WebSocket as typeof WebSocket, options.autoPong !== false))
    guardedClasses.set(options.WebSocket!, Socket)
    return Socket
  }

  server.handleUpgrade = (request, transport, head, callback) => {
    const terms = termsOf(request)
    if (terms === undefined) return handleUpgrade.call(server, request, transport, head, callback)

    // Read at each step, since the app may put another object there at any time.
    let { options } = server
    const own = optionsForGuarded(options, guardedClasses.get(options.WebSocket!) ?? newGuardedClass(options), terms)
    const putBack = (): void => {
      if (server.options === own) server.options = options
    }
    const withOwn = (step: () => void): void => {
      options = server.options
      server.options = own
      try {
        step()
      } finally {
        putBack()
      }
    }
    const verifyClient = own.verifyClient as VerifyClientCallbackAsync | undefined
    if (verifyClient?.length === 2) {
      own.verifyClient = ((info, proceed) => {
        putBack()
        verifyClient.call(options, info, (...verdict) => withOwn(() => proceed(...verdict)))
      }) satisfies VerifyClientCallbackAsync
    }
    withOwn(() => handleUpgrade.call(server, request, transport, head, (socket) => {
      putBack()
      const compression = options.perMessageDeflate ? agreedCompression(deflateOf(options), responseHeaders) : undefined
      responseHeaders = []
      ;(socket as GuardedSocket)[kSetup] = { transport, compression, Outbox }
      callback(socket, request)
    }))
  }
}

/** Opens the outbox of a socket that `guardUpgrades` has made. */
export function openOutbox (socket: GuardedSocket, flusher: Flusher, maxBufferedBytes: number): Outbox {
  const setup = socket[kSetup]!
  socket[kSetup] = undefined
  return new setup.Outbox(socket, setup, flusher, maxBufferedBytes)
}

/** Gives the fastest outbox that works with this server's copy of ws. Throws if sockets cannot be guarded at all. */
export async function chooseOutbox (server: WebSocketServer, log: FastifyBaseLogger): Promise<OutboxClass> {
  const { canGuard, canBatch } = await probeWs(server, (trial, maxPayload) => {
    guardUpgrades(trial, PublicOutbox, () => ({ maxPayload }))
  }, kSetup)
  if (!canGuard) {
    throw new errors.FST_WS_AUTH_INCOMPATIBLE(
      'this implementation of ws ignores the WebSocket or maxPayload option, so its sockets cannot be guarded; ' +
      'use ws 8.23, or Bun 1.5 or later'
    )
  }
  if (canBatch) return BatchingOutbox
  log.warn(
    { code: 'FST_WS_AUTH_SLOW_PATH' },
    'fastify-ws-auth does not know the internals of this implementation of ws, and uses its public API: ' +
    'every check holds, but broadcasts cost more'
  )
  return PublicOutbox
}
