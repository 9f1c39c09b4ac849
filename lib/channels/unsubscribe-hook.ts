import type { UnsubscribeReason } from '../../types/channels.js'
import { Cancellation } from '../calls/context.js'
import { channelNameOf } from '../protocol/channels.js'
import { withDeadline } from '../support/async.js'
import { logThrown } from '../support/failure.js'
import { ChannelContext } from './context.js'
import type { Subscription } from './subscription.js'

/** Runs a channel's `onUnsubscribe` for one subscription, if its `onSubscribe` has ever succeeded. */
export class UnsubscribeHook {
  readonly #subscription: Subscription
  /** Made now, so that it belongs to the principal that subscribed. */
  readonly #call: ChannelContext
  #hasBegun = false
  #lastState: Promise<unknown> = Promise.resolve()

  constructor (subscription: Subscription) {
    this.#subscription = subscription
    this.#call = new ChannelContext(subscription, new Cancellation(), 'onUnsubscribe')
  }

  /** `state` is what a run of `onSubscribe` gives. */
  follow (state: Promise<unknown>): void {
    this.#lastState = state.then(() => { this.#hasBegun = true }, () => {})
  }

  /** Never rejects. */
  async run (reason: UnsubscribeReason): Promise<void> {
    // The end may have come within a send, or within `onSubscribe` itself.
    await undefined
    // What `onSubscribe` is still taking has to be given back too, however late. But nothing waits long for that.
    await withDeadline(this.#subscription.connection.limits.handshakeTimeout, () => this.#lastState).catch(() => {})
    if (this.#hasBegun) await this.#invoke(reason)
    else this.#lastState.then(() => this.#hasBegun ? this.#invoke(reason) : undefined)
  }

  async #invoke (reason: UnsubscribeReason): Promise<void> {
    const { connection: { log }, declaration: { onUnsubscribe }, id } = this.#subscription
    try {
      await onUnsubscribe!(this.#call, { reason })
    } catch (error) {
      logThrown(log, error, 'onUnsubscribe failed', { channel: channelNameOf(id), user: this.#call.identity.user })
    }
  }
}
