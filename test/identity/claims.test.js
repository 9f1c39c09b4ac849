import t from 'tap'
import { nowInSeconds, sign } from '../helpers/app.js'
import { never, startProbedApp, withStatus } from '../helpers/handshake.js'

const as = (claims) => ({ token: sign({ sub: 'alice', ...claims }) })

t.test('the default mapping', async (t) => {
  const { identify, who } = await startProbedApp(t)
  const claims = {
    iat: 1, sub: 42, iss: 'us', exp: nowInSeconds() + 60, role: 'a b', roles: ['c', 'c', {}], scope: 'x  y', scp: ['z']
  }
  claims['http://schemas.microsoft.com/ws/2008/06/identity/claims/role'] = true
  const groups = { user: ['42'], role: ['c', 'a b', 'true'], scope: ['x', 'y', 'z'] }
  t.strictSame(await identify(as(claims)), {
    user: '42',
    roles: groups.role,
    scopes: groups.scope,
    groups,
    claims,
    issuer: 'us',
    scheme: 'jwt',
    expiresAt: claims.exp * 1000,
    requestUser: claims
  })
  t.strictSame(await identify({}, '/guest'), {
    roles: [],
    scopes: [],
    groups: { user: [], role: [], scope: [] },
    claims: {},
    scheme: 'anonymous',
    requestUser: null
  })
  t.equal(await who(as({ sub: ['a', 'b'] })), '401 TOKEN_INVALID')
  t.equal(await who({ token: 'bad' }, '/guest'), '401 TOKEN_INVALID')
})

t.test('a source is an exact name, a dotted path, an array or a function', async (t) => {
  const claims = {
    role: 'https://example.com/roles',
    realm: 'realm_access.roles',
    exact: 'a.b',
    path: ['a', 'b'],
    inherited: 'a.constructor.name',
    domain: ({ email }) => email.split('@')[1]
  }
  const { identify } = await startProbedApp(t, { claims })
  const { groups } = await identify(as({
    role: 'ignored',
    'https://example.com/roles': ['r'],
    realm_access: { roles: ['k'] },
    'a.b': 1,
    a: { b: 2 },
    email: 'a@example.com'
  }))
  t.strictSame(groups, {
    user: ['alice'],
    role: ['r'],
    scope: [],
    realm: ['k'],
    exact: ['1'],
    path: ['2'],
    inherited: [],
    domain: ['example.com']
  })
  t.equal(await identify(as({})), '401 TOKEN_INVALID', 'a function that throws')
})

t.test('a required claim that is absent or empty gets a 401 that names it', async (t) => {
  const { upgrade, who } = await startProbedApp(t, { claims: { tenant: 'org' }, requiredClaims: ['tenant', 'level'] })
  for (const empty of [undefined, null, '', []]) {
    t.matchStrict(await upgrade('/me', as({ org: empty, tenant: 'raw', level: 1 })), { status: 401, body: /tenant/ })
    t.matchStrict(await upgrade('/me', as({ org: 'acme', level: empty })), { status: 401, body: /level/ })
  }
  t.equal(await who(as({ org: 0, level: false })), 'alice')
  t.equal(await who({}, '/guest'), 'anonymous')
})

t.test('transformClaims runs once, after requiredClaims and before policies, and cannot move the expiry', async (t) => {
  const calls = []
  const transformClaims = async (payload, { url }) => {
    calls.push(url)
    return Object.assign(payload, { role: 'admin', org: 'added', exp: payload.exp + 3600 })
  }
  const { identify, who } = await startProbedApp(t, {
    transformClaims, requiredClaims: ['org'], defaultPolicy: 'admin'
  })
  const exp = nowInSeconds() + 60
  t.matchStrict(await identify(as({ org: 'acme', exp })), {
    roles: ['admin'],
    expiresAt: exp * 1000,
    claims: { org: 'added' },
    requestUser: { org: 'acme' }
  })
  t.equal(await who(as({})), '401 CLAIM_MISSING')
  t.equal(await who({}, '/guest'), 'anonymous')
  t.strictSame(calls, ['/me'])
})

const FAULTS = {
  refuses: [async () => { throw withStatus(403) }, '403 REFUSED'],
  'returns a refusal': [() => withStatus(401), '401 REFUSED'],
  breaks: [() => { throw new Error('down') }, '503 CALLBACK_FAILED'],
  'throws a 500': [() => { throw withStatus(500) }, '503 CALLBACK_FAILED'],
  hangs: [never, '503 TIMEOUT']
}

t.test('a transformClaims or a scheme that fails admits nobody', async (t) => {
  const failing = ({ headers }) => FAULTS[headers.fault][0]()
  for (const options of [{ transformClaims: (_payload, request) => failing(request) }, { schemes: { failing } }]) {
    const { who } = await startProbedApp(t, { ...options, limits: { handshakeTimeout: 200 } })
    for (const [fault, [, outcome]] of Object.entries(FAULTS)) {
      t.equal(await who({ ...as({}), headers: { fault } }), outcome, fault)
    }
  }
  t.equal(
    await (await startProbedApp(t, { transformClaims: () => {} })).who(as({})),
    '503 CALLBACK_FAILED',
    'returns nothing'
  )
})

t.test('schemes are tried in order, before tokens, and their payloads are treated as a token\'s', async (t) => {
  const payloads = {
    good: { sub: 'robot' },
    unknown: null,
    expired: { sub: 'robot', exp: 1 },
    odd: { sub: 'robot', exp: 'soon' },
    nameless: {}
  }
  const schemes = {
    key: async ({ headers }) => payloads[headers.key],
    proxy: ({ headers }) => headers.proxy && { sub: headers.proxy }
  }
  const { identify } = await startProbedApp(t, { schemes, requiredClaims: ['user'] })
  const sending = (headers) => identify({ ...as({}), headers })
  t.matchStrict(await sending({ key: 'good', proxy: 'bob' }), {
    user: 'robot',
    scheme: 'key',
    requestUser: { sub: 'robot' }
  })
  t.matchStrict(await sending({ proxy: 'bob' }), { user: 'bob', scheme: 'proxy' })
  t.matchStrict(await sending({}), { user: 'alice', scheme: 'jwt' })
  t.strictSame(await Promise.all(['unknown', 'expired', 'odd', 'nameless'].map((key) => sending({ key }))),
    ['401 REFUSED', '401 TOKEN_EXPIRED', '401 TOKEN_INVALID', '401 CLAIM_MISSING'])
})
