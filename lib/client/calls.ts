// The calls and streams on a client's channels, from when the application makes one until it has the outcome.
import type { CallOptions, ClientCalls, ClientError } from '../../types/client.js'
import { RETRY_WINDOW } from '../protocol/channels.js'
import type { ServerControl, Welcome } from '../protocol/messages.js'
import { clientError, closedError, expectArgument } from './errors.js'
import type { SendControl } from './link.js'
import { encode } from './messages.js'
import type { Settings } from './options.js'
import { createTimer, startStopwatch, timedOut } from './time.js'

/** What calls need of a subscription. */
export interface CallTarget {
  name: string
  /** The server has it in force. */
  open?: boolean
  /** It was refused or taken away, and nothing has asked for it since. */
  lost?: boolean
  /** With `lost`: the client will ask for it again by itself. */
  willRetry?: boolean
}

interface PendingCall {
  target: CallTarget
  /** Set for a call with `retry`. */
  slot: string | undefined
  /** Set for a stream: the items that its reader has yet to take, each with whether the server wants to hear of it. */
  items: Array<[item: unknown, asks: unknown]> | undefined
  /** The server has it, or is about to, on this link. */
  sent?: boolean
  /** An earlier try may have run. */
  tried?: boolean
  /** Set once the server has answered a stream. It runs when the reader has taken the last item. */
  finish?: () => void
  /** Wakes a stream's reader. */
  wake?: () => void
  /** Does nothing if it has been sent, or its channel is not open. */
  send: () => void
  end: (error?: Error, value?: unknown) => void
  /** Ends it, and tells the server. */
  cancel: (error?: Error) => void
  /** Sends a control message about it, if the server is still at work on it. */
  tell: (type: 'cancel' | 'read') => void
}

export const serverError = ({ code, message }: { code: string, message: string }) =>
  Object.assign(new Error(message), { code }) as ClientError

export const notSubscribed = () => clientError('NOT_SUBSCRIBED', 'Not subscribed to the channel')

const outcomeUnknown = (cause?: unknown) => clientError('OUTCOME_UNKNOWN', 'The call may have run', cause)

/** Nobody takes these for the method's own failure, as they might an error of `onSubscribe`. */
const TELLS_NO_OUTCOME = /_(FORBIDDEN|CONNECTION_CLOSED|NOT_SUBSCRIBED|USER_CHANGED)/

const keepForRetry = (pending: PendingCall) => {
  pending.tried ||= pending.sent || undefined
  pending.sent = false
}

