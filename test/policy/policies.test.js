import t from 'tap'
import { nowInSeconds, sign, startApp } from '../helpers/app.js'
import { bearer, logLines, never, withStatus } from '../helpers/handshake.js'

/** Gives a function from claims, or `null` for no token, to the answer of a route with this policy. */
async function guardedBy (t, policy, options, setUp) {
  const { app } = await startApp(t, { claims: { tenant: 'org' }, ...options }, (app) => {
    setUp?.(app)
    app.get('/', { policy }, async () => 'admitted')
  })
  const ask = (claims, request) =>
    app.inject({ url: '/', headers: claims ? bearer({ sub: 'alice', ...claims }) : {}, ...request })
  return Object.assign(ask, { app })
}

const throwing = (error) => () => { throw error }
const now = nowInSeconds()

for (const [name, policy, callers, options] of [
  [
    'a bare name is a role',
    'admin',
    {
      200: [{ role: 'admin' }, { roles: ['admin'] }],
      403: [{ role: 'superadmin' }, { role: 'Admin' }, { role: 'x admin' }],
      401: [null]
    }
  ],
  ['roles needs any', { roles: ['a', 7] }, { 200: [{ role: 'a' }, { role: '7' }], 403: [{}] }],
  ['scopes needs all', { scopes: ['a', 'b'] }, { 200: [{ scope: 'b a' }, { scp: ['a', 'b'] }], 403: [{ scope: 'a' }] }],
  [
    'claims reads keys before raw claims',
    { claims: { tenant: ['x', 42], 'a.b': true } },
    { 200: [{ org: '42', a: { b: true } }], 403: [{ tenant: 'x', a: { b: true } }, { org: 'x' }] }
  ],
  [
    'the key issuer is the verified one',
    { claims: { issuer: 'us' } },
    { 200: [{ iss: 'us' }], 403: [{ iss: 'them', issuer: 'us' }] }
  ],
  ['has', { has: ['tenant', 'n'] }, { 200: [{ org: 'x', n: 0 }], 403: [{ org: 'x', n: '' }, { n: 1 }] }],
  [
    'maxAuthAge',
    { maxAuthAge: 600_000 },
    {
      200: [{ auth_time: now }], 401: [{}, { auth_time: now - 601 }, { auth_time: now * 1000 }, { auth_time: `${now}` }]
    }
  ],
  [
    'schemes',
    { schemes: ['key'] },
    { 403: [{}], 200: [null] },
    { schemes: { key: ({ headers }) => headers.authorization ? undefined : { sub: 'robot' } } }
  ],
  [
    'check needs exactly true',
    async ({ identity }) => identity.claims.result,
    { 200: [{ result: true }], 403: [{ result: 1 }, { result: 'true' }, {}], 401: [null] }
  ],
  [
    'every field must pass',
    { roles: ['a'], allOf: ['b', 'c'] },
    { 200: [{ roles: ['a', 'b', 'c'] }], 403: [{ roles: ['a', 'b'] }, { roles: ['b', 'c'] }] }
  ],
  [
    'anyOf leaves anonymity to its parts',
    { anyOf: ['a', { allowAnonymous: true, check: ({ identity }) => !identity.user }] },
    { 200: [null, { role: 'a' }], 403: [{}] }
  ],
  ['unless it forbids it', { anyOf: ['anonymous'], allowAnonymous: false }, { 200: [{}], 401: [null] }],
  ['a list stops at its first failure', ['a', throwing(withStatus(503))], { 403: [{}], 503: [{ role: 'a' }] }],
  ['a check that throws', throwing(withStatus(200)), { 403: [{}] }],
  ['a check that rejects with nothing', async () => throwing(undefined)(), { 403: [{}] }],
  ['a check that hangs', never, { 503: [{}] }, { limits: { handshakeTimeout: 20 } }],
  [
    'an outage within anyOf',
    { anyOf: [throwing(new Error()), throwing(withStatus(503)), 'a'] },
    { 503: [{}], 200: [{ role: 'a' }] }
  ],
  [
    'resolvePolicy',
    'upload',
    { 200: [{ can: ['upload'] }], 403: [{ role: 'upload' }] },
    { policies: { upload: 'can:upload' }, resolvePolicy: (name) => ({ claims: { can: name.slice(4) } }) }
  ]
]) {
  t.test(name, async (t) => {
    const ask = await guardedBy(t, policy, options)
    for (const [status, list] of Object.entries(callers)) {
      for (const claims of list) t.equal((await ask(claims)).statusCode, Number(status), JSON.stringify(claims))
    }
  })
}

