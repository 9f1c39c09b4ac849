import type { BackoffOptions, CallOptions, Client, ClientOptions } from '../../types/client.js'
import { SUBPROTOCOL } from '../protocol/messages.js'
import { clientError, expectArgument } from './errors.js'
import { isDuration } from './time.js'

type Defaulted = 'WebSocket' | 'connectTimeout' | 'closeTimeout' | 'maxQueue' | 'maxUnread'

export interface Settings extends Omit<ClientOptions, Defaulted>, Required<Pick<ClientOptions, Defaulted>> {
  protocols: string[]
  backoff: Required<BackoffOptions>
  /** The fallback keeps this up to date. */
  transport: Client['transport']
}

/** What RFC 6455 allows in a subprotocol. */
export const isProtocolEntry = (value: unknown): boolean =>
  typeof value === 'string' && /^[\w!#-'*+.^`|~-]+$/.test(value)

export const isFunction = (value: unknown): boolean => typeof value === 'function'
export const isObject = (value: unknown): boolean => typeof value === 'object' && value !== null

type Rule = [holds: (value: never) => unknown, expected: string]

const callback: Rule = [isFunction, 'a function']
const duration: Rule = [isDuration, 'milliseconds, above 0 and below 2 ** 31']
const count: Rule = [(value: number) => value >= 0 && Math.floor(value) === value, 'a whole number']
const signal: Rule = [(value: AbortSignal | null) => value?.addEventListener, 'an AbortSignal']

const isOwnProtocol = (name: string, index: number, names: string[]) =>
  isProtocolEntry(name) && name !== SUBPROTOCOL && names.indexOf(name) === index

function expectOption (holds: unknown, name: string, expected: string): asserts holds {
  if (!holds) throw clientError('INVALID_OPTION', `Option "${name}" must be ${expected}`)
}

const check = <Options extends object>(options: Options, rules: Record<keyof Options, Rule>): true => {
  expectArgument(isObject(options), 'an options object')
  for (const name in options) {
    expectOption(Object.hasOwn(rules, name), name, `one of ${Object.keys(rules)}`)
    const [holds, expected] = rules[name]
    expectOption(options[name] === undefined || holds(options[name] as never), name, expected)
  }
  return true
}

export const checkCallOptions = (options: CallOptions) => check(options, {
  timeout: duration,
  signal,
  retry: [(value: unknown) => value === !!value, 'a boolean'],
  meta: [isObject, 'an object']
})

export const readOptions = (options: ClientOptions = {}, defaultWebSocket: ClientOptions['WebSocket']): Settings => {
  check(options, {
    token: callback,
    WebSocket: callback,
    fallback: [isFunction, 'httpFallback'],
    shouldReconnect: callback,
    connectTimeout: duration,
    closeTimeout: duration,
    idleTimeout: duration,
    maxQueue: count,
    maxUnread: count,
    signal,
    protocols: [(names: string[]) => [names].flat().every(isOwnProtocol), 'distinct subprotocol names'],
    backoff: [
      (backoff: BackoffOptions) =>
        isObject(backoff) && check(backoff, { min: duration, max: duration, stableAfter: duration }),
      'an object'
    ]
  })
  const {
    WebSocket = defaultWebSocket, protocols = [], backoff = {},
    connectTimeout = 15_000, closeTimeout = 30_000, maxQueue = 1000, maxUnread = 10_000
  } = options
  const { min = Math.min(500, backoff.max ?? 500), max = Math.max(30_000, min), stableAfter = 10_000 } = backoff
  expectOption(WebSocket, 'WebSocket', 'given: there is no global one')
  expectOption(min <= max && max < Infinity, 'max', 'finite, and at least min')
  return {
    ...options,
    WebSocket,
    transport: 'websocket',
    protocols: [protocols].flat(),
    backoff: { min, max, stableAfter },
    connectTimeout,
    closeTimeout,
    maxQueue,
    maxUnread
  }
}

/** An absolute WebSocket URL. The error leaves the given one out, since its query may hold a secret. */
export const readUrl = (url: unknown): string => {
  let href = ''
  try {
    if (typeof url === 'string' || (url as URL).href) {
      href = new URL(url as string, (globalThis as { location?: URL }).location?.href).href.replace(/^http/, 'ws')
    }
    // React Native's URL adds a slash to the path, which makes it another route.
    if (/[^\s./\\]$/.test(url as string)) href = href.replace(/(\/\/.*\/.+)\/$/, '$1')
  } catch {}
  expectArgument(/^wss?:[^#]*$/.test(href), 'a WebSocket URL')
  return href
}
