import type { Broker, BrokerSender } from './broker.js'
import type { Hub, HubContract, UntypedContract } from './hub.js'
import type { WsAuth } from './manager.js'
import type { GroupName } from './register.js'

export interface EmitterOptions {
  /** The broker of the app's nodes, with the same options, such as `redisBroker(client, { prefix })`. */
  broker: Broker
  /** The keys of the app's `claims` that targets use, beside `user`, `role` and `scope`. Default: none. */
  keys?: readonly GroupName[]
  /** The app's `isolate`. Default: none. */
  isolate?: GroupName
  /** Hears of outages and dropped messages. Default: warnings and errors become process warnings. */
  log?: BrokerSender['log']
}

/**
 * Sends to an app's connections from a process that has none.
 *
 * Its `revoke` lasts for good without `until`, whatever the app's `maxTokenLifetime` is. A selection's `local()` is
 * empty. It is no node: it reads no messages, and nobody waits for it.
 */
export interface Emitter extends Pick<WsAuth, 'to' | 'all' | 'channel' | 'within' | 'revoke'> {
  /** The hub at this declared URL, prefix included. */
  hub<Events extends HubContract<Events> = UntypedContract> (url: string): Hub<Events>
  /** Hands the broker what is still queued, and disconnects. Rejects if something was lost. */
  close (): Promise<void>
}
