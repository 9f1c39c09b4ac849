// Channels. `addChannel` makes a `Declaration`, and gives the core one `ChannelHost`, which passes each client's
// requests to its `Subscriptions`. A subscription is a group in the core's index, so a send to a channel (audience.ts)
// is an ordinary selection. calls.ts runs a channel's methods, retry.ts runs a repeated call at most once, and
// presence/ keeps a channel's list of members.
import type { AnyApp } from '../../types/any-app.js'
import type { ChannelOptions, ShapeFrom } from '../../types/channels.js'
import '../../types/fastify.js'
import type { ChannelType } from '../../types/typed-client.js'
import { coreToGuard } from '../core/core.js'
import { Declaration } from './declaration.js'
import { ChannelHost } from './host.js'

export { CallError } from '../calls/call-error.js'
export type {
  ChannelCall, ChannelMethodCall, ChannelOptions, ChannelParams, UnsubscribeReason
} from '../../types/channels.js'
export type { ChannelType } from '../../types/typed-client.js'
export type { Channel, ChannelSelection, Member } from '../../types/connections.js'

/**
 * Declares the channels whose names match `pattern`. Clients subscribe to them on any guarded route.
 * Give the type of the result to the client's `connect`.
 *
 * @example
 * addChannel(app, 'doc/:id', { policy: ({ identity, resource }) => mayRead(identity.user, resource.id) })
 * app.wsAuth.channel('doc/42').send({ text })
 */
export function addChannel<
  const Pattern extends string, const Schemas = Record<string, unknown>, Methods = unknown, Message = unknown,
  State = unknown, Info = unknown
> (
  app: AnyApp, pattern: Pattern, options: ChannelOptions<NoInfer<Pattern>, Schemas, Methods, Message, State, Info>
): ChannelType<Pattern, ShapeFrom<Methods, Message, State, Info>> & void {
  const core = coreToGuard(app, `channel ${pattern}`)
  const declaration = new Declaration(app, core.gatekeeper, pattern, options as unknown as ChannelOptions)
  let host = core.features.find((feature) => feature instanceof ChannelHost)
  if (host === undefined) core.features.push(host = new ChannelHost())
  host.declare(app, core, declaration)
  // With `void`, a plugin that returns this result compiles, as it did when there was none.
  return { pattern } as { pattern: Pattern } & void
}
