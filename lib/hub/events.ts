// An event crosses nodes as the record that a JSON client gets, which is all that a released node reads. What that
// record cannot say travels beside it, as its details.
import type { HubJson } from '../../types/hub.js'
import type { Message } from '../core/wire/message.js'
import { errors } from '../support/errors.js'
import { expectArgument, isName } from '../support/expect.js'
import { MessageType } from './messages.js'
import type { HubRecord } from './records.js'
import { fromTyped, toTyped } from './values.js'

/** What a sender knows of its hub. One that knows nothing assumes that some client may need the types. */
export interface EventOptions {
  readonly messagePack?: boolean
  readonly replacer?: HubJson['replacer']
}

export interface HubEvent {
  readonly record: string
  /** `args` has the arguments with their types, and `replaced` says that the record has been through the hub's replacer. */
  readonly details: HubRecord | undefined
}

/** Clients drop the connection over an item that is missing, so what JSON cannot hold goes as `null`. */
export const toJson = (value: unknown, replacer: HubJson['replacer']): string => JSON.stringify(value, replacer) ?? 'null'

/** The replacer sees the app's values, and none of the protocol's own fields. */
export function invocationRecord (target: string, args: unknown[], replacer: HubJson['replacer']): string {
  const list = replacer === undefined ? JSON.stringify(args) : `[${args.map((value) => toJson(value, replacer)).join()}]`
  return `{"type":${MessageType.Invocation},"target":${JSON.stringify(target)},"arguments":${list}}\x1e`
}

/** Checks an event's name, and gives a failure of `write` a code. */
export function writeEvent<T> (target: string, write: () => T): T {
  expectArgument(isName(target), 'a hub sends an event\'s name and then its arguments, as in send(\'Alert\', text)')
  try {
    return write()
  } catch (cause) {
    throw new errors.FST_WS_AUTH_INVALID_ARGUMENT(`the arguments of ${target} cannot be written as JSON or MessagePack`, { cause })
  }
}

export function toEvent (target: string, args: unknown[], { messagePack = true, replacer }: EventOptions): HubEvent {
  return writeEvent(target, () => {
    const record = invocationRecord(target, args, replacer)
    const typed = messagePack ? toTyped(args, replacer !== undefined) : undefined
    return { record, details: typed === undefined && replacer === undefined ? undefined : { args: typed, replaced: replacer && true } }
  })
}

export function readEvent (json: Message, details: HubRecord | undefined): [target: string, args: unknown[]] {
  const { target, arguments: plain } = JSON.parse(String(json.data).slice(0, -1)) as HubRecord
  const args = details?.args === undefined ? plain : fromTyped(details.args)
  expectArgument(isName(target) && Array.isArray(args), 'the broker carried an event for a hub that cannot be read')
  return [target, args]
}
