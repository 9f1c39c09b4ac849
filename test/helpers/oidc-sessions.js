import { createHash } from 'node:crypto'
import { createMemoryAdapter } from 'oidc-provider/lib/adapters/memory_adapter.js'
import { audience, serve } from './oidc-keys.js'
import { Provider } from './oidc-provider.js'

/** The API's own client. Its secret needs the form encoding of RFC 6749 §2.3.1. */
export const introspection = { clientId: 'api', clientSecret: 'a secret: with + and %41' }

const CALLBACK = 'http://127.0.0.1/callback'
const VERIFIER = 'v'.repeat(43)

/**
 * The real oidc-provider on loopback, with users who sign in and out as they would in a browser.
 * The client `web` is sent logout tokens with a `sid`, and `portal` without.
 * They go to `logoutUrl`, which the test sets once its app listens.
 */
export async function startSignIns (t, key, { format = 'opaque', offline = false } = {}) {
  const { url, stop, requests } = await serve(t, (request, response) =>
    request.url.startsWith('/interaction/') ? interact(request, response) : handle(request, response)
  )
  const webClient = (id, withSid) => ({
    client_id: id,
    token_endpoint_auth_method: 'none',
    grant_types: ['authorization_code', 'refresh_token'],
    redirect_uris: [CALLBACK],
    backchannel_logout_uri: `${url}/logout-of-the-app`,
    backchannel_logout_session_required: withSid
  })
  const provider = new Provider(url, {
    // Its own default store, which warns at each start unless it is asked for.
    adapter: createMemoryAdapter(),
    jwks: { keys: [key.privateJwk] },
    cookies: { keys: ['for tests'] },
    clientDefaults: { id_token_signed_response_alg: 'ES256' },
    clients: [
      webClient('web', true),
      webClient('portal', false),
      { client_id: 'api', client_secret: introspection.clientSecret, grant_types: [], response_types: [] }
    ],
    findAccount: (context, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
    issueRefreshToken: () => true,
    // What the scope offline_access does: tokens outlive the sign-in.
    expiresWithSession: () => !offline,
    extraTokenClaims: () => ({ roles: ['member'] }),
    ttl: Object.fromEntries(
      ['AccessToken', 'IdToken', 'RefreshToken', 'Grant', 'Session', 'Interaction'].map((kind) => [kind, 600])
    ),
    // By default the provider calls no loopback address, and the test's app has no other.
    fetch (address, { method, headers, body }) {
      self.logoutTokens.push(body.get('logout_token'))
      return fetch(self.logoutUrl, { method, headers, body })
    },
    features: {
      devInteractions: { enabled: false },
      backchannelLogout: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      revocation: { enabled: true, allowedPolicy: () => true },
      rpInitiatedLogout: {
        logoutSource: (context, form) => { context.body = form },
        postLogoutSuccessSource: (context) => { context.body = 'signed out' }
      },
      resourceIndicators: {
        useGrantedResource: () => true,
        getResourceServerInfo: () => ({ scope: 'chat', accessTokenFormat: format, jwt: { sign: { alg: 'ES256' } } })
      }
    }
  })
  const handle = provider.callback()

  async function interact (request, response) {
    const { params } = await provider.interactionDetails(request, response)
    const grant = new provider.Grant({ accountId: params.login_hint, clientId: params.client_id })
    grant.addOIDCScope('openid')
    grant.addResourceScope(params.resource, 'chat')
    await provider.interactionFinished(request, response, {
      login: { accountId: params.login_hint },
      consent: { grantId: await grant.save() }
    })
  }

  /** Keeps cookies, and follows the provider's redirects up to the client's callback. */
  function createBrowser () {
    const cookies = new Map()
    return async function visit (address, form) {
      const headers = { cookie: [...cookies.values()].join('; ') }
      const response = await fetch(new URL(address, url), {
        headers, redirect: 'manual', ...form && { method: 'POST', body: new URLSearchParams(form) }
      })
      for (const [pair] of response.headers.getSetCookie().map((line) => line.split(';'))) {
        cookies.set(pair.split('=')[0], pair)
      }
      const [text, location] = [await response.text(), response.headers.get('location')]
      if (location === null) return text
      return location.startsWith(CALLBACK) ? location : visit(location)
    }
  }

  const self = {
    url,
    stop,
    logoutUrl: undefined,
    logoutTokens: [],
    introspections: () => requests.filter((path) => path === '/token/introspection').length,
    async signIn (user, { client = 'web', resource = audience } = {}) {
      const visit = createBrowser()
      const common = { client_id: client, redirect_uri: CALLBACK }
      const challenge = {
        code_challenge_method: 'S256',
        code_challenge: createHash('sha256').update(VERIFIER).digest('base64url')
      }
      const callback = await visit(`/auth?${new URLSearchParams({
        ...common, ...challenge, response_type: 'code', scope: 'openid chat', resource, login_hint: user
      })}`)
      const code = new URL(callback).searchParams.get('code')
      const tokens = JSON.parse(await visit('/token', {
        ...common, grant_type: 'authorization_code', code, code_verifier: VERIFIER
      }))
      return {
        token: tokens.access_token,
        idToken: tokens.id_token,
        refreshToken: tokens.refresh_token,
        async renew () {
          const form = { client_id: client, grant_type: 'refresh_token', refresh_token: tokens.refresh_token }
          return JSON.parse(await visit('/token', form)).access_token
        },
        withdraw: () => visit('/token/revocation', { client_id: client, token: tokens.access_token }),
        async signOut () {
          const [, xsrf] = /name="xsrf" value="(.*?)"/.exec(await visit('/session/end'))
          await visit('/session/end/confirm', { xsrf, logout: 'yes' })
        }
      }
    }
  }
  return self
}
