import type { AnyApp } from '../../types/any-app.js'
import '../../types/fastify.js'
import type { Hub, HubContract, HubOptions, UntypedContract } from '../../types/hub.js'
import { coreToGuard } from '../core/core.js'
import { hubAt } from './audience.js'
import { hubEvents } from './delivery.js'
import { declareEndpoints } from './endpoints.js'
import { HubHost } from './host.js'
import { readSettings } from './settings.js'

export { CallError } from '../calls/call-error.js'
export { HubError } from './hub-error.js'
export type { Hub, HubCall, HubClient, HubHandler, HubJson, HubLimits, HubMethod, HubOptions, HubScope, HubSelection } from '../../types/hub.js'

/**
 * Serves a hub for SignalR clients at `url`, with `POST <url>/negotiate` and `POST <url>/refresh` beside it.
 * `Events` types what the server sends, and `Methods` what clients call.
 *
 * @example
 * const chat = addHub(app, '/chat', { policy: 'member', methods: { echo: (call, text) => text } })
 * chat.to({ role: 'admin' }).send('Alert', 'disk full')
 */
export function addHub<Events extends HubContract<Events> = UntypedContract, Methods extends HubContract<Methods> = UntypedContract, const Schemas = Record<string, unknown>> (
  app: AnyApp, url: string, options: HubOptions<NoInfer<Events>, NoInfer<Methods>, Schemas> = {}
): Hub<Events> {
  const core = coreToGuard(app, `hub ${url}`)
  if (!core.features.includes(hubEvents)) core.features.push(hubEvents)
  const host = new HubHost(core, readSettings(url, options as HubOptions))
  const { messagePack, json } = host.settings
  const hub = hubAt(core.cluster, declareEndpoints(app, url, host), { messagePack, replacer: json.replacer })
  // Hooks close in reverse, so what was registered ahead of the hub, such as a database, outlasts onDisconnected.
  app.after(() => { app.addHook('onClose', () => core.shutdown.finished()) })
  return hub
}
