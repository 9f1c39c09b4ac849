import type { Client, ClientEvents } from '../../types/client.js'
import { clientError, expectArgument } from './errors.js'
import { isFunction } from './options.js'

type Name = keyof ClientEvents

/** A list is replaced, never changed, so that calling one needs no copy. */
export type Listeners<Values> = { [N in keyof Values]: Array<(value: Values[N]) => void> }

export type Emit = <N extends Name>(name: N, value: ClientEvents[N]) => void

export interface Events extends Pick<Client, 'on' | 'off'> {
  listeners: Listeners<ClientEvents>
  emit: Emit
  /**
   * Runs a change of state and holds its events back until it is complete. So a listener may call any method, and
   * every listener still sees the events in the order in which they happened.
   */
  batch: (change: () => void) => void
  isBatching: () => boolean
  /** Runs `deliver` behind the events that are held back. */
  hold: (deliver: () => void) => void
  /** Calls listeners now. One that throws disturbs neither the client nor the others, and is never silenced. */
  call: <Value>(list: Array<(value: Value) => void>, value: Value) => void
}

export const createListeners = <Values>(listeners: Listeners<Values>) => {
  const off = <N extends keyof Values>(name: N, listener: (value: Values[N]) => void) => {
    expectArgument(
      Object.hasOwn(listeners, name) && isFunction(listener),
      `one of the events ${Object.keys(listeners)} and a function`
    )
    listeners[name] = listeners[name].filter((other) => other !== listener)
  }

  const on = <N extends keyof Values>(name: N, listener: (value: Values[N]) => void) => {
    off(name, listener)
    listeners[name].push(listener)
    return () => off(name, listener)
  }

  return { listeners, on, off }
}

export const createEvents = (): Events => {
  const { listeners, on, off } = createListeners<ClientEvents>({
    open: [], message: [], sent: [], refresh: [], close: [], error: [], statechange: []
  })
  const held: Array<() => void> = []
  let depth = 0

  const call: Events['call'] = (list, value) => {
    for (const listener of list) {
      try {
        listener(value)
      } catch (cause) {
        if (value instanceof Error || !listeners.error.length) setTimeout(() => { throw cause })
        else emit('error', clientError('CALLBACK_FAILED', 'A listener failed', cause))
      }
    }
  }

  const batch: Events['batch'] = (change) => {
    depth++
    try {
      change()
    } finally {
      if (depth === 1) while (held.length) held.shift()!()
      depth--
    }
  }

  const hold: Events['hold'] = (deliver) => batch(() => held.push(deliver))

  const emit: Emit = (name, value) => hold(() => call(listeners[name], value))

  return { listeners, call, batch, hold, emit, on, off, isBatching: () => depth > 0 }
}
