import type { FastifyBaseLogger } from 'fastify'
import { readEndpoint } from './discovery.js'
import { fetchJson, type DocumentError } from './fetch-json.js'
import { importKeys, type VerificationKey } from './import-keys.js'
import type { KeyLocation, Settings } from './settings.js'

/** Fetches a provider's current keys, or logs why not and rejects. */
export type KeySource = () => Promise<readonly VerificationKey[]>

export function createKeySource (location: KeyLocation, settings: Settings, log: FastifyBaseLogger, closed: AbortSignal): KeySource {
  const download = (url: string): Promise<unknown> => fetchJson(url, settings, closed)
  let jwksUri: string | undefined
  let rediscoverAt = -Infinity

  function report (error: unknown): void {
    const { url, message } = error as DocumentError
    if (!closed.aborted) log.error({ url }, 'fastify-ws-auth: cannot load issuer keys: %s', message)
  }

  async function discover (): Promise<string> {
    if (jwksUri !== undefined && performance.now() < rediscoverAt) return jwksUri
    try {
      jwksUri = readEndpoint(await download(location.url), 'jwks_uri', location.url, location.issuers, settings.allowInsecureHttp)
      rediscoverAt = performance.now() + settings.keysMaxAge
    } catch (error) {
      if (jwksUri === undefined) throw error
      // The key set may well be where it was, and a withdrawn key should not wait for discovery to be mended.
      report(error)
    }
    return jwksUri
  }

  return async function fetchKeys () {
    try {
      const url = location.isDiscovery ? await discover() : location.url
      const keys = await importKeys(await download(url), url, (problem) => {
        log.warn({ url }, 'fastify-ws-auth: skipped a key of %s: %s', url, problem)
      })
      if (keys.length === 0) log.error({ url }, 'fastify-ws-auth: %s lists no keys, so no token of this issuer is accepted', url)
      return keys
    } catch (error) {
      // The key set may have moved.
      rediscoverAt = -Infinity
      report(error)
      throw error
    }
  }
}
