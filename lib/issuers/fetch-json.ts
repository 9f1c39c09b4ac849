import type { IssuerOptions, ProviderRequest, ProviderResponse } from '../../types/issuers.js'

const MAX_DOCUMENT_BYTES = 1024 * 1024

const GET_DOCUMENT = { method: 'GET', headers: { accept: 'application/json, application/jwk-set+json' } }

interface Transport {
  readonly fetch: IssuerOptions['fetch']
  readonly fetchTimeout: number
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
  url: string, transport: Transport, closed: AbortSignal, request: Omit<ProviderRequest, 'redirect' | 'signal'> = GET_DOCUMENT, maxBytes = MAX_DOCUMENT_BYTES
): Promise<unknown> {
  const { fetch = globalThis.fetch, fetchTimeout: timeout } = transport
  const controller = new AbortController()
  const abort = (): void => controller.abort()
  const timer = setTimeout(abort, timeout).unref()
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
    const problem = controller.signal.aborted ? `did not arrive within ${timeout} ms` : `could not be fetched: ${networkReason(error)}`
    throw new DocumentError(url, problem)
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
