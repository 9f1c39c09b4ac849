// Tokens of each provider's documented shape, signed here, with the key set on loopback.
import * as providers from 'fastify-ws-auth/providers'
import t from 'tap'
import { startApp } from '../helpers/app.js'
import { createKey, startKeyServer } from '../helpers/oidc-keys.js'
import { API, PARTNER, presetOptions, TENANT } from '../helpers/oidc-presets.js'

const key = createKey('key', 'RS256')

/** Runs one preset in a real app. `change` goes on top of the `usual` claims. */
async function use (t, name, usual, { options, header, plugin, keyIssuer } = {}) {
  const { jwksUri } = await startKeyServer(t, { jwk: { ...key.jwk, issuer: keyIssuer } })
  const entry = providers[name]({ ...(options ?? presetOptions[name]), jwksUri })
  const server = await startApp(t, { jwt: undefined, issuers: [entry], ...plugin }, (app) => {
    app.get('/groups', { websocket: true }, (socket, { identity }) =>
      socket.send(JSON.stringify({ ...identity.groups, issuer: identity.issuer }))
    )
  })
  const attempt = async (change, otherHeader) =>
    server.upgrade('/groups', { token: await key.sign({ ...usual, ...change }, otherHeader ?? header) })
  return {
    async gives (change, expected, message) {
      const { peer, body } = await attempt(change)
      const groups = peer === undefined ? { body } : JSON.parse(await peer.next())
      t.strictSame(
        Object.fromEntries(Object.keys(expected).map((key) => [key, groups[key]])),
        expected,
        message ?? body
      )
    },
    async refuses (change, reason, message, otherHeader) {
      t.matchStrict(await attempt(change, otherHeader), { status: 401, body: reason }, message)
    }
  }
}

/** What the plugin's default mapping would pick up. */
const stray = { role: 'admin', roles: ['admin'], scope: 'all', scp: 'all' }

t.test('keycloak', async (t) => {
  const usual = {
    iss: 'https://sso.example.com/realms/acme',
    aud: ['chat.api', 'account'],
    typ: 'Bearer',
    azp: 'web',
    sub: 'u1',
    scope: 'openid email',
    realm_access: { roles: ['staff'] },
    resource_access: { 'chat.api': { roles: ['moderator'] }, web: { roles: ['viewer'] }, billing: { roles: ['admin'] } }
  }
  const api = await use(t, 'keycloak', usual)
  await api.gives(
    { roles: ['admin'] },
    { user: ['u1'], role: ['staff', 'moderator'], scope: ['openid', 'email'] },
    'no other client\'s roles'
  )
  await api.gives({ realm_access: undefined, resource_access: null }, { role: [] })
  await api.refuses({ typ: 'ID' }, /typ claim/, 'an ID token')
  await api.refuses({ aud: 'account' }, /aud claim/)

  const byClient = await use(t, 'keycloak', usual, {
    options: { url: 'https://sso.example.com/', realm: 'acme', clientId: 'web' }
  })
  await byClient.gives({ aud: undefined }, { role: ['staff', 'viewer'] })
  await byClient.refuses({ azp: 'billing' }, /azp claim/)
})

t.test('auth0', async (t) => {
  const { audience } = presetOptions.auth0
  const usual = {
    iss: 'https://login.example.com/', aud: [audience, 'https://login.example.com/userinfo'], azp: 'web', sub: 'auth0|1'
  }
  const api = await use(t, 'auth0', usual, {
    options: { ...presetOptions.auth0, rolesClaim: 'https://example.com/roles' }
  })
  await api.gives(
    { 'https://example.com/roles': ['editor'], permissions: ['read:chat'], org_id: 'org_1', scope: 'openid chat' },
    { user: ['auth0|1'], role: ['editor'], permission: ['read:chat'], tenant: ['org_1'], scope: ['openid', 'chat'] }
  )
  await api.gives({ aud: audience, azp: undefined, client_id: 'web' }, { user: ['auth0|1'] }, 'the RFC 9068 profile')
  await api.refuses({ azp: undefined }, /azp claim/, 'an ID token, even with the right aud')
  await (await use(t, 'auth0', usual)).gives(stray, { role: [] }, 'no roles without rolesClaim')
})

