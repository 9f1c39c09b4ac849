import { useEffect, useInsertionEffect, useMemo, useRef, useState } from 'react'
import type { CallOptions, Client, ClientCalls, ClientChannel, CloseInfo } from '../../types/client.js'
import type { ChannelView, NameFor, OptionsFor, UseChannelOptions, ViewFor } from '../../types/react.js'
import type { ChannelType } from '../../types/typed-client.js'
import { notSubscribed } from '../client/calls.js'
import { PROXY_HINT } from '../client/errors.js'

export type { ChannelView, TypedChannelView, UseChannelOptions } from '../../types/react.js'

type Shown<State, Info> = Omit<ChannelView<State, Info>, 'call' | 'stream' | 'with'>

interface Latest<State, Info> {
  client: Client
  name: string
  shown: Shown<State, Info>
  /** It is closed when the subscription that gave `shown` has ended. */
  queue: ReturnType<typeof createStepQueue>
  /** Lets the events behind this `state` go on. */
  release?: () => void
}

const START: Shown<never, never> = { status: 'subscribing', state: undefined, members: [], count: 0, error: undefined }

/** Runs steps in order: each at once, or after the pause that an earlier one has begun. */
function createStepQueue () {
  const steps: Array<() => void> = []
  let pause: object | undefined
  let isClosed = false

  const catchUp = () => {
    while (steps.length > 0) {
      if (pause || isClosed) return
      try {
        steps.shift()!()
      } catch (error) {
        setTimeout(() => { throw error })
      }
    }
  }

  return {
    run (step: () => void) {
      if (pause || steps.length > 0) steps.push(step)
      else step()
    },
    /** Gives the function that ends this pause, and no later one. */
    pause () {
      const own = pause = {}
      return () => {
        if (pause === own) pause = undefined
        catchUp()
      }
    },
    /** The steps that wait never run. */
    close () { isClosed = true },
    isClosed: () => isClosed
  }
}

/** Read from the close, since an `error` listener would keep the app's own errors from being thrown. */
function describeAttempt ({ reason }: CloseInfo): ChannelView['error'] {
  const code = reason.startsWith('FST_WS_AUTH_') ? reason : 'FST_WS_AUTH_CONNECTION_FAILED'
  const isUnexplained = reason === '' || reason === 'FST_WS_AUTH_TIMEOUT'
  return { code, message: `The connection failed${isUnexplained ? PROXY_HINT : `: ${reason}`}`, willRetry: true }
}

/**
 * Keeps a component subscribed to a channel while it is mounted. Nothing happens on the server, or while `client` or
 * `name` is missing.
 *
 * @example
 * const { state, members, call } = useChannel(client, `doc/${id}`, { reduce: (state, { text }) => ({ text }) })
 */
export function useChannel<
  State = any, Message = any, Info = any, Channels extends ChannelType = ChannelType,
  Name extends NameFor<Channels> = NameFor<Channels>
> (
  client: Client | { readonly '~channels': Channels } | null | undefined, name: Name | null | undefined,
  options?: OptionsFor<Channels, Name, State, Message>
): ViewFor<Channels, Name, State, Info>
export function useChannel<State, Message, Info> (
  given: unknown, name: string | null | undefined, { onMessage, reduce }: UseChannelOptions<Message, State> = {}
): ChannelView<State, Info> {
  const client = given as Client | null | undefined
  const [latest, setLatest] = useState<Latest<State, Info>>()
  const held = useRef<{ client: Client, channel: ClientChannel } | undefined>(undefined)
  const committed = useRef({ client, name, onMessage, reduce })
  // Unlike useEffect, it leaves no gap after a commit. Unlike useLayoutEffect, it is silent on a React 18 server.
  useInsertionEffect(() => { committed.current = { client, name, onMessage, reduce } })

  // Behind the component's own effects, which may copy `state` and would overwrite what `onMessage` has set.
  useEffect(() => latest?.release && queueMicrotask(latest.release), [latest?.release])

  useEffect(() => {
    if (!client || !name) return undefined
    const channel = client.channel<State, Message, Info>(name)
    let shown: Shown<State, Info> = START
    let queue = createStepQueue()
    let release: (() => void) | undefined
    let hasSubscribed = false
    const show = (change: Partial<typeof shown>): void => {
      shown = { ...shown, ...change }
      setLatest({ client, name, shown, queue, release })
    }
    held.current = { client, channel }
    channel.on('subscribed', ({ state, resumed }) => queue.run(() => {
      // `onMessage` reads `state` from its render, so what follows waits for that render.
      release = queue.pause()
      hasSubscribed = true
      show({ status: 'subscribed', error: undefined, ...resumed ? {} : { state } })
    }))
    channel.on('presence', ({ members, count }) => show({ members, count }))
    channel.on('message', (data) => queue.run(() => {
      const { current } = committed
      if (current.client !== client || current.name !== name) return
      if (current.reduce) show({ state: current.reduce(shown.state!, data) })
      current.onMessage?.(data)
    }))
    channel.on('unsubscribed', (error) => {
      // Not in turn: the page may belong to another user or tenant by now.
      queue.close()
      queue = createStepQueue()
      show(error.code === 'FST_WS_AUTH_USER_CHANGED' ? START : { ...START, status: 'unsubscribed', error })
    })
    const stopListening = client.on('close', (close) => queue.run(() => {
      if (!close.willReconnect) return
      if (shown.status === 'subscribed') show({ status: 'subscribing' })
      // A page that has worked does not show each failed attempt of a reconnect, and none that the app has given up.
      const hasFailed = close.duration === 0 && (close.reason !== '' || !close.byClient)
      if (hasFailed && !hasSubscribed && shown.status === 'subscribing') show({ error: describeAttempt(close) })
    }))
    return () => {
      stopListening()
      queue.close()
      held.current = undefined
      setLatest(undefined)
      channel.leave()
    }
  }, [client, name])

  const calls = useMemo(() => {
    const findChannel = async (options?: CallOptions): Promise<ClientCalls> => {
      // A child's effect runs before this component's, and so before the channel is there.
      await undefined
      const { current } = held
      // A `call` from an earlier render must not reach the channel that has taken its place.
      if (current === undefined || current.client !== client || current.channel.name !== name) throw notSubscribed()
      return options === undefined ? current.channel : current.channel.with(options)
    }
    const callsWith = (options?: CallOptions): ClientCalls => ({
      call: async (method, ...args) => await (await findChannel(options)).call(method, ...args),
      // No generator, whose `return` would wait for the next item.
      stream (method, ...args) {
        const opening = findChannel(options).then((channel) => channel.stream(method, ...args))
        const opened = opening.catch(() => undefined)
        return {
          next: async () => await (await opening).next(),
          return: async (value) => await (await opened)?.return!(value) ?? { done: true, value },
          [Symbol.asyncIterator] () { return this }
        }
      }
    })
    return { ...callsWith(), with: callsWith }
  }, [client, name])

  // A render that changes `name` comes before the effect, and an urgent one can overtake `setLatest`.
  const isCurrent = latest !== undefined && latest.client === client && latest.name === name && !latest.queue.isClosed()
  return { ...isCurrent ? latest.shown : START, ...calls }
}
