import type { IncomingMessage } from 'node:http'
import { unescape } from 'node:querystring'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { beforeFirstLogLine, beforeRoutingUpgrade, changeUrl } from '../../compat/fastify.js'
import { isRecord } from '../../support/expect.js'

const kSecrets = Symbol('fastify-ws-auth.querySecrets')

type RawRequest = IncomingMessage & { originalUrl?: string, [kSecrets]?: Map<string, string> }

export const REDACTED = 'redacted'

/** A parameter after any character that a router, or a client's mistake, may take for a separator. */
const PARAMETER = /([?&;#])([^?&;#=]*)=([^?&;#]*)/g

/** Whole runs of a JWT's characters. A pattern for the JWT itself would take quadratic time on `eyJeyJ…`. */
const DOTTED_WORD = /[\w.-]+/g

const decode = (text: string): string => text.includes('%') ? unescape(text) : text

/** Gives the URL without the values of the named parameters. `found` sees each one. */
export function redactUrl (
  url: string, names: readonly string[], found: (name: string, value: string) => void
): string {
  return url.replace(PARAMETER, (whole, separator: string, encodedName: string, value: string) => {
    const name = decode(encodedName)
    if (!names.includes(name)) return whole
    found(name, decode(value))
    return `${separator}${encodedName}=${REDACTED}`
  })
}

/** A client that has the parameter's name wrong is refused, but its token is as good as any. */
function redactStrayTokens (raw: RawRequest): void {
  const redactWord = (word: string): string => {
    const start = word.indexOf('eyJ')
    return start >= 0 && word.slice(start).split('.', 3).length === 3 ? word.slice(0, start) + REDACTED : word
  }
  changeUrl(raw, (url) => url.replace(DOTTED_WORD, redactWord))
}

/** The first value that a secret parameter had. Carriers read it here, so whatever can admit a caller was redacted. */
export function querySecret (request: FastifyRequest, name: string): string | undefined {
  return (request.raw as RawRequest)[kSecrets]?.get(name)
}

/** Once a route with a policy has used them, its schema and its handler need not know of these parameters. */
export function forgetQuerySecrets (request: FastifyRequest): void {
  const raw = request.raw as RawRequest
  const secrets = raw[kSecrets]
  if (secrets === undefined) return
  raw[kSecrets] = undefined
  if (isRecord(request.query)) for (const name of secrets.keys()) delete request.query[name]
}

/** Keeps the named query parameters out of every log line and error body of the whole server. */
export function hideQuerySecrets (
  app: FastifyInstance, names: readonly string[], isGuarded: (request: FastifyRequest) => boolean
): void {
  const redact = (raw: RawRequest): void => {
    if (!raw.url?.includes('=') && !raw.originalUrl?.includes('=')) return
    const keepFirst = (name: string, value: string): void => {
      const secrets = raw[kSecrets] ??= new Map()
      if (!secrets.has(name)) secrets.set(name, value)
    }
    changeUrl(raw, (url) => redactUrl(url, names, keepFirst))
  }

  // Ahead of rewriteUrl, genReqId and childLoggerFactory, which may log the URL.
  beforeRoutingUpgrade(app, redact)

  beforeFirstLogLine(app, (request) => {
    const { raw, query } = request
    redact(raw)
    const mayHoldJwt = raw.headers.upgrade !== undefined && raw.url!.includes('eyJ')
    if (mayHoldJwt && isGuarded(request)) redactStrayTokens(raw)
    const secrets = (raw as RawRequest)[kSecrets]
    if (secrets === undefined || !isRecord(query)) return
    // Still there for a route that reads it by name, but not for a serializer that logs the whole query.
    for (const [name, value] of secrets) {
      if (Object.hasOwn(query, name)) Object.defineProperty(query, name, { value, enumerable: false })
    }
  })

  // The router answers a path that it cannot decode by quoting the URL, before there is a request to log.
  // And like a WebSocket, an EventSource has no place for a token but its URL.
  app.server.prependListener('request', (raw: RawRequest) => {
    if (raw.url?.includes('=') && (raw.headers.accept === 'text/event-stream' || !isPlainPath(raw.url))) redact(raw)
  })
  // Fastify logs this error at trace level, and it holds the bytes of the request that Node could not parse.
  app.server.prependListener('clientError', (error: Error & { rawPacket?: Buffer }) => { delete error.rawPacket })
}

function isPlainPath (url: string): boolean {
  try {
    return decodeURI(url.split('?', 1)[0]!).startsWith('/')
  } catch {
    return false
  }
}
