import type { IncomingMessage } from 'node:http'
import { unescape } from 'node:querystring'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { TokenFrom } from '../../../types/options.js'
import { BEARER_PREFIX } from '../../protocol/messages.js'
import { errors } from '../../support/errors.js'
import { expectKeys, expectOption, isName } from '../../support/expect.js'
import { cleanToken, type LocalJwt } from '../identity/credential.js'
import { querySecret, REDACTED } from './query-secrets.js'
import { noteHint } from './refusal.js'

const DEFAULT_QUERY = 'access_token'
const DEFAULT_TICKET = 'ws_ticket'

const BEARER = /^bearer(?:[ \t]+|$)/i

/** Three parts, of which the first starts as JSON does in base64url. A name such as `v1.chat.app` is no token. */
const JWT_SHAPE = /^(?:eyJ|eyI|eyA|ewo|ew0|ewk)[\w-]*={0,2}\.[\w-]*={0,2}\.[\w-]*={0,2}$/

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

function bearerToken (authorization: string | undefined): string | undefined {
  const scheme = authorization === undefined ? null : BEARER.exec(authorization)
  return scheme === null ? undefined : authorization!.slice(scheme[0].length)
}

/** The first value. Trying the others would let a sibling domain's cookie take over when the user's own expires. */
function cookieValue (request: FastifyRequest, name: string): string | undefined {
  const cookies = request.headers.cookie?.split(';') ?? []
  const pairs = cookies.map((text) => text.trim()).filter((text) => text.startsWith(`${name}=`))
  if (pairs.some((pair) => pair !== pairs[0])) {
    noteHint(request, `the cookie "${name}" came ${pairs.length} times and only the first counts; ` +
      'clear those that have another Path or Domain')
  }
  // An empty cookie is how a sign-out clears one.
  return unescape(pairs[0]?.slice(name.length + 1).replace(/^"(.*)"$/, '$1') ?? '') || undefined
}

/** A form encodes the space after `Bearer` as `+`. Any other `+` is part of the token. */
const withFormSpaces = (value?: string): string | undefined => value?.replace(/^["'+]*(?:bearer:?\++)+/i, '')

type Unsigning = FastifyRequest & { unsignCookie (value: string): { valid: boolean, value: string | null } }

/** Finds the token in a request. */
export class Carriers {
  /** The query parameters to keep out of logs. The default names are among them whatever the settings. */
  readonly secretParameters: readonly string[]
  readonly #from: Required<TokenFrom>
  readonly #signedCookie: boolean
  readonly #extractToken: ((request: FastifyRequest) => string | void) | undefined

  constructor (tokenFrom: TokenFrom = {}, jwt: LocalJwt | undefined) {
    expectKeys(tokenFrom, 'tokenFrom', ['header', 'subprotocol', 'query', 'ticket', 'cookie'])
    const anywhere = jwt?.verifyOptions.onlyCookie !== true
    const {
      header = anywhere,
      subprotocol = anywhere,
      query = anywhere && DEFAULT_QUERY,
      ticket = DEFAULT_TICKET,
      cookie = jwt?.cookie?.cookieName ?? false
    } = tokenFrom
    for (const [name, value] of Object.entries({ header, subprotocol })) {
      expectOption(typeof value === 'boolean', `tokenFrom.${name}`, 'be true or false')
    }
    for (const [name, value] of Object.entries({ query, ticket, cookie })) {
      expectOption(value === false || isName(value), `tokenFrom.${name}`, 'be a name, or false')
    }
    expectOption(query === false || query !== ticket, 'tokenFrom.ticket', 'differ from tokenFrom.query')

    this.secretParameters = [...new Set([DEFAULT_QUERY, DEFAULT_TICKET, query, ticket])].filter(isName)
    this.#from = { header, subprotocol, query, ticket, cookie }
    this.#signedCookie = jwt?.cookie?.signed === true && cookie === jwt.cookie.cookieName
    this.#extractToken = jwt?.verifyOptions.extractToken
  }

  /** @fastify/cookie may load after the plugin, so this waits for the end of the boot. */
  checkAtReady (app: FastifyInstance): void {
    expectOption(!this.#signedCookie || app.hasRequestDecorator('unsignCookie'), 'jwt.cookie.signed',
      'come with @fastify/cookie, registered with a secret')
  }

  /** A token that the caller put there itself. HTTP requests have the header alone. */
  presentedToken (request: FastifyRequest, isUpgrade: boolean): string | undefined {
    const { header, subprotocol, query } = this.#from
    let token = header ? bearerToken(request.headers.authorization) : undefined
    if (token !== undefined || !isUpgrade) return token
    if (subprotocol) for (const entry of offeredProtocols(request.raw)) token ??= tokenIn(entry)
    return token ?? (query === false ? undefined : withFormSpaces(querySecret(request, query)))
  }

  /** A JWT that is all of the `Authorization` header. It is tried last, as a gateway may put its own there. */
  bareToken (request: FastifyRequest): string | undefined {
    const { authorization } = request.headers
    const token = this.#from.header && authorization !== undefined ? cleanToken(authorization) : ''
    return JWT_SHAPE.test(token) ? token : undefined
  }

  /** For a request in which no token was found: notes a place that looks like one but is not read. */
  noteUnread (request: FastifyRequest, isUpgrade: boolean): void {
    const { header, subprotocol, query } = this.#from
    const offered = request.headers['sec-websocket-protocol']
    if (request.headers.authorization !== undefined) {
      const hint = 'the Authorization header does not have the form "Bearer <token>"'
      noteHint(request, header ? hint : 'tokenFrom.header is off')
    } else if (offered !== undefined && /bearer|eyJ/i.test(offered)) {
      const hint = 'a subprotocol carries a token as "bearer.<token>"'
      noteHint(request, subprotocol ? hint : 'tokenFrom.subprotocol is off')
    } else if (querySecret(request, query || DEFAULT_QUERY) !== undefined) {
      const hint = 'only a WebSocket upgrade may carry its token in the query'
      noteHint(request, isUpgrade ? 'tokenFrom.query is off' : hint)
    } else if (query !== false && isUpgrade && request.url.includes(REDACTED)) {
      noteHint(request, `the query parameter for a token is "${query}"`)
    }
  }

  ticket (request: FastifyRequest): string | undefined {
    return this.#from.ticket === false ? undefined : querySecret(request, this.#from.ticket)
  }

  /** A token that a browser may have added unasked: the cookie, or whatever the app's `extractToken` finds. */
  ambientToken (request: FastifyRequest): string | undefined {
    const { cookie } = this.#from
    const value = cookie === false ? undefined : cookieValue(request, cookie)
    try {
      if (value === undefined) return this.#extractToken?.(request) || undefined
    } catch {
      // Such functions tend to throw on a missing header.
      return undefined
    }
    if (!this.#signedCookie) return value
    const unsigned = (request as Unsigning).unsignCookie(value)
    if (!unsigned.valid) throw new errors.FST_WS_AUTH_TOKEN_INVALID('the cookie\'s signature is wrong')
    return unsigned.value!
  }
}
