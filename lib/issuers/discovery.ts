import { isRecord } from '../support/expect.js'
import { DocumentError, isLoopback, parseHttpUrl } from './fetch-json.js'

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
export function readEndpoint (document: unknown, field: keyof typeof ENDPOINTS, url: string, issuers: readonly string[], allowInsecureHttp: boolean): string {
  const { what, option } = ENDPOINTS[field]
  if (!isRecord(document) || typeof document.issuer !== 'string') {
    throw new DocumentError(url, 'is not a discovery document: it has no "issuer"')
  }
  const declared = document.issuer
  if (!issuers.some((issuer) => describes(declared, issuer))) {
    const found = JSON.stringify(declared.slice(0, 200))
    throw new DocumentError(url, `is about the issuer ${found}, not "${issuers.join('" or "')}": correct "issuer", or set "${option}"`)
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
