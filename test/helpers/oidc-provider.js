import { once } from 'node:events'
import { audience, serve } from './oidc-keys.js'
import { reservePort } from './ports.js'

// On Node 20 it says, as it loads, that it wants a newer one. Any other warning still shows.
const { warn } = console
console.warn = (text, ...rest) =>
  String(text).includes('oidc-provider WARNING: Unsupported runtime') || warn(text, ...rest)
export const { default: Provider } = await import('oidc-provider')
console.warn = warn

/** Nothing here reads a token back, so none is stored. The default store warns at each start. */
class NoStore {
  async upsert () {}
  async find () {}
}

/** The real oidc-provider on loopback. Each client of `clients` gets its claims in its tokens. */
export async function startProvider (t, key, { alg = 'RS256', clients = { alice: {} } } = {}) {
  let handle
  const { server, url, stop, requests } = await serve(t, (request, response) => {
    // No socket is kept, so that none is found dead after `stop` and `resume`.
    response.setHeader('connection', 'close')
    handle(request, response)
  }, await reservePort())

  /** Restarts it with these keys, of which the first signs. */
  function useKeys (...keys) {
    handle = new Provider(url, {
      adapter: NoStore,
      jwks: { keys: keys.map(({ privateJwk }) => privateJwk) },
      clientDefaults: { grant_types: ['client_credentials'], response_types: [], id_token_signed_response_alg: alg },
      clients: Object.keys(clients).map((id) => ({
        client_id: id, client_secret: `secret of ${id}`, token_endpoint_auth_method: 'client_secret_post'
      })),
      enabledJWA: { idTokenSigningAlgValues: [alg] },
      extraTokenClaims: (context, token) => clients[token.clientId],
      ttl: { ClientCredentials: (context) => Number(context.get('x-lifetime')) },
      features: {
        clientCredentials: { enabled: true },
        devInteractions: { enabled: false },
        resourceIndicators: {
          getResourceServerInfo: (context, resource) => ({
            scope: 'read write',
            accessTokenFormat: resource === 'urn:opaque' ? 'opaque' : 'jwt',
            jwt: { sign: { alg } }
          })
        }
      }
    }).callback()
  }
  useKeys(key)

  return {
    url,
    stop,
    useKeys,
    resume: () => once(server.listen(new URL(url).port, '127.0.0.1'), 'listening'),
    fetches: () => requests.filter((path) => path !== '/token'),
    /** An access token from its token endpoint. The resource `urn:opaque` gives one that is no JWT. */
    async token ({ client = 'alice', resource = audience, scope = 'read', seconds = 600 } = {}) {
      const body = new URLSearchParams({
        grant_type: 'client_credentials', client_id: client, client_secret: `secret of ${client}`, resource, scope
      })
      const answer = await (await fetch(`${url}/token`, { method: 'POST', body, headers: { 'x-lifetime': seconds } }))
        .json()
      if (answer.access_token === undefined) throw new Error(`no token: ${JSON.stringify(answer)}`)
      return answer.access_token
    }
  }
}
