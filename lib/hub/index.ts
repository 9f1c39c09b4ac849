// A hub serves SignalR's protocol on one route. routes.ts declares that route, and beside it the two of negotiate.ts.
// What its connections share is in host.ts. Each connection has a session (session.ts), whose inbox (inbox.ts) cuts
// messages into records, and whose peer (peer.ts) turns those into calls. protocol.ts has what json.ts and
// message-pack.ts have in common. The app sends through audience.ts, and events.ts carries that between nodes.
import type { AnyApp } from '../../types/any-app.js'
import '../../types/fastify.js'
import type { Hub, HubContract, HubOptions, UntypedContract } from '../../types/hub.js'
import { CallError } from '../calls/call-error.js'
import { coreOfThisCopy } from '../core/core.js'
import { hubAt } from './audience.js'
import { hubEvents } from './events.js'
import { HubHost, readSettings } from './host.js'
import { declareRoutes } from './routes.js'

export { CallError }
export type {
  Hub, HubCall, HubClient, HubHandler, HubJson, HubLimits, HubMethod, HubOptions, HubScope, HubSelection
} from '../../types/hub.js'

/** Thrown by a hub's method to tell the client why. A `CallError` does the same. */
export class HubError extends CallError {
  override readonly name: string = 'HubError'
  override readonly code = 'FST_WS_AUTH_HUB_ERROR'
}

/**
 * Serves a hub for SignalR clients at `url`, with `POST <url>/negotiate` and `POST <url>/refresh` beside it.
 * `Events` types what the server sends, and `Methods` what clients call.
 *
 * @example
 * const chat = addHub(app, '/chat', { policy: 'member', methods: { echo: (call, text) => text } })
 * chat.to({ role: 'admin' }).send('Alert', 'disk full')
 */
export function addHub<
  Events extends HubContract<Events> = UntypedContract,
  Methods extends HubContract<Methods> = UntypedContract,
  const Schemas = Record<string, unknown>
> (app: AnyApp, url: string, options: HubOptions<NoInfer<Events>, NoInfer<Methods>, Schemas> = {}): Hub<Events> {
  const core = coreOfThisCopy(app, `hub ${url}`)
  if (!core.features.includes(hubEvents)) core.features.push(hubEvents)
  const host = new HubHost(core, readSettings(url, options as HubOptions))
  const { messagePack, json } = host.settings
  const hub = hubAt(core.cluster, declareRoutes(app, url, host), { messagePack, replacer: json.replacer })
  // Hooks close in reverse, so what was registered ahead of the hub, such as a database, outlasts onDisconnected.
  app.after(() => { app.addHook('onClose', () => core.shutdown.finished()) })
  return hub
}
