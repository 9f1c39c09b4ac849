import type { ChannelEvents, Client, ClientChannel, ClientError, Member, Presence } from '../../types/client.js'
import { type ChannelRequest, isChannelName, type PresenceUpdate } from '../protocol/channels.js'
import { type CallTarget, createCalls, notSubscribed, serverError } from './calls.js'
import { clientError, expectArgument } from './errors.js'
import { createListeners, type Events, type Listeners } from './events.js'
import type { LinkListener, SendControl } from './link.js'
import { createMemberList } from './members.js'
import { formatPosition, moveTo, type Position, startAt } from './messages.js'
import { checkCallOptions, type Settings } from './options.js'
import { backoffDelay, createTimer, type SetTimer } from './time.js'

/** One call of `channel()`, and the events that it has had. Several holders may share a subscription. */
interface Holder {
  listeners: Listeners<ChannelEvents>
  /** It has had the state, and so gets what follows. `false` means that it had it on an earlier link. */
  ready?: boolean
  /** It has had the whole list of members, and so gets changes to it. */
  listed?: boolean
  /** `changes` when it was made. A state that was asked for before that may be out of date. */
  since: number
}

/** One name that the application holds. It outlives links. */
interface Subscription extends CallTarget {
  holders: Set<Holder>
  /** Of the latest request, or 0 while the server has none. */
  id: number
  /** The latest request awaits its answer. */
  asking?: boolean
  wasOpen?: boolean
  /** `changes` at the latest request. */
  askedAt?: number
  /** Kept for a later holder, until a message has made it stale. */
  latest?: ChannelEvents['subscribed']
  position: Position
  failures: number
  setTimer: SetTimer
  members: ReturnType<typeof createMemberList>
}

export interface Channels extends LinkListener {
  channel: Client['channel']
  /** The application has sent a message, which may change a state. */
  sent: () => void
  /** Drops the calls, states and members of a principal that the client no longer is. */
  clear: (error: ClientError) => void
  /** The client has stopped. */
  stop: (error: ClientError) => void
}