/** `changed` hears of each call's start and end. */
export const createCalls = (settings: Settings, changed: () => void) => {
  const calls = new Map<number, PendingCall>()
  /** The server keeps one record for each slot, so using them again keeps its store small. */
  const freeSlots: string[] = []
  let lastId = 0
  let send: SendControl
  let server: NonNullable<Welcome['channels']>

  /** Throws if the call cannot begin. */
  const begin = (
    target: CallTarget, { timeout, signal, retry, meta }: CallOptions, method: string, args: unknown[],
    settle: PendingCall['end'], items?: PendingCall['items']
  ) => {
    if (!target.open && calls.size >= settings.maxQueue) {
      throw clientError('QUEUE_FULL', `Offline, with maxQueue (${calls.size}) calls queued`)
    }
    expectArgument(!(retry && items), 'no retry on a stream')
    const id = ++lastId
    const slot = retry ? freeSlots.pop() ?? id + Math.random().toString(36) : undefined
    const stream = items && true
    const request = encode({ type: 'call', id, channel: target.name, method, args, meta, slot, stream }) as string
    const setDeadline = createTimer()
    const setRetryWindow = createTimer()
    let era: string | undefined
    let getAge: () => number

    const abort = () => pending.cancel(Object.assign(
      clientError('HUB_CANCELLED', 'The call was cancelled', (signal as AbortSignal).reason), { name: 'AbortError' }
    ))

    const pending: PendingCall = {
      target,
      slot,
      items,
      send () {
        if (pending.sent || !target.open) return
        const { tried } = pending
        if (slot && !tried) {
          era = server.era
          getAge = startStopwatch()
          setRetryWindow(RETRY_WINDOW, () => pending.cancel(outcomeUnknown()))
        }
        const json = slot ? JSON.stringify({ ...JSON.parse(request), era, age: tried && getAge() }) : request
        // The server would close the connection, and the other channels with it. Its limit counts the marker too.
        const refusal = json.length * 3 + 64 > server.maxPayload && new Blob([json]).size + 64 > server.maxPayload
          ? clientError('LIMIT_EXCEEDED', 'Over the limit maxPayload')
          : (slot || items || meta) && !server.streams && clientError('UNSUPPORTED', 'The server is too old')
        changed()
        if (refusal) pending.end(tried ? outcomeUnknown(refusal) : refusal)
        else pending.sent = send(json)
      },
      end (error, value) {
        if (!calls.delete(id)) return
        if (slot) freeSlots.push(slot)
        setDeadline()
        setRetryWindow()
        signal?.removeEventListener('abort', abort)
        pending.sent = false
        settle(error, value)
        pending.wake?.()
      },
      cancel (error) {
        pending.tell('cancel')
        pending.end(error)
      },
      tell (type) {
        if (pending.sent && !pending.finish && server.streams) send({ type, id })
      }
    }

    calls.set(id, pending)
    setDeadline(timeout, () => pending.cancel(timedOut('the call')))
    signal?.addEventListener('abort', abort)
    if (signal?.aborted) abort()
    else pending.send()
    // Later, since a new holder may be about to ask for the channel again.
    if (target.lost && !(slot && target.willRetry)) {
      queueMicrotask(() => target.lost && pending.end(notSubscribed()))
    }
    return pending
  }

  return {
    /** `check` throws if the channel can take no call. */
    callsOn: (target: CallTarget, check: () => void, options: CallOptions = {}): ClientCalls => ({
      call: (method, ...args) => new Promise((resolve, reject) => {
        check()
        begin(target, options, method, args, (error, value) => error ? reject(error) : resolve(value as never))
      }),
      stream (method, ...args) {
        const items: PendingCall['items'] = []
        let outcome: [error: unknown] | undefined
        let pending: PendingCall | undefined
        try {
          check()
          pending = begin(target, options, method, args, (error) => { outcome = [error] }, items)
        } catch (error) {
          outcome = [error]
        }
        async function * read () {
          // eslint-disable-next-line no-unmodified-loop-condition
          while (!outcome) {
            if (items![0]) {
              const [item, asks] = items!.shift()!
              if (asks) pending!.tell('read')
              yield item as never
            } else if (pending!.finish) pending!.finish()
            else await new Promise<void>((resolve) => { pending!.wake = resolve })
          }
          if (outcome[0]) throw outcome[0]
        }
        const reader = read()
        const stop = reader.return.bind(reader)
        // A generator's own `return` would wait for the next item.
        reader.return = (value) => {
          pending?.cancel()
          return stop(value)
        }
        return reader
      }
    }),
    /** Ends all calls, or those of a channel that is lost. */
    fail (error: ClientError, target?: CallTarget) {
      for (const [, pending] of calls) {
        if (target && pending.target !== target) continue
        const mayHaveRun = pending.slot && (pending.sent || pending.tried)
        if (pending.slot && target?.willRetry) keepForRetry(pending)
        else pending.end(mayHaveRun && !TELLS_NO_OUTCOME.test(error.code) ? outcomeUnknown(error) : error)
      }
    },
    /** Sends those that wait, in order. */
    flush () {
      for (const [, pending] of calls) pending.send()
    },
    open (welcome: Partial<Welcome>, sendControl: SendControl) {
      send = sendControl
      server = welcome.channels!
    },
    control (control: ServerControl) {
      const { type } = control
      const pending = calls.get((control as { id: number }).id)
      if (type === 'leaving') for (const [, other] of calls) other.sent = !!other.finish
      if (type === 'era') {
        server.era = control.era
        send(control)
      }
      if (type === 'unfinished' && pending) pending.tried = true
      if (type !== 'result' && type !== 'failed') return
      changed()
      // A call that is kept for another try may still get the refusal of its last one.
      if (!pending || (type === 'failed' && !pending.sent)) return
      const error = type === 'failed' ? serverError(control) : undefined
      pending.finish = () => pending.end(error, (control as { value?: unknown }).value)
      if (pending.items) pending.wake?.()
      else pending.finish()
    },
    item (id: number, item: unknown, asks: unknown) {
      calls.get(id)?.items?.push([item, asks])
      calls.get(id)?.wake?.()
    },
    /** The link has ended. */
    end () {
      for (const [, pending] of calls) {
        if (!pending.sent || pending.finish) continue
        if (pending.slot) keepForRetry(pending)
        else pending.end(closedError())
      }
    }
  }
}
