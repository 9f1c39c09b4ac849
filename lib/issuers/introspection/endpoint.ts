import type { Claims } from '../../../types/identity.js'
import { errors } from '../../support/errors.js'
import { isRecord } from '../../support/expect.js'
import { readEndpoint } from '../discovery.js'
import { DocumentError, fetchJson } from '../fetch-json.js'
import { FETCH_INTERVAL, type Settings } from '../settings.js'
import type { IntrospectionSettings } from './settings.js'

const MAX_ANSWER_BYTES = 64 * 1024

/** Asks the provider about a token (RFC 7662 §2). Rejects with a 503 unless the answer says whether it is active. */
export type Ask = (token: string) => Promise<Claims>

/** RFC 7662 has status 200 for a dead token, but some providers refuse the request instead. */
const REFUSED_REQUEST = /status 40[0134]$/
const REFUSAL_CAUSES = '; either "clientId", "clientSecret" or the URL is wrong, ' +
  'or this provider gives that status for an expired, revoked or unknown token'

export function createEndpoint ({ issuer, url, isDiscovery, credentials }: IntrospectionSettings, settings: Settings, closed: AbortSignal): Ask {
  let discovered: Promise<string> | undefined
  let discoverAt = -Infinity
  let lastGood: string | undefined

  function discover (): Promise<string> {
    if (performance.now() < discoverAt) return discovered!
    discoverAt = performance.now() + settings.keysMaxAge
    discovered = fetchJson(url, settings, closed)
      .then((document) => (lastGood = readEndpoint(document, 'introspection_endpoint', url, [issuer], settings.allowInsecureHttp)))
      .catch((error: unknown) => {
        if (lastGood !== undefined) return lastGood
        discoverAt = performance.now() + FETCH_INTERVAL
        throw error
      })
    return discovered
  }

  return async (token) => {
    const body = new URLSearchParams({ token, token_type_hint: 'access_token' }).toString()
    try {
      const endpoint = isDiscovery ? await discover() : url
      const headers = { accept: 'application/json', authorization: `Basic ${credentials}`, 'content-type': 'application/x-www-form-urlencoded' }
      const answer = await fetchJson(endpoint, settings, closed, { method: 'POST', headers, body }, MAX_ANSWER_BYTES)
      if (!isRecord(answer) || typeof answer.active !== 'boolean') throw new DocumentError(endpoint, 'gave an answer whose "active" is neither true nor false')
      return answer
    } catch (error) {
      // A redirect's target, or an error from the app's fetch, may quote the request.
      const { message, url: failedUrl } = error as DocumentError
      const reason = [body, token, encodeURIComponent(token), credentials].reduce((text, secret) => text.replaceAll(secret, '…'), message)
      const hint = REFUSED_REQUEST.test(message) && !(isDiscovery && failedUrl === url) ? REFUSAL_CAUSES : ''
      throw new errors.FST_WS_AUTH_PROVIDER_UNAVAILABLE('it gave no usable answer', { cause: new Error(reason + hint) })
    }
  }
}
