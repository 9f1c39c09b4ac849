import type { FastifyRequest } from 'fastify'
import type { OriginCheck, WsAuthOptions } from '../../../types/options.js'
import { errors } from '../../support/errors.js'
import { expectOption } from '../../support/expect.js'
import { toFailure, toReadable } from '../../support/failure.js'
import { isOutage } from '../policy/denials.js'

/** Gives whether what a browser sends unasked counts for this request. Throws if the origin may not connect at all. */
export type OriginRule = (request: FastifyRequest) => boolean | Promise<boolean>

const ORIGIN_SHAPE = /^[a-z][a-z\d+.-]*:\/\/[^/?#*\sA-Z]+$/

/** A trusted proxy names the protocol in its own words, such as `wss` or `HTTPS`. A request of `injectWS` has none. */
const isPlainText = ({ protocol }: FastifyRequest): boolean => /^(?:http|ws)$/i.test(protocol ?? 'http')

function isOwnOrigin (origin: string, request: FastifyRequest): boolean {
  const host = request.host.toLowerCase()
  // A proxy that ends TLS makes an https page's request look like http. The reverse would let a forged page in.
  const secure = origin === `https://${host.replace(/:443$/, '')}` && !host.endsWith(':80')
  return secure || (isPlainText(request) && origin === `http://${host.replace(/:80$/, '')}`)
}

function toCheck (origins: NonNullable<WsAuthOptions['origins']>): OriginCheck {
  if (typeof origins === 'function') return origins
  const tests = [origins].flat().map((entry) => {
    // search() ignores lastIndex, which makes test() alternate on a global RegExp.
    if (entry instanceof RegExp) return (origin: string) => origin.search(entry) >= 0
    const isOrigin = typeof entry === 'string' && ORIGIN_SHAPE.test(entry) && !/^http:.*:80$|^https:.*:443$/.test(entry)
    expectOption(isOrigin, 'origins', 'hold RegExps, or origins as browsers send them ' +
      '(\'https://app.example.com\': lower case, with no path, wildcard or default port), or be a function')
    return (origin: string) => origin === entry
  })
  return (origin) => tests.some((test) => test(origin))
}

export function compileOriginRule (origins: WsAuthOptions['origins']): OriginRule {
  const check = origins === undefined ? undefined : toCheck(origins)

  async function assertListed (origin: string, request: FastifyRequest): Promise<true> {
    let cause: unknown
    try {
      if (await check!(origin, request) === true) return true
    } catch (error) {
      cause = toReadable(error)
      if (isOutage(cause)) throw toFailure(cause, 'the check of the origin')
    }
    throw new errors.FST_WS_AUTH_ORIGIN_FORBIDDEN({ cause })
  }

  return (request) => {
    const { origin } = request.headers
    if (origin === undefined) return true
    return check === undefined ? isOwnOrigin(origin, request) : assertListed(origin, request)
  }
}
