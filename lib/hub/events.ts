// An event crosses nodes as the record that a JSON client gets, which is all that a released node reads. What that
// record cannot say travels beside it, as its details. Each node then encodes it for its own clients.
import { types } from 'node:util'
import type { HubJson } from '../../types/hub.js'
import type { Feature } from '../core/plug-points.js'
import { bytesOf, type Message } from '../core/wire/message.js'
import { errors } from '../support/errors.js'
import { expectArgument, isName, isRecord } from '../support/expect.js'
import { type HubProtocol, type HubRecord, MessageType, protocolOf } from './protocol.js'

declare module '../core/groups/selector.js' {
  interface Selector {
    /** For an event of a hub: what its JSON cannot say. */
    readonly details?: HubRecord
  }
}

/** What a sender knows of its hub. One that knows nothing assumes that some client may need the types. */
export interface EventOptions {
  readonly messagePack?: boolean
  readonly replacer?: HubJson['replacer']
}

export type HubEvent = {
  readonly record: string
  /** `args` has the arguments with their types. `replaced` says that the hub's replacer has seen the record. */
  readonly details: HubRecord | undefined
}

const LATEST_TIME = 8.64e15

/** Clients drop the connection over an item that is missing, so what JSON cannot hold goes as `null`. */
export const toJson = (value: unknown, replacer: HubJson['replacer']) => JSON.stringify(value, replacer) ?? 'null'

/** The replacer sees the app's values, and none of the protocol's own fields. */
export function invocationRecord (target: string, args: unknown[], replacer: HubJson['replacer']): string {
  const list = replacer === undefined ? JSON.stringify(args) : `[${args.map((arg) => toJson(arg, replacer)).join()}]`
  return `{"type":${MessageType.Invocation},"target":${JSON.stringify(target)},"arguments":${list}}\x1e`
}

/** Checks an event's name, and gives a failure of `write` a code. */
export function writeEvent<T> (target: string, write: () => T): T {
  expectArgument(isName(target), 'a hub sends an event\'s name and then its arguments, as in send(\'Alert\', text)')
  try {
    return write()
  } catch (cause) {
    const problem = `the arguments of ${target} cannot be written as JSON or MessagePack`
    throw new errors.FST_WS_AUTH_INVALID_ARGUMENT(problem, { cause })
  }
}

export function toEvent (target: string, args: unknown[], { messagePack = true, replacer }: EventOptions): HubEvent {
  return writeEvent(target, () => {
    const record = invocationRecord(target, args, replacer)
    const typed = messagePack ? toTyped(args, replacer !== undefined) : undefined
    const hasDetails = typed !== undefined || replacer !== undefined
    return { record, details: hasDetails ? { args: typed, replaced: replacer && true } : undefined }
  })
}

export function readEvent (json: Message, details: HubRecord | undefined): [target: string, args: unknown[]] {
  const { target, arguments: plain } = JSON.parse(String(json.data).slice(0, -1)) as HubRecord
  const args = details?.args === undefined ? plain : fromTyped(details.args)
  expectArgument(isName(target) && Array.isArray(args), 'the broker carried an event for a hub that cannot be read')
  return [target, args]
}

/** All hubs of a node share it. */
export const hubEvents: Feature = {
  /** Encodes an event once for each protocol. If one cannot write it, the other's clients get it before the throw. */
  onSend ({ selector, message: json, recipients, now }) {
    if (selector.hub === undefined) return undefined
    const details = isRecord(selector.details) ? selector.details : undefined
    const encoded = new Map<HubProtocol, Message | undefined>()
    const failures: unknown[] = []
    let sent = 0
    for (const connection of recipients) {
      const protocol = protocolOf(connection)
      if (protocol === undefined) continue
      let message = encoded.get(protocol)
      if (message === undefined && !encoded.has(protocol)) {
        try {
          message = protocol.relay(json, details)
        } catch (error) {
          failures.push(error)
        }
        encoded.set(protocol, message)
      }
      if (message !== undefined && connection.write(message, now)) sent++
    }
    if (failures.length > 0) throw failures[0]
    return sent
  }
}

/** Gives what to write for a value that JSON has no type for, or for a number. */
type Leaf = (value: Uint8Array | Date | bigint | number) => unknown

/**
 * Copies a value as JSON.stringify sees it, but for what `leaf` takes. So a model whose `toJSON` hides a field hides it
 * from every client. `list` gives what to write for an array. A `__proto__` key is left out, since a MessagePack client
 * would drop its connection over it.
 */
export function copyAsSent (given: unknown, leaf: Leaf, list = (items: unknown[]): unknown => items): unknown {
  const copy = (value: any, key: string, converted = false): unknown => {
    if (typeof value === 'number' || typeof value === 'bigint') return leaf(value)
    if (typeof value === 'function' || typeof value === 'symbol') return undefined
    if (typeof value !== 'object' || value === null) return value
    if (types.isDate(value)) return Number.isNaN(value.getTime()) ? null : leaf(value)
    const bytes = bytesOf(value)
    if (bytes !== undefined) return leaf(bytes)
    if (!converted && typeof value.toJSON === 'function') return copy(value.toJSON(key), key, true)
    if (types.isBoxedPrimitive(value)) return copy(value.valueOf(), key)
    if (Array.isArray(value)) return list(Array.from(value, (item, position) => copy(item, String(position)) ?? null))
    const fields = Object.keys(value).map((name) => [name, name === '__proto__' ? undefined : copy(value[name], name)])
    return Object.fromEntries(fields.filter(([, item]) => item !== undefined))
  }
  return copy(given, '')
}

/**
 * A value as JSON that keeps bytes, dates, BigInts and numbers that are not finite, for another node. Each of those is
 * an array that starts with a letter, and so is each real array. Gives `undefined` where plain JSON would do.
 */
export function toTyped (value: unknown, always = false): unknown {
  let needed = always
  const typed = copyAsSent(value, (item) => {
    if (Number.isFinite(item)) return item
    needed = true
    if (typeof item === 'number') return ['n', String(item)]
    if (typeof item === 'bigint') return ['i', String(item)]
    if (types.isDate(item)) return ['d', item.getTime()]
    return ['b', Buffer.from(item.buffer, item.byteOffset, item.length).toString('base64')]
  }, (items) => ['a', items])
  return needed ? typed : undefined
}

/** Throws at anything that `toTyped` does not write. */
export function fromTyped (typed: unknown): unknown {
  if (isRecord(typed)) return Object.fromEntries(Object.entries(typed).map(([key, item]) => [key, fromTyped(item)]))
  if (!Array.isArray(typed)) return typed
  const [kind, content] = typed
  if (kind === 'a' && Array.isArray(content)) return content.map(fromTyped)
  if (kind === 'd' && Number.isInteger(content) && Math.abs(content) <= LATEST_TIME) return new Date(content)
  if (typeof content === 'string') {
    if (kind === 'b') return Buffer.from(content, 'base64')
    if (kind === 'i' && /^-?\d+$/.test(content)) return BigInt(content)
    if (kind === 'n' && /^(NaN|-?Infinity)$/.test(content)) return Number(content)
  }
  expectArgument(false, 'the broker carried a value for a hub that cannot be read')
}
