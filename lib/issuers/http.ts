// Requests to a provider. Each is bounded in time and size, and none follows a redirect.
import type { IssuerOptions, ProviderRequest, ProviderResponse } from '../../types/issuers.js'
import { isRecord } from '../support/expect.js'

const MAX_DOCUMENT_BYTES = 1024 * 1024

const GET_DOCUMENT = { method: 'GET', headers: { accept: 'application/json, application/jwk-set+json' } }

/** The least time between two fetches of one document, whatever tokens arrive. */
export const FETCH_INTERVAL = 5_000

export interface Transport {
  readonly fetch: IssuerOptions['fetch']
  readonly fetchTimeout: number
  readonly allowInsecureHttp: boolean
  readonly keysMaxAge: number
  /** Aborts when the app closes. */
  readonly closed: AbortSignal
}

/** A provider's document that could not be had or used. `problem` completes a sentence that starts with its URL. */
export class DocumentError extends Error {
  override name = 'DocumentError'

  constructor (readonly url: string, problem: string) {
    super(`${url} ${problem}`)
  }
}

export function isLoopback ({ hostname }: URL): boolean {
  return hostname === 'localhost' || hostname === '[::1]' || /^127(\.\d+){3}$/.test(hostname)
}

/** An absolute http(s) URL with no password in it, which would end up in logs. */
export function parseHttpUrl (value: unknown): URL | undefined {
  if (typeof value !== 'string' || !URL.canParse(value)) return undefined
  const url = new URL(value)
  const isHttp = url.protocol === 'https:' || url.protocol === 'http:'
  return isHttp && url.username === '' && url.password === '' ? url : undefined
}

async function readBody (url: string, response: ProviderResponse, maxBytes: number): Promise<Buffer> {
  const location = response.headers.get('location')
  if (response.status >= 300 && response.status < 400 && location !== null) {
    throw new DocumentError(url, `redirects to ${location}, and redirects are not followed: configure the final URL`)
  }
  if (response.status !== 200) throw new DocumentError(url, `answered with status ${response.status}`)

  // Counted as it arrives, after decompression: Content-Length may be absent or false.
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of response.body as AsyncIterable<Uint8Array> | null ?? []) {
    size += chunk.length
    if (size > maxBytes) throw new DocumentError(url, `is larger than ${maxBytes} bytes`)
    chunks.push(chunk)
  }
  return Buffer.concat(chunks)
}

/** fetch says only "fetch failed"; the reason is one level down. */
function networkReason (error: unknown): string {
  const { message, code } = Object((error as Error | undefined)?.cause ?? error) as NodeJS.ErrnoException
  return message || String(code ?? error)
}

/** Rejects only with a DocumentError. */
export async function fetchJson (
  url: string, { fetch = globalThis.fetch, fetchTimeout, closed }: Transport,
  request: Omit<ProviderRequest, 'redirect' | 'signal'> = GET_DOCUMENT, maxBytes = MAX_DOCUMENT_BYTES
): Promise<unknown> {
  const controller = new AbortController()
  const abort = (): void => controller.abort()
  const timer = setTimeout(abort, fetchTimeout).unref()
  closed.addEventListener('abort', abort)
  let body: Buffer
  try {
    closed.throwIfAborted()
    const { signal } = controller
    const init: ProviderRequest = { ...request, headers: { ...request.headers }, redirect: 'manual', signal }
    // The app's fetch may ignore the signal.
    body = await new Promise((resolve, reject) => {
      signal.addEventListener('abort', reject)
      Promise.resolve(fetch(url, init)).then((response) => readBody(url, response, maxBytes)).then(resolve, reject)
    })
  } catch (error) {
    if (error instanceof DocumentError) throw error
    if (controller.signal.aborted) throw new DocumentError(url, `did not arrive within ${fetchTimeout} ms`)
    throw new DocumentError(url, `could not be fetched: ${networkReason(error)}`)
  } finally {
    clearTimeout(timer)
    closed.removeEventListener('abort', abort)
    // Frees the socket of a body that was left unread.
    abort()
  }

  try {
    // TextDecoder drops a byte order mark.
    return JSON.parse(new TextDecoder().decode(body))
  } catch {
    throw new DocumentError(url, 'is not JSON')
  }
}

/** Entra ID's multi-tenant documents stand for every tenant, and say so with a literal `{tenantid}`. */
function describes (declared: string, issuer: string): boolean {
  const [before = '', after] = declared.split('{tenantid}')
  if (after === undefined) return declared === issuer
  const tenant = issuer.slice(before.length, issuer.length - after.length)
  return /^[\w-]+$/.test(tenant) && declared.replace('{tenantid}', tenant) === issuer
}

const ENDPOINTS = {
  jwks_uri: { what: 'key set', option: 'jwksUri' },
  introspection_endpoint: { what: 'introspection endpoint', option: 'introspection.url' }
}

/** A URL that a discovery document names, if the document is about one of `issuers`. */
export function readEndpoint (
  document: unknown, field: keyof typeof ENDPOINTS, url: string, issuers: readonly string[], allowInsecureHttp: boolean
): string {
  const { what, option } = ENDPOINTS[field]
  if (!isRecord(document) || typeof document.issuer !== 'string') {
    throw new DocumentError(url, 'is not a discovery document: it has no "issuer"')
  }
  const declared = document.issuer
  if (!issuers.some((issuer) => describes(declared, issuer))) {
    const found = JSON.stringify(declared.slice(0, 200))
    const wanted = `"${issuers.join('" or "')}"`
    throw new DocumentError(url, `is about the issuer ${found}, not ${wanted}: correct "issuer", or set "${option}"`)
  }

  const endpoint = parseHttpUrl(document[field])
  if (endpoint === undefined) throw new DocumentError(url, `has no usable "${field}"`)
  // A remote document gets no exception for loopback: that would be this machine, not the provider's.
  const isLocal = isLoopback(endpoint) && isLoopback(new URL(url))
  if (endpoint.protocol !== 'https:' && !isLocal && !allowInsecureHttp) {
    throw new DocumentError(url, `names the ${what} ${endpoint.href}, which needs https or "allowInsecureHttp"`)
  }
  return endpoint.href
}

/** Finds one endpoint in a discovery document, and remembers it for `keysMaxAge`. */
export class Discovery {
  readonly #read: () => Promise<string>
  readonly #maxAge: number
  #latest: Promise<string> | undefined
  #lastGood: string | undefined
  #nextAt = -Infinity

  constructor (field: keyof typeof ENDPOINTS, url: string, issuers: readonly string[], via: Transport) {
    this.#read = async () => readEndpoint(await fetchJson(url, via), field, url, issuers, via.allowInsecureHttp)
    this.#maxAge = via.keysMaxAge
  }

  /** Callers share one request. If it fails, they get the last good URL, and `onStale` hears why. */
  endpoint (onStale?: (error: unknown) => void): Promise<string> {
    if (performance.now() < this.#nextAt) return this.#latest!
    this.#nextAt = performance.now() + this.#maxAge
    this.#latest = this.#read().then((url) => (this.#lastGood = url), (error: unknown) => {
      if (this.#lastGood === undefined) {
        this.#nextAt = performance.now() + FETCH_INTERVAL
        throw error
      }
      onStale?.(error)
      return this.#lastGood
    })
    return this.#latest
  }

  /** Has the next call ask again. */
  expire (): void {
    this.#nextAt = -Infinity
  }
}
