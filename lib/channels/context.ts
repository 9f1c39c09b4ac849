import type { ChannelCall } from '../../types/channels.js'
import type { Channel, ChannelSelection } from '../../types/connections.js'
import { CallContext, type Cancellation } from '../calls/context.js'
import type { Cluster } from '../core/node/selection.js'
import { ClusterChannel } from './audience.js'
import type { Subscription } from './subscription.js'

interface Caller {
  /** A call of its has sent this much to the channel. */
  broadcast (bytes: number): void
}

export class ChannelContext extends CallContext implements ChannelCall {
  readonly #cluster: Cluster
  readonly #subscription: Subscription
  readonly #caller: Caller | undefined
  #params: ChannelCall['params'] | undefined

  constructor (cluster: Cluster, subscription: Subscription, cancellation: Cancellation, method: string, args?: readonly unknown[], caller?: Caller) {
    super(subscription.connection.principal, cancellation, method, args)
    this.#cluster = cluster
    this.#caller = caller
    this.#subscription = subscription
  }

  get params (): ChannelCall['params'] {
    return (this.#params ??= this.#subscription.resource)
  }

  /** The subscription's own, so a method that outlasts a change of tenant cannot send to the new one. */
  get channel (): Channel {
    return new ClusterChannel(this.#cluster, this.#subscription.id, (bytes) => this.#caller?.broadcast(bytes))
  }

  get others (): ChannelSelection {
    return this.channel.except({ connection: this.#subscription.connection.id })
  }
}
