import { randomBytes } from 'node:crypto'
import type { ChannelCall } from '../../types/channels.js'
import type { Channel, ChannelSelection } from '../../types/connections.js'
import { CallContext, type Cancellation } from '../calls/context.js'
import { ClusterChannel } from './audience.js'
import type { ChannelCalls, ChannelInvocation } from './calls.js'
import type { Subscription } from './subscription.js'

export type Meta = Readonly<Record<string, string>>

const NO_META: Meta = Object.freeze({})

/** The `call` that a channel's methods and hooks get. */
export class ChannelContext extends CallContext implements ChannelCall {
  readonly #subscription: Subscription
  readonly #invocation: ChannelInvocation | undefined
  readonly #calls: ChannelCalls | undefined
  #params: ChannelCall['params'] | undefined
  #id: string | undefined

  constructor (
    subscription: Subscription, cancellation: Cancellation, method: string, invocation?: ChannelInvocation,
    calls?: ChannelCalls
  ) {
    super(subscription.connection.principal, cancellation, method, invocation?.args)
    this.#subscription = subscription
    this.#invocation = invocation
    this.#calls = calls
  }

  get id (): string {
    return (this.#id ??= this.#invocation?.retry?.id ?? randomBytes(16).toString('hex'))
  }

  get meta (): Meta {
    return this.#invocation?.meta ?? NO_META
  }

  get params (): ChannelCall['params'] {
    return (this.#params ??= this.#subscription.resource)
  }

  /** The subscription's own, so a method that outlasts a change of tenant cannot send to the new one. */
  get channel (): Channel {
    const { connection, id } = this.#subscription
    return new ClusterChannel(connection.core.cluster, id, (bytes) => this.#calls?.countBroadcast(bytes))
  }

  get others (): ChannelSelection {
    return this.channel.except({ connection: this.#subscription.connection.id })
  }
}
