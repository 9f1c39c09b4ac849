// Entries are only looked at here: no token is verified, so nothing is fetched.
import * as providers from 'fastify-ws-auth/providers'
import t from 'tap'
import { readSettings } from '../../dist/lib/issuers/settings.js'
import { API, PARTNER, presetOptions, TENANT } from '../helpers/oidc-presets.js'

const code = 'FST_WS_AUTH_INVALID_OPTION'
const build = (name, change) => providers[name]({ ...presetOptions[name], ...change })
const keyUrls = (name, change) => readSettings(build(name, change), name).locations.map(({ url }) => url)

t.test('each preset looks for keys where its provider keeps them', async (t) => {
  t.strictSame(Object.fromEntries(Object.keys(providers).map((name) => [name, keyUrls(name)])), {
    keycloak: ['https://sso.example.com/realms/acme/protocol/openid-connect/certs'],
    auth0: ['https://login.example.com/.well-known/openid-configuration'],
    entra: [`https://login.microsoftonline.com/${TENANT}/discovery/v2.0/keys`],
    cognito: ['cognito-idp', 'issuer-cognito-idp']
      .map((host) => `https://${host}.eu-west-1.amazonaws.com/eu-west-1_AbC123/.well-known/jwks.json`),
    okta: ['https://okta.example.com/oauth2/default/v1/keys'],
    firebase: ['https://www.googleapis.com/service_accounts/v1/jwk/securetoken@system.gserviceaccount.com'],
    supabase: ['https://db.example.com/auth/v1/.well-known/jwks.json'],
    clerk: ['https://clerk.example.com/.well-known/jwks.json'],
    identityServer: ['https://id.example.com/.well-known/openid-configuration']
  })
  t.matchStrict(keyUrls('entra', { tenantId: [TENANT, PARTNER] }), [TENANT, PARTNER], 'each tenant has its own')
})

t.test('Keycloak behind Docker keeps its public issuer', async (t) => {
  const docker = { internalUrl: 'http://keycloak:8080' }
  t.throws(() => keyUrls('keycloak', docker), /allowInsecureHttp/)
  t.strictSame(keyUrls('keycloak', { ...docker, allowInsecureHttp: true }), [
    'http://keycloak:8080/realms/acme/protocol/openid-connect/certs'
  ])
  t.equal(build('keycloak', docker).issuer, 'https://sso.example.com/realms/acme')
})

t.test('the usual spellings of an address give one issuer', async (t) => {
  t.equal(build('auth0', { domain: 'https://Login.example.com/' }).issuer, 'https://login.example.com/')
  t.equal(build('supabase', { url: 'https://db.example.com/auth/v1/' }).issuer, 'https://db.example.com/auth/v1')
  t.strictSame(build('entra', { tenantId: [API.toUpperCase(), API] }).issuer, build('entra', { tenantId: API }).issuer)
})

for (const [name, options] of Object.entries(presetOptions)) {
  t.test(`${name} stops the boot on a missing, odd or unknown argument`, async (t) => {
    for (const argument of [undefined, 'text', {}]) t.throws(() => providers[name](argument), { code })
    for (const field of Object.keys(options)) {
      const { [field]: omitted, ...rest } = options
      const error = { code, message: `"${name}.${field}"` }
      t.throws(() => providers[name](rest), error)
      for (const value of [undefined, null, '', [], [undefined], 7, false, {}]) {
        t.throws(() => build(name, { [field]: value }), error)
      }
    }
    t.throws(() => build(name, { tenant: 'acme' }), { code, message: /unknown option/ })
    for (const change of [
      { jwksUri: undefined },
      { match: 'azp' },
      { match: new Map() },
      { claims: [] },
      { requiredClaims: 'sub' }
    ]) {
      t.throws(() => build(name, change), { code })
    }
  })
}

t.test('an argument that would admit too much, or nobody, stops the boot', async (t) => {
  const mistakes = [
    ['entra', { tenantId: 'common' }],
    ['entra', { tenantId: [TENANT, 'organizations'] }],
    ['entra', { groups: 'true' }],
    ['keycloak', { clientId: undefined }],
    ['keycloak', { realm: '..' }],
    ['keycloak', { realm: 'undefined' }],
    ['auth0', { domain: 'undefined.auth0.com' }],
    ['auth0', { domain: 'login.example.com@other.example.com' }],
    ['clerk', { domain: 'http://clerk.example.com' }],
    ['cognito', { userPoolId: 'example.com/_a' }],
    ['okta', { issuer: 'https://okta.example.com' }],
    ['supabase', { url: 'https://undefined.supabase.co' }],
    ['supabase', { anonymousSignIns: 'false' }],
    ['identityServer', { scope: undefined }]
  ]
  for (const [name, change] of mistakes) {
    t.throws(() => build(name, change), { code, message: `"${name}.${Object.keys(change)}"` })
  }
})

t.test('overrides extend a preset without dropping its checks', async (t) => {
  const entry = build('supabase', {
    claims: { tenant: 'app_metadata.org' },
    match: { aal: 'aal2' },
    requiredClaims: ['tenant'],
    clockTolerance: 9
  })
  t.hasStrict(entry, {
    claims: { user: 'sub', tenant: 'app_metadata.org' },
    match: { role: 'authenticated', aal: 'aal2' },
    clockTolerance: 9
  })
  t.strictSame(entry.requiredClaims, ['sub', 'tenant'])
  t.strictSame(keyUrls('okta', { discoveryUrl: 'https://proxy.example.com/openid' }), [
    'https://proxy.example.com/openid'
  ])
  t.throws(() => keyUrls('cognito', { match: { token_use: undefined } }), { code, message: /token_use/ })
})
