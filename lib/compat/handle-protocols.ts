// ws has one `handleProtocols` option for all routes, and libraries assign it while the app runs. The plugin has to
// see every offer first, since an entry may be a token.
import type { IncomingMessage } from 'node:http'
import type { ServerOptions } from 'ws'

export type HandleProtocols = (offered: Set<string>, request: IncomingMessage) => string | false

type Choose = (offered: Set<string>, request: IncomingMessage, appChoice?: HandleProtocols) => string | false

/** A route, as far as its choice of subprotocol goes. */
export interface Chooser {
  handleProtocols?: HandleProtocols
}

const kChooser = Symbol('fastify-ws-auth.chooser')

/** The route whose socket handler is running. */
let running: Chooser | undefined
let isChoosing = false

const kept = new WeakSet<ServerOptions>()

export function noteChooser (raw: IncomingMessage, route: Chooser): void {
  // Without an offer, ws asks for no choice.
  if (raw.headers['sec-websocket-protocol'] !== undefined) Reflect.set(raw, kChooser, route)
}

export function runAsChooser (route: Chooser, run: () => unknown): unknown {
  const outer = running
  running = route
  try {
    return run()
  } finally {
    running = outer
  }
}

/**
 * graphql-ws assigns its function at each connection, and means its own route even where the app calls it after an
 * `await`. Only its source text tells it from the app's: that may have the same name, and must not be called to see.
 */
const isOfGraphqlWs = (choice: unknown): boolean => String(choice).includes('GRAPHQL_TRANSPORT_WS_PROTOCOL')

/**
 * Puts our choice of subprotocol around the app's, now and after each assignment. What a socket handler assigns counts
 * for its own route. What is assigned anywhere else counts for all routes.
 */
export function keepChoosing (options: ServerOptions, choose: Choose, isBooting: () => boolean): void {
  if (kept.has(options)) return
  kept.add(options)

  const around = (shared: HandleProtocols | undefined): HandleProtocols => (offered, request) => {
    // An assigned function may call the one that it replaced, which is one of these.
    if (isChoosing) return shared === undefined ? [...offered][0]! : shared(offered, request)
    isChoosing = true
    try {
      const route = Reflect.get(request, kChooser) as Chooser | undefined
      return choose(offered, request, route?.handleProtocols ?? shared)
    } finally {
      isChoosing = false
    }
  }
  let handleProtocols = around(options.handleProtocols ?? undefined)

  Object.defineProperty(options, 'handleProtocols', {
    enumerable: true,
    get: () => handleProtocols,
    set (assigned: HandleProtocols | null | undefined) {
      if (running !== undefined) running.handleProtocols = assigned ?? undefined
      else if (isBooting() || !isOfGraphqlWs(assigned)) handleProtocols = around(assigned ?? undefined)
    }
  })
}
