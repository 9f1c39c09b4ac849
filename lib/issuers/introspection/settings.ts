import type { IntrospectionOptions } from '../../../types/issuers.js'
import { expectKeys, expectOption, isDuration, isName } from '../../support/expect.js'
import { readProviderUrl, type Settings, wellKnownUrl } from '../settings.js'

/** An entry's `introspection`, checked and with its defaults. */
export interface IntrospectionSettings {
  readonly issuer: string
  /** The endpoint, or the discovery document that names it. */
  readonly url: string
  readonly isDiscovery: boolean
  /** For HTTP Basic authentication. */
  readonly credentials: string
  readonly cacheMaxAge: number
}

export function readIntrospection (options: IntrospectionOptions, { locations, aliases, allowInsecureHttp }: Settings, entry: string): IntrospectionSettings {
  const option = `${entry}.introspection`
  expectKeys(options, option, ['clientId', 'clientSecret', 'url', 'cacheMaxAge'])
  const { clientId, clientSecret, url, cacheMaxAge = 10_000 } = options
  for (const [name, value] of Object.entries({ clientId, clientSecret })) {
    expectOption(isName(value), `${option}.${name}`, 'be a non-empty string')
    expectOption(value === value.trim() && !/^(["']).*\1$/s.test(value), `${option}.${name}`, 'have no white space, newline or quotes around it')
  }
  expectOption(cacheMaxAge === 0 || isDuration(cacheMaxAge), `${option}.cacheMaxAge`, 'be 0 or more milliseconds')
  const [issuer, ...others] = locations.flatMap(({ issuers }) => issuers).filter((name) => !aliases.has(name))
  expectOption(others.length === 0, option, 'be on an entry with one issuer, since an opaque token does not say whose it is')

  const [location] = locations
  const source = url === undefined
    ? readProviderUrl(location!.isDiscovery ? location!.url : wellKnownUrl(issuer!), `${option}.url`, allowInsecureHttp)
    : readProviderUrl(url, `${option}.url`, allowInsecureHttp)
  // RFC 6749 §2.3.1 has both parts form-encoded first.
  const credentials = Buffer.from(`${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`).toString('base64')
  return { issuer: issuer!, url: source, isDiscovery: url === undefined, credentials, cacheMaxAge }
}
