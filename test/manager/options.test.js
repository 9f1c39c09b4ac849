import { inspect } from 'node:util'
import fastifyJwt from '@fastify/jwt'
import websocket from '@fastify/websocket'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { echo, secret } from '../helpers/app.js'

async function boot (options, { first, route } = {}) {
  const app = Fastify()
  try {
    if (first) await app.register(first, first === wsAuth ? { jwt: { secret } } : { secret })
    await app.register(wsAuth, { jwt: { secret }, ...options })
    await app.get('/ws', { websocket: true, ...route }, echo).ready()
  } finally {
    await app.close()
  }
}

const WRONG_VALUES = {
  polices: [{}],
  prefix: ['/ws'],
  jwt: ['secret'],
  'jwt.secret': [undefined],
  'jwt.allowedIss': ['us'],
  'jwt.algorithm': ['HS256'],
  'jwt.verifyOptions': [{}],
  'jwt.trustd': [echo],
  'jwt.verify.audience': ['api'],
  'jwt.verify.Issuer': ['us'],
  'jwt.verify.alg': ['HS256'],
  'jwt.verify.algorithm': ['HS256'],
  'jwt.verify.algorihtms': [['HS256']],
  'jwt.verify.algorithms': ['HS256'],
  'jwt.verify.requiredClaim': [['sub']],
  'jwt.verify.max_age': [60],
  'jwt.verify.checkType': ['at+jwt'],
  'jwt.verify.alowedAud': ['api'],
  'jwt.cookie.signed': [true],
  jwtNamespace: [''],
  issuers: [{}],
  'schemes.key': ['text'],
  'schemes.jwt': [echo],
  'websocket.maxPayload': [1],
  tokenFrom: ['header'],
  'tokenFrom.header': ['x-token'],
  'tokenFrom.cookie': [true],
  'tokenFrom.ticket': ['access_token'],
  'claims.room': ['room'],
  'claims.constructor': ['c'],
  'claims.tenant': [undefined, [], async () => 'acme'],
  requiredClaims: ['sub', ['']],
  transformClaims: [{}],
  policies: [[]],
  resolvePolicy: ['admin'],
  origins: ['*', 'https://app.example/', 'https://app.example:443', 'null', [undefined], true],
  heartbeat: [true],
  'heartbeat.interval': [0],
  'limits.maxSize': [1],
  'limits.maxRooms': [0, 1.5, '5'],
  'limits.handshakeTimeout': [Infinity],
  shutdownTimeout: [-1],
  broker: [{}]
}

t.test('a wrong option stops the boot, and is named', async (t) => {
  for (const [path, values] of Object.entries(WRONG_VALUES)) {
    for (const value of values) {
      const options = path.split('.').reduceRight((inner, key) => ({ [key]: inner }), value)
      if (path.startsWith('jwt.')) options.jwt = { secret, ...options.jwt }
      if (options.jwt?.cookie) options.jwt.cookie.cookieName = 'session'
      await t.rejects(
        boot(options),
        { code: 'FST_WS_AUTH_INVALID_OPTION', message: `"${path}"` },
        `${path}: ${inspect(value)}`
      )
    }
  }
})

t.test('so does a set-up that is incomplete or doubled', async (t) => {
  await t.rejects(boot({ jwt: undefined }), /no way to verify/)
  await t.rejects(boot({ jwt: undefined, jwtNamespace: 'none' }, { first: fastifyJwt }), /"jwtNamespace"/)
  await t.rejects(boot({}, { first: fastifyJwt }), /"jwt" must be left out/)
  await t.rejects(boot({ websocket: {} }, { first: websocket }), /"websocket" must be left out/)
  await t.rejects(boot({}, { first: wsAuth }), /already registered/)
  await t.rejects(boot({}, { route: { config: { wsAuth: { maxRooms: 1 } } } }), /GET \/ws.*maxRooms/)
})

t.test('a wrong policy stops the boot, and its route is named', async (t) => {
  const fields = [
    'roles', 'scopes', 'claims', 'has', 'ip', 'maxAuthAge', 'schemes', 'anyOf', 'allOf', 'check', 'allowAnonymous',
    'onDenied'
  ]
  for (const policy of [
    undefined, null, true, '', [], {}, [false], 'unknown', 'toString', { role: ['a'] }, { allowAnonymous: true },
    { roles: 'a' }, { roles: [] }, { roles: [undefined] }, { scopes: ['a b'] }, { claims: {} },
    { claims: { a: undefined } },
    { ip: ['10.0.0.0/33'] }, { ip: ['localhost'] }, { maxAuthAge: '5m' }, { schemes: ['key'] }, { anyOf: [] },
    { check: true },
    ...fields.map((field) => ({ has: ['sub'], [field]: undefined }))
  ]) {
    await t.rejects(
      boot({ policies: {} }, { route: { policy } }),
      { code: 'FST_WS_AUTH_INVALID_POLICY', message: 'GET /ws' },
      inspect(policy)
    )
  }
})

t.test('so do cycles, built-in names and an async resolvePolicy', async (t) => {
  const loop = { anyOf: [] }
  loop.anyOf.push(loop)
  await t.rejects(boot({ policies: { a: { allOf: ['b'] }, b: 'a' } }), /a → b → a/)
  await t.rejects(boot({ defaultPolicy: loop }), /cycle/)
  await t.rejects(boot({ defaultPolicy: 'a', resolvePolicy: (name) => `${name}+` }), /cycle/)
  await t.rejects(boot({ defaultPolicy: 'a', resolvePolicy: async () => 'authenticated' }), /promise/)
  await t.rejects(boot({ policies: { anonymous: { roles: ['a'] } } }), /built in/)
  await t.resolves(boot({ policies: { a: { roles: ['a'] }, twice: ['a', { anyOf: ['a'] }] } }))
})
