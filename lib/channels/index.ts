// Channels. `addChannel` makes a `Declaration`, and gives the core one `ChannelHost`, which passes each client's
// requests to its `Subscriptions`. A subscription is a group in the core's index, so a send to a channel (audience.ts)
// is an ordinary selection. calls.ts runs a channel's methods, and presence/ keeps its list of members.
import type { AnyApp } from '../../types/any-app.js'
import type { ChannelOptions } from '../../types/channels.js'
import '../../types/fastify.js'
import { coreToGuard } from '../core/core.js'
import { Declaration } from './declaration.js'
import { ChannelHost } from './host.js'

export { CallError } from '../calls/call-error.js'
export type { ChannelCall, ChannelOptions, ChannelParams } from '../../types/channels.js'
export type { Channel, ChannelSelection, Member } from '../../types/connections.js'

/**
 * Declares the channels whose names match `pattern`. Clients subscribe to them on any guarded route.
 *
 * @example
 * addChannel(app, 'doc/:id', { policy: ({ identity, resource }) => mayRead(identity.user, resource.id) })
 * app.wsAuth.channel('doc/42').send({ text })
 */
export function addChannel<const Pattern extends string, const Schemas> (
  app: AnyApp, pattern: Pattern, options: ChannelOptions<Pattern, Schemas>
): void {
  const core = coreToGuard(app, `channel ${pattern}`)
  const declaration = new Declaration(app, core.gatekeeper, pattern, options as unknown as ChannelOptions)
  let host = core.features.find((feature) => feature instanceof ChannelHost)
  if (host === undefined) core.features.push(host = new ChannelHost())
  host.declare(app, core, declaration)
}