t.test('ip takes addresses and ranges of both families, and ignores untrusted forwarding', async (t) => {
  const ask = await guardedBy(t, { ip: ['10.0.0.0/8', '192.0.2.1', 'fd00::/8'], allowAnonymous: true })
  const from = async (remoteAddress) =>
    (await ask(null, { remoteAddress, headers: { 'x-forwarded-for': '10.0.0.1' } })).statusCode
  for (const address of ['10.9.9.9', '::ffff:10.0.0.1', '192.0.2.1', 'fd12::1']) {
    t.equal(await from(address), 200, address)
  }
  for (const address of ['11.0.0.1', '192.0.2.2', 'fe80::1', 'nonsense']) t.equal(await from(address), 403, address)
})

t.test('the log names the policy and the condition, and the caller learns neither', async (t) => {
  const ask = await guardedBy(t, 'editor', {
    policies: { editor: { scopes: ['write'], check: throwing(new Error('no database')) } }
  })
  const bodies = [(await ask({})).body, (await ask({ scope: 'write' })).body]
  t.matchStrict(logLines(ask.app).filter(({ msg }) => msg?.startsWith('refused')), [
    { level: 30, policy: '"editor"', condition: 'scopes.write' },
    { level: 50, condition: 'check', err: { message: 'no database' } }
  ])
  t.notMatch(bodies.join(), /editor|write|database/)
})

t.test('onDenied writes the refusal, and can never admit', async (t) => {
  const slowHooks = (app) =>
    app.addHook('preHandler', async () => {}).addHook('onSend', () => new Promise((resolve) => setImmediate(resolve)))
  for (const [onDenied, statusCode, body] of [
    [(_request, reply) => reply.code(402).send('pay'), 402, 'pay'],
    [async () => 'no', 403, 'no'],
    [(_request, reply) => reply.redirect('/sign-in'), 302, /^$/],
    [(_request, reply) => reply.callNotFound(), 404, 'not found'],
    [() => {}, 403, 'FORBIDDEN'],
    [throwing(new Error('broken')), 403, 'FORBIDDEN'],
    [never, 403, 'FORBIDDEN']
  ]) {
    const ask = await guardedBy(
      t,
      { allOf: [{ roles: ['a'], onDenied }], onDenied: () => 'outer' },
      { limits: { handshakeTimeout: 200 } },
      slowHooks
    )
    t.matchStrict(await ask({}), { statusCode, body }, String(onDenied))
  }
})

t.test('authorize judges a resource, on HTTP routes and sockets with or without a policy', async (t) => {
  const policies = { owner: ({ identity, resource }) => identity.user === resource }
  const { app, open } = await startApp(t, { policies }, (app) => {
    const ask = async (request) =>
      String(await app.wsAuth.authorize(request, request.query.policy ?? 'owner', request.params.owner))
    for (const policy of [false, 'anonymous']) {
      app.get(
        `/${policy}/:owner`,
        { policy, wsHandler: async (socket, request) => socket.send(await ask(request)) },
        ask
      )
    }
  })
  const token = sign({ sub: 'alice' })
  for (const [path, answer] of [
    ['/false/alice', 'true'],
    ['/false/bob', 'false'],
    ['/anonymous/alice', 'true'],
    ['/anonymous/bob', 'false']
  ]) {
    t.equal((await app.inject({ url: path, headers: bearer({ sub: 'alice' }) })).body, answer, path)
    t.equal(await (await open(`${path}?access_token=${token}`)).next(), answer, path)
  }
  t.equal((await app.inject(`/false/alice?access_token=${token}`)).body, 'false')
  t.equal((await app.inject({ url: '/false/alice', headers: { authorization: 'Bearer bad' } })).body, 'false')
  t.equal((await app.inject('/false/alice?policy=unknown')).json().code, 'FST_WS_AUTH_INVALID_POLICY')
})
