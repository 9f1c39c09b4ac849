import type { IncomingMessage } from 'node:http'
import { cleanToken } from '../identity/credential.js'
import { BEARER_PREFIX, RESUME_PROTOCOL, SUBPROTOCOL } from '../../protocol/messages.js'

export type HandleProtocols = (offered: Set<string>, request: IncomingMessage) => string | false

/** Three parts, the first of which starts as JSON does in base64url. A dotted name such as `v1.chat.app` is no token. */
export const JWT_SHAPE = /^(?:eyJ|eyI|eyA|ewo|ew0|ewk)[\w-]*={0,2}\.[\w-]*={0,2}\.[\w-]*={0,2}$/

const PREFIXES = /^(?:bearer\.)+/i

export function offeredProtocols (request: IncomingMessage): string[] {
  return request.headers['sec-websocket-protocol']?.split(',').map((entry) => entry.trim()) ?? []
}

/** The token in a subprotocol entry, if it has one. */
export function tokenIn (entry: string): string | undefined {
  const token = cleanToken(entry.replace(PREFIXES, ''))
  if (JWT_SHAPE.test(token)) return token
  return entry.startsWith(BEARER_PREFIX) ? entry.slice(BEARER_PREFIX.length) : undefined
}

/** The application's subprotocol: the app's choice among the entries that are not ours, or else the first of them. */
export function chooseProtocol (offered: Iterable<string>, request: IncomingMessage, appChoice: HandleProtocols | undefined): string | false | undefined {
  const entries = [...offered].filter((entry) => entry !== SUBPROTOCOL && entry !== RESUME_PROTOCOL && tokenIn(entry) === undefined)
  return entries.length > 0 && appChoice !== undefined ? appChoice(new Set(entries), request) : entries[0]
}