t.test('entra', async (t) => {
  const from = (tid) => ({ iss: `https://login.microsoftonline.com/${tid}/v2.0`, tid })
  const usual = {
    ...from(TENANT), aud: API, azp: 'web', oid: 'o1', sub: 'pairwise', scp: 'Chat.Read Chat.Write', roles: ['Admin']
  }
  const api = await use(t, 'entra', usual)
  await api.gives({}, { user: ['o1'], role: ['Admin'], scope: ['Chat.Read', 'Chat.Write'], tenant: [TENANT] })
  await api.gives(
    { iss: `https://sts.windows.net/${TENANT}/`, aud: `api://${API}`, azp: undefined, appid: 'web' },
    { user: ['o1'] },
    'v1'
  )
  await api.gives({ scp: undefined }, { role: ['Admin'] }, 'an app that was granted a role')
  await api.refuses({ scp: undefined, roles: undefined }, /scp claim/, 'an app that was granted nothing')
  await api.refuses({ scp: undefined, azp: undefined }, /azp claim/, 'an ID token')
  await api.refuses({ oid: undefined }, /oid/)
  await api.refuses(from(PARTNER), /not in the list/)

  const shared = await use(t, 'entra', usual, { options: { tenantId: [TENANT, PARTNER], clientId: API, groups: true } })
  await shared.gives({ ...from(PARTNER), groups: ['g1', 'g2'] }, { tenant: [PARTNER], group: ['g1', 'g2'] })
  await shared.refuses(from(API), /not in the list/, 'a tenant off the allow-list')
  await shared.refuses({ tid: PARTNER }, /tid claim/, 'a tid that is not the issuer\'s')
  for (const overage of [{ _claim_names: { groups: 'src1' } }, { hasgroups: true }]) {
    await shared.refuses(overage, /groups claim/, 'too many groups to list')
    await api.gives(overage, { user: ['o1'] }, 'which matters only where groups are used')
  }
})

t.test('cognito', async (t) => {
  const iss = 'https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_AbC123'
  const api = await use(t, 'cognito', {
    iss, sub: 'u1', token_use: 'access', client_id: 'web', 'cognito:groups': ['staff']
  })
  await api.gives({ ...stray, scope: 'chat/read' }, { user: ['u1'], role: ['staff'], scope: ['chat/read'] })
  await api.gives({ iss: iss.replace('//', '//issuer-') }, { user: ['u1'] }, 'the second form of issuer')
  await api.refuses({ token_use: 'id', aud: 'web' }, /token_use claim/, 'an ID token')
  for (const client of ['other', undefined]) await api.refuses({ client_id: client }, /client_id claim/)
})

t.test('okta', async (t) => {
  const { issuer: iss, audience: aud } = presetOptions.okta
  const api = await use(t, 'okta', {
    iss, aud, cid: 'web', uid: '00u1', sub: 'alice@example.com', scp: ['openid', 'chat'], groups: ['Everyone']
  })
  await api.gives({}, { user: ['00u1'], role: ['Everyone'], scope: ['openid', 'chat'] })
  await api.gives({ uid: undefined, sub: 'web' }, { user: [] }, 'a machine is no user')
  await api.refuses({ cid: undefined }, /cid claim/, 'an ID token')
})

t.test('firebase', async (t) => {
  const usual = {
    iss: 'https://securetoken.google.com/demo-chat',
    aud: 'demo-chat',
    sub: 'u1',
    firebase: { sign_in_provider: 'password', tenant: 't1' }
  }
  const anonymous = { firebase: { sign_in_provider: 'anonymous' } }
  const api = await use(t, 'firebase', usual)
  await api.gives({ role: 'editor', roles: ['staff'], 'firebase.tenant': 't2' }, {
    user: ['u1'], role: ['staff', 'editor'], tenant: ['t1']
  })
  await api.refuses({ aud: 'demo-other' }, /aud claim/, 'the same keys sign for every project')
  await api.refuses({ iss: 'https://securetoken.google.com/demo-other' }, /not in the list/)
  await api.refuses({ sub: '' }, /sub/)
  await api.refuses(anonymous, /firebase claim/)
  await (await use(t, 'firebase', usual, { options: { ...presetOptions.firebase, anonymousSignIns: true } })).gives(
    anonymous, { user: ['u1'] }
  )
})

t.test('supabase', async (t) => {
  const usual = {
    iss: 'https://db.example.com/auth/v1', aud: 'authenticated', role: 'authenticated', sub: 'u1', is_anonymous: false
  }
  const api = await use(t, 'supabase', usual, { plugin: { claims: { role: 'user_metadata.role' } } })
  await api.gives({ app_metadata: { roles: ['staff'], role: 'editor' } }, { user: ['u1'], role: ['staff', 'editor'] })
  await api.gives(
    { ...stray, role: 'authenticated', user_metadata: stray },
    { role: [], scope: [] },
    'neither the database role nor user_metadata'
  )
  await api.refuses({ role: 'service_role' }, /role claim/)
  await api.refuses({ client_id: 'third-party' }, /client_id claim/)
  await api.refuses({ is_anonymous: true }, /is_anonymous claim/)
  const open = await use(t, 'supabase', usual, { options: { ...presetOptions.supabase, anonymousSignIns: true } })
  await open.gives({ is_anonymous: true }, { user: ['u1'] })
})