/** `whyClosed` gives an error while the client is closing or closed. */
export const createChannels = (
  settings: Settings, { hold, call, batch }: Events, whyClosed: () => ClientError | false
): Channels => {
  const subscriptions = new Map<string, Subscription>()
  const calls = createCalls(settings, () => changes++)
  let lastId = 0
  /** Counts what may change a state with no message to this client: a send, a call's start or end, and new claims. */
  let changes = 0
  let send: SendControl | undefined
  let hasChannels: unknown

  /** A holder that has left meanwhile gets no more events. */
  const emitTo = <Name extends keyof ChannelEvents>(
    { holders }: Subscription, holder: Holder, name: Name, value: ChannelEvents[Name]
  ) => hold(() => holders.has(holder) && call(holder.listeners[name], value))

  const forReady = ({ holders }: Subscription, act: (holder: Holder) => void) => batch(() => {
    for (const holder of holders) if (holder.ready) act(holder)
  })

  /** A holder's first list has everybody as joined. */
  const emitMembers = (subscription: Subscription, holder: Holder, change?: Presence) => {
    const presence = holder.listed ? change : subscription.members.all()
    if (!presence) return
    holder.listed = true
    emitTo(subscription, holder, 'presence', presence)
  }

  const reset = (subscription: Subscription) => {
    subscription.id = 0
    subscription.asking = subscription.open = subscription.latest = undefined
    subscription.setTimer()
    subscription.members.pause()
    for (const holder of subscription.holders) holder.ready &&= false
  }

  const lose = (subscription: Subscription, error: ClientError, willRetry = false) => batch(() => {
    reset(subscription)
    subscription.lost = true
    subscription.willRetry = willRetry
    startAt(subscription.position)
    subscription.members.clear()
    calls.fail(error, subscription)
    if (willRetry) {
      subscription.setTimer(backoffDelay(settings.backoff, ++subscription.failures), () => subscribe(subscription))
    }
    for (const holder of subscription.holders) {
      emitTo(subscription, holder, 'unsubscribed', { code: error.code, message: error.message, willRetry })
    }
  })

  const subscribe = (subscription: Subscription) => {
    const error = whyClosed() || (send && !hasChannels &&
      clientError('CHANNELS_UNAVAILABLE', 'The server has no channels here, or the client has no token option'))
    if (error) return lose(subscription, error)
    subscription.lost = false
    subscription.latest = undefined
    if (!send || subscription.asking) return
    subscription.asking = true
    subscription.askedAt = changes
    subscription.setTimer()
    send({
      type: 'subscribe',
      id: subscription.id ||= ++lastId,
      channel: subscription.name,
      again: subscription.open,
      position: formatPosition(subscription.position)
    } satisfies ChannelRequest)
  }

  /** Gives the answer to the holders that wait for one, and asks again if it is too old for any of them. */
  const emitState = (subscription: Subscription, subscribed: ChannelEvents['subscribed']) => batch(() => {
    for (const holder of subscription.holders) {
      if (holder.ready) continue
      // One that has never had the state has nothing to resume. The holders behind it are newer still.
      if (holder.since > subscription.askedAt! || (holder.ready ?? subscribed.resumed)) return subscribe(subscription)
      holder.ready = true
      emitTo(subscription, holder, 'subscribed', subscribed)
    }
  })

  const subscriptionOf = (name: string): Subscription => {
    const subscription: Subscription = subscriptions.get(name) ?? {
      name,
      holders: new Set(),
      id: 0,
      position: [],
      failures: 0,
      setTimer: createTimer(),
      members: createMemberList((change) =>
        forReady(subscription, (holder) => emitMembers(subscription, holder, change)))
    }
    subscriptions.set(name, subscription)
    return subscription
  }

  const channel = (name: string): ClientChannel => {
    expectArgument(isChannelName(name), 'a name of 1 to 256 characters, with no control characters')
    const subscription = subscriptionOf(name)
    const { holders } = subscription
    const { listeners, on, off } = createListeners<ChannelEvents>({
      subscribed: [], message: [], presence: [], unsubscribed: []
    })
    const holder: Holder = { listeners, since: changes }

    const check = () => {
      const error = whyClosed() || (!holders.has(holder) && notSubscribed())
      if (error) throw error
    }

    // Later, so that the caller can add its listeners first.
    queueMicrotask(() => {
      if (!holders.has(holder) || holder.ready) return
      if (!subscription.latest) return subscribe(subscription)
      emitState(subscription, subscription.latest)
      if (holder.ready) emitMembers(subscription, holder)
    })
    holders.add(holder)

    return {
      name,
      on,
      off,
      get members (): Member[] { return subscription.members.all()?.members ?? [] },
      ...calls.callsOn(subscription, check),
      with: (options) => checkCallOptions(options) && calls.callsOn(subscription, check, options),
      leave () {
        if (!holders.delete(holder) || holders.size) return
        if (subscription.id) send!({ type: 'unsubscribe', channel: name })
        subscriptions.delete(name)
        lose(subscription, notSubscribed())
      }
    }
  }

  return {
    channel,
    open (welcome, sendControl) {
      send = sendControl
      hasChannels = welcome.channels
      calls.open(welcome, send)
      for (const subscription of subscriptions.values()) subscription.lost = false
      // Behind the `open` event, whose listeners may leave channels or close the client.
      queueMicrotask(() => subscriptions.forEach((subscription) => subscription.id || subscribe(subscription)))
    },
    control (control) {
      const { type } = control
      if (type === 'renewed') changes++
      calls.control(control)
      if (type === 'checkpoint') {
        const subscription = subscriptions.get(control.channel!)
        if (subscription?.open) startAt(subscription.position, control.checkpoint)
      }
      if (type !== 'subscribed' && type !== 'unsubscribed') return
      const subscription = [...subscriptions.values()].find(({ id }) => id === control.id)
      if (!subscription) return
      if (type === 'unsubscribed') {
        return lose(subscription, serverError(control), control.retry || (control.threw && subscription.wasOpen))
      }
      const subscribed = { state: control.state, resumed: control.resumed }
      if (!subscribed.resumed) subscription.latest = subscribed
      startAt(subscription.position, control.checkpoint)
      subscription.asking = false
      subscription.open = subscription.wasOpen = true
      subscription.failures = 0
      calls.flush()
      emitState(subscription, subscribed)
    },
    envelope ({ c, m, p, s, a }, value) {
      if (s) return calls.item(s, value, a)
      const subscription = subscriptions.get(c!)
      // Otherwise it was on its way when an earlier subscription of this name was left.
      if (!subscription?.open) return
      if (m) return subscription.members.update(value as PresenceUpdate)
      subscription.latest = undefined
      moveTo(subscription.position, p)
      forReady(subscription, (holder) => emitTo(subscription, holder, 'message', value))
    },
    end () {
      send = undefined
      calls.end()
      subscriptions.forEach(reset)
    },
    sent () {
      changes++
    },
    clear (error) {
      for (const subscription of subscriptions.values()) {
        subscription.wasOpen = false
        // A connection that moves loses its channels on the server. One that comes back subscribes again.
        if (subscription.id) lose(subscription, clientError('FORBIDDEN', 'The policy does not allow this'))
        else if (!send || !subscription.lost) {
          lose(subscription, error, true)
          subscription.lost = false
        }
      }
      calls.fail(error)
    },
    stop (error) {
      subscriptions.forEach((subscription) => subscription.lost ? reset(subscription) : lose(subscription, error))
      calls.fail(error)
    }
  }
}