t.test('clerk', async (t) => {
  const api = await use(
    t,
    'clerk',
    { iss: 'https://clerk.example.com', azp: 'https://example.com', sub: 'user_1', sid: 'sess_1' },
    { header: { typ: 'JWT' } }
  )
  const admin = { user: ['user_1'], role: ['org:admin'], tenant: ['org_1'] }
  await api.gives({ v: 2, sts: 'active', o: { id: 'org_1', rol: 'admin' } }, admin, 'v2')
  await api.gives({ org_id: 'org_1', org_role: 'org:admin' }, admin, 'v1')
  await api.gives(
    { v: 2, ...stray, org_id: 'org_1', org_role: 'org:admin' },
    { role: [], scope: [], tenant: [] },
    'no active organization'
  )
  for (const azp of ['https://other.example.com', undefined]) await api.refuses({ azp }, /azp claim/)
  await api.refuses({ sts: 'pending' }, /sts claim/, 'an unfinished sign-in')
  await api.refuses({ sid: undefined }, /sid claim/, 'no session token')
  await api.refuses({}, /typ header/, 'an OAuth access token', { typ: 'at+jwt' })
})

t.test('identityServer', async (t) => {
  const { issuer } = presetOptions.identityServer
  const usual = { iss: issuer, aud: 'chat', sub: 'u1', scope: ['openid', 'chat.read'], role: 'staff' }
  const header = { typ: 'at+jwt' }
  const api = await use(t, 'identityServer', usual, { header })
  await api.gives({}, { user: ['u1'], role: ['staff'], scope: ['openid', 'chat.read'] })
  await api.gives({ role: ['staff', 'admin'] }, { role: ['staff', 'admin'] })
  await api.refuses({ aud: undefined }, /aud claim/)
  await api.refuses({}, /typ header/, 'an ID token', { typ: 'JWT' })

  const byScope = await use(t, 'identityServer', { ...usual, aud: undefined }, {
    header,
    options: { issuer, scope: 'chat.read' }
  })
  await byScope.gives({}, { user: ['u1'] })
  await byScope.gives({ scope: 'openid chat.read' }, { user: ['u1'] })
  for (const scope of [['openid'], 'chat.readonly', undefined]) await byScope.refuses({ scope }, /scope claim/)
})

t.test('an Entra key signs only for the tenant that it names', async (t) => {
  const v2 = (tenant) => `https://login.microsoftonline.com/${tenant}/v2.0`
  const usual = { iss: v2(TENANT), tid: TENANT, aud: API, azp: 'web', oid: 'o1', scp: 'Chat' }
  const versions = [{}, { iss: `https://sts.windows.net/${TENANT}/` }]
  for (const keyIssuer of [v2('{tenantid}'), v2('{tenantId}'), v2(TENANT)]) {
    const api = await use(t, 'entra', usual, { keyIssuer })
    for (const version of versions) await api.gives(version, { user: ['o1'] })
  }
  for (const keyIssuer of [v2('9188040d-6c67-4c5b-b112-36a304b66dad'), 'https://other.example/{tenantid}/v2.0']) {
    const api = await use(t, 'entra', usual, { keyIssuer })
    for (const version of versions) await api.refuses(version, /belongs to another issuer/)
  }
})

t.test('a Cognito replica\'s tokens count as the pool\'s own', async (t) => {
  const issuerIn = (region) => `https://cognito-idp.${region}.amazonaws.com/eu-west-1_AbC123`
  const options = { ...presetOptions.cognito, replicaRegions: 'eu-central-1' }
  const api = await use(t, 'cognito', { sub: 'u1', token_use: 'access', client_id: 'web' }, { options })
  for (const region of ['eu-west-1', 'eu-central-1']) {
    await api.gives({ iss: issuerIn(region) }, { user: ['u1'], issuer: issuerIn('eu-west-1') })
  }
  await api.refuses({ iss: issuerIn('us-east-1') }, /not in the list/)
  t.throws(() => providers.cognito({ ...options, replicaRegions: 'other.example/' }), { message: /replicaRegions/ })
})

t.test('Supabase tokens may name the custom domain or the project\'s own', async (t) => {
  const [options, issuer] = [
    { ...presetOptions.supabase, projectRef: 'abcdefgh' },
    'https://abcdefgh.supabase.co/auth/v1'
  ]
  const api = await use(t, 'supabase', { aud: 'authenticated', role: 'authenticated', sub: 'u1' }, { options })
  for (const iss of [issuer, 'https://db.example.com/auth/v1']) await api.gives({ iss }, { user: ['u1'], issuer })
  await api.refuses({ iss: issuer.replace('abc', 'xyz') }, /not in the list/)
  t.equal(providers.supabase(options).jwksUri, 'https://db.example.com/auth/v1/.well-known/jwks.json')
})

t.test('Clerk tokens with no azp pass with tokensWithoutOrigin', async (t) => {
  const options = { ...presetOptions.clerk, tokensWithoutOrigin: true }
  const api = await use(t, 'clerk', { iss: 'https://clerk.example.com', sub: 'user_1', sid: 'sess_1' }, {
    options,
    header: { typ: 'JWT' }
  })
  for (const azp of [undefined, 'https://example.com']) await api.gives({ azp }, { user: ['user_1'] })
  await api.refuses({ azp: 'https://other.example.com' }, /azp claim/)
})
