import {
  createHmac, createSecretKey, randomBytes, sign as signBytes, X509Certificate
} from 'node:crypto'
import fastifyJwt from '@fastify/jwt'
import fc from 'fast-check'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { findPublicKey } from '../../dist/lib/compat/jwt/public-key.js'
import { createApp, nowInSeconds, secret, sign, startApp } from '../helpers/app.js'
import { createCertificate } from '../helpers/certificate.js'
import { startProbedApp } from '../helpers/handshake.js'
import { audience, startKeyServer } from '../helpers/oidc-keys.js'
import { createKeyPair } from '../helpers/key-pair.js'

const pairs = {
  RS256: createKeyPair('rsa', { modulusLength: 2048 }),
  ES256: createKeyPair('ec', { namedCurve: 'P-256' }),
  EdDSA: createKeyPair('ed25519')
}
const pemOf = (key, type = key.type === 'public' ? 'spki' : 'pkcs8') => key.export({ type, format: 'pem' })
const bodyOf = (pem) => pem.replace(/-----.*-----|\n/g, '')
const pem = pemOf(pairs.ES256.publicKey)
const body = bodyOf(pem)

/** A token by `alg`'s pair, or by `secret` for HS256. With `pad`, its parts are padded and signed so. */
function tokenBy (alg, claims, pad = false) {
  const encode = (bytes) =>
    pad ? bytes.toString('base64').replaceAll('+', '-').replaceAll('/', '_') : bytes.toString('base64url')
  const input = [{ alg, kid: 'key' }, { sub: 'alice', ...claims }]
    .map((part) => encode(Buffer.from(JSON.stringify(part))))
    .join('.')
  const signature = alg === 'HS256'
    ? createHmac('sha256', secret).update(input).digest()
    : signBytes(alg === 'EdDSA' ? null : 'sha256', Buffer.from(input), {
      key: pairs[alg].privateKey, dsaEncoding: 'ieee-p1363'
    })
  return `${input}.${encode(signature)}`
}

function spellingsOfPem (pem) {
  const der = Buffer.from(bodyOf(pem), 'base64')
  return {
    pem,
    'literal \\n': pem.replaceAll('\n', '\\n'),
    'literal \\r\\n, escaped twice': pem.replaceAll('\n', '\\\\r\\\\n'),
    CRLF: pem.replaceAll('\n', '\r\n'),
    'one line': pem.replaceAll('\n', ' '),
    indented: pem.replace(/^/gm, '    '),
    quotes: `"${pem}"`,
    BOM: Buffer.from(`\uFEFF${pem}`),
    'UTF-16': Buffer.from(`\uFEFF${pem}`, 'utf16le'),
    'percent-encoded': encodeURIComponent(pem),
    'base64 of the PEM': btoa(pem),
    'hex of the PEM': Buffer.from(pem).toString('hex'),
    body: bodyOf(pem),
    'body in lines': pem.replace(/-----.*-----/g, ''),
    'body after a comment': `# signing key\n${pem.replace(/-----.*-----/g, '')}`,
    'body in quotes': `'${bodyOf(pem)}'\n`,
    'body with its name': `JWT_PUBLIC_KEY=${bodyOf(pem)}`,
    'body in JSON': JSON.stringify({ realm: 'acme', public_key: bodyOf(pem) }).replaceAll('/', '\\/'),
    'base64 of the body': btoa(bodyOf(pem)),
    base64url: der.toString('base64url'),
    DER: der,
    'DER as a Uint8Array': new Uint8Array(der),
    'a Buffer as JSON': JSON.stringify(Buffer.from(pem)),
    'DER as a list of numbers': String(new Uint8Array(der)),
    'DER as latin1': der.toString('latin1'),
    hex: der.toString('hex'),
    'hex with colons': der.toString('hex').toUpperCase().match(/../g).join(':'),
    'DER in a secret KeyObject': createSecretKey(der)
  }
}

t.test('a public key is found in every spelling', async (t) => {
  const certificate = createCertificate(t.testdir()).cert.toString()
  const cases = [
    [pairs.RS256.publicKey, spellingsOfPem(pemOf(pairs.RS256.publicKey, 'pkcs1'))],
    [new X509Certificate(certificate).publicKey, spellingsOfPem(certificate)]
  ]
  for (const { publicKey } of Object.values(pairs)) {
    const jwk = publicKey.export({ format: 'jwk' })
    const json = JSON.stringify(jwk)
    cases.push([
      publicKey,
      {
        ...spellingsOfPem(pemOf(publicKey)),
        publicKey,
        jwk,
        json,
        quoted: JSON.stringify(json),
        encoded: btoa(json),
        set: `\uFEFF{"keys":[${json}]}`
      }
    ])
  }
  for (const [key, spellings] of cases) {
    t.strictSame(
      Object.keys(spellings).filter((name) => !findPublicKey(spellings[name])?.equals?.(key)),
      [],
      key.asymmetricKeyType
    )
  }
})

t.test('public material that gives no single key stops the boot, and is not quoted', async (t) => {
  const jwk = pairs.EdDSA.publicKey.export({ format: 'jwk' })
  const der = Buffer.from(bodyOf(pemOf(pairs.RS256.publicKey)), 'base64')
  const blob = Buffer.concat([Buffer.from('\0\0\0\x0Bssh-ed25519\0\0\0 '), Buffer.from(jwk.x, 'base64url')])
    .toString('base64')
  for (const [key, message] of [
    [`ssh-ed25519 ${blob} deploy@example.com`, /ssh-keygen/],
    [blob, /ssh-keygen/],
    [JSON.stringify({ keys: [jwk, jwk] }), /jwksUri/],
    ...Object.values(pairs)
      .map(({ publicKey }) => [JSON.stringify({ ...publicKey.export({ format: 'jwk' }), kty: undefined }), /damaged/]),
    [body.slice(0, 64), /cut short/], ['-----BEGIN PUBLIC KEY-----', /cut short/], [der.toString(), /damaged/],
    [Buffer.from(body, 'base64').subarray(-65).toString('hex'), /in PEM/],
    [jwk.x, /in PEM/],
    [pairs.RS256.publicKey.export({ format: 'jwk' }).n, /in PEM/]
  ]) {
    const error = await startApp(t, { jwt: { secret: { public: key } } }).catch((error) => error)
    t.matchStrict(error, { code: 'FST_WS_AUTH_INVALID_OPTION', message })
    t.matchStrict(error.message, '"jwt.secret.public"')
    t.notOk(error.message.includes(key))
  }
})

t.test('secrets and private keys are not taken for public keys', async (t) => {
  fc.assert(fc.property(fc.uint8Array({ minLength: 8, maxLength: 200 }), (bytes) => {
    const buffer = Buffer.from(bytes)
    return [buffer, ...['hex', 'base64', 'latin1'].map((encoding) => buffer.toString(encoding))]
      .every((key) => findPublicKey(key) === undefined)
  }), { seed: 1, numRuns: 300 })
  const privatePems = [
    ...Object.values(pairs).map(({ privateKey }) => pemOf(privateKey)),
    pemOf(pairs.RS256.privateKey, 'pkcs1'),
    pemOf(pairs.ES256.privateKey, 'sec1')
  ]
  t.strictSame([...privatePems, ...privatePems.map(bodyOf)].filter((key) => findPublicKey(key) !== undefined), [])
})

/** Gives the status of a guarded request for a token. With `isOwn`, the app registers @fastify/jwt itself. */
async function boot (t, jwt, isOwn) {
  const app = createApp(t)
  if (isOwn) await app.register(fastifyJwt, jwt)
  await app.register(wsAuth, isOwn ? { jwtNamespace: jwt.namespace } : { jwt })
  app.get('/me', { policy: 'authenticated' }, async () => 'in')
  await app.ready()
  return Object.assign(
    async (token) => (await app.inject({ url: '/me', headers: { authorization: `Bearer ${token}` } })).statusCode,
    { app }
  )
}

const fixedPlaces = {
  'secret.public': (key) => ({ secret: { public: key } }),
  'a pair': (key) => ({ secret: { public: key, private: pemOf(pairs.ES256.privateKey) } }),
  'a namespace': (key) => ({ secret: { public: key }, namespace: 'staff' }),
  'verify.key': (key) => ({ secret, verify: { key } })
}
const functionPlaces = {
  'an async secret': (key) => ({ secret: async () => key }),
  'a secret with a callback': (key) => ({ secret: (_request, _token, done) => setImmediate(done, null, key) }),
  'an async secret.public in a namespace': (key) => ({ secret: { public: async () => key }, namespace: 'staff' }),
  'an async verify.key': (key) => ({ secret, verify: { key: async () => key } }),
  'a verify.key with a callback': (key) => ({ secret, verify: { key: (_token, done) => done(null, key) } })
}
const hmacOnly = (jwt) => ({ ...jwt, verify: { ...jwt.verify, algorithms: ['HS256'] } })
const forgedWith = (key) => sign({ sub: 'mallory' }, { key })
const refusedAtBoot = { code: 'FST_WS_AUTH_INVALID_OPTION', message: /public key/ }

for (const [name, place] of Object.entries(fixedPlaces)) {
  t.test(`a public key in ${name} works as one, or stops the boot`, async (t) => {
    for (const [key, isOwn] of [
      [body, false],
      [Buffer.from(body, 'base64'), false],
      [pem.replaceAll('\n', '\\n'), false],
      [pem, true]
    ]) {
      const statusOf = await boot(t, place(key), isOwn)
      t.strictSame([await statusOf(forgedWith(key)), await statusOf(tokenBy('ES256'))], [401, 200])
    }
    await t.rejects(boot(t, place(body), true), refusedAtBoot)
    for (const isOwn of [false, true]) await t.rejects(boot(t, hmacOnly(place(pem)), isOwn), refusedAtBoot)
  })
}

for (const [name, place] of Object.entries(functionPlaces)) {
  t.test(`a public key from ${name} works as one, and a secret as one`, async (t) => {
    for (const isOwn of [false, true]) {
      const statusOf = await boot(t, place(body), isOwn)
      const tokens = [
        forgedWith(body),
        tokenBy('ES256'),
        tokenBy('ES256'),
        tokenBy('ES256', {}, true),
        forgedWith(body),
        `${forgedWith(body)}=`
      ]
      for (const [index, token] of tokens.entries()) {
        t.equal(await statusOf(token), [401, 200, 200, 200, 401, 401][index])
      }

      const misled = await boot(t, hmacOnly(place(pem)), isOwn)
      t.equal(await misled(forgedWith(pem)), 401)
      t.matchStrict(misled.app.logs.join(''), 'not be a public key')
      t.equal(await (await boot(t, place(secret), isOwn))(tokenBy('HS256')), 200)
    }
  })
}

t.test('a public key as the plain secret stops the boot', async (t) => {
  for (const key of [body, Buffer.from(body, 'base64'), btoa(pem)]) {
    for (const isOwn of [false, true]) await t.rejects(boot(t, { secret: key }, isOwn), refusedAtBoot)
  }
})

t.test('an instance that hides its key gets a warning, and its HS tokens are refused', async (t) => {
  const app = createApp(t)
  await app.register(fastifyJwt, { secret })
  const { verify } = app.jwt
  app.jwt.verify = (token) => verify(token)
  await app.register(wsAuth)
  app.get('/me', { policy: 'authenticated' }, async () => 'in')
  t.matchStrict(
    (await app.inject({ url: '/me', headers: { authorization: `Bearer ${tokenBy('HS256')}` } })).body,
    'verify.algorithms'
  )
  t.matchStrict(app.logs.join(''), 'cannot see whether the key')
})

t.test('a shared secret may still be given as secret.public', async (t) => {
  const key = randomBytes(32).toString('base64')
  for (const jwt of [{ secret: { public: key, private: key } }, hmacOnly({ secret: { public: key } })]) {
    for (const isOwn of [false, true]) t.equal(await (await boot(t, jwt, isOwn))(sign({ sub: 'alice' }, { key })), 200)
  }
})

t.test('a pair from an env file signs and verifies', async (t) => {
  const { publicKey, privateKey } = pairs.RS256
  for (const paste of [(key) => JSON.stringify(pemOf(key)), (key) => bodyOf(pemOf(key)), (key) => key]) {
    const statusOf = await boot(t, { secret: { public: paste(publicKey), private: paste(privateKey) } })
    t.equal(await statusOf(statusOf.app.jwt.sign({ sub: 'alice' })), 200)
  }
})

t.test('a secret that looks pasted is used as it is, with one warning that does not quote it', async (t) => {
  for (const [key, slip] of [
    [`${secret}\n`, /newline/],
    [Buffer.from(`${secret}\r\n`), /newline/],
    [`"${secret}"`, /quotes/],
    [`\uFEFF${secret}`, /byte order mark/],
    [secret]
  ]) {
    for (const isOwn of [false, true]) {
      const statusOf = await boot(t, { secret: key }, isOwn)
      t.equal(await statusOf(sign({ sub: 'alice' }, { key })), 200)
      const warnings = statusOf.app.logs.filter((line) => line.includes('shared secret'))
      t.equal(warnings.length, slip ? 1 : 0)
      if (slip) t.matchStrict(warnings[0], slip)
      t.notMatch(statusOf.app.logs.join(''), secret)
    }
  }
})

t.test('where the key of the app\'s @fastify/jwt cannot be seen, an HS token needs verify.algorithms', async (t) => {
  // This is what Node's --disable-proto=delete does.
  const accessor = Object.getOwnPropertyDescriptor(Object.prototype, '__proto__')
  Reflect.deleteProperty(Object.prototype, '__proto__')
  t.teardown(() => { Reflect.defineProperty(Object.prototype, '__proto__', accessor) })
  const input = tokenBy('HS256').replace(/\.[^.]*$/, '')
  const forged = `${input}.${createHmac('sha256', body).update(input).digest('base64url')}`
  for (const key of [{ public: body }, async () => body]) {
    t.equal(await (await boot(t, { secret: key }, true))(forged), 401)
  }
  t.equal(await (await boot(t, { secret: { public: pem } }, true))(tokenBy('ES256')), 200)
  t.equal(await (await boot(t, { secret, verify: { algorithms: ['HS256'] } }, true))(tokenBy('HS256')), 200)
})

t.test('a check under another library\'s name stops the boot, in the app\'s own @fastify/jwt too', async (t) => {
  for (const [name, right] of Object.entries({
    audience: 'allowedAud',
    audiences: 'allowedAud',
    issuers: 'allowedIss',
    issuer: 'allowedIss',
    subject: 'allowedSub',
    jwtid: 'allowedJti'
  })) {
    await t.rejects(boot(t, { secret, namespace: 'staff', verify: { [name]: 'x' } }, true), {
      code: 'FST_WS_AUTH_INVALID_OPTION', message: right
    })
  }
})

t.test('a token that was padded and signed so works by every carrier, and passes every check', async (t) => {
  const provider = await startKeyServer(t, { jwk: { ...pairs.ES256.publicKey.export({ format: 'jwk' }), kid: 'key' } })
  const verify = { allowedAud: audience }
  for (const [alg, options] of [
    ['HS256', { jwt: { secret, verify } }],
    ['RS256', { jwt: { secret: { public: pemOf(pairs.RS256.publicKey) }, verify } }],
    ['ES256', { issuers: [{ issuer: provider.url, audience }] }]
  ]) {
    const { who, open, app } = await startProbedApp(t, { ...options, tokenFrom: { cookie: 'session' } })
    const padded = (claims, by = alg) =>
      tokenBy(by, { iss: provider.url, aud: audience, exp: nowInSeconds() + 60, ...claims }, true)
    const token = padded()
    t.match(token, /=\..*=$/)
    t.strictSame(await Promise.all([
      who({ token }), who({}, `/me?access_token=${token}`), who({ headers: { cookie: `session=${token}` } }),
      who({ protocols: `bearer.${encodeURIComponent(token)}` })
    ]), Array(4).fill('alice'))
    await open('/ws', { token })
    await t.resolves(Promise.any([...app.wsAuth.all().local()].map((connection) => connection.refresh(token))))

    const [header, , signature] = token.split('.')
    const altered = `${header}.${padded({ sub: 'mallory' }).split('.')[1]}.${signature}`
    for (const bad of [altered, token.replace(/[^.]*$/, '='), padded({}, 'EdDSA'), padded({ aud: 'other' })]) {
      t.equal(await who({ token: bad }), '401 TOKEN_INVALID')
    }
    t.equal(await who({ token: padded({ exp: 1 }) }), '401 TOKEN_EXPIRED')
  }
})

t.test('the log gives the issuer of a token that names none of the list', async (t) => {
  for (const jwt of [{ secret }, undefined]) {
    const { who, app } = await startProbedApp(t, { jwt, issuers: [{ issuer: 'http://127.0.0.1/realm', audience }] })
    t.equal(await who({ token: tokenBy('ES256', { iss: 'http://127.0.0.1/realm/' }) }), '401 TOKEN_INVALID')
    t.ok(
      app.logs.some((line) => JSON.parse(line).msg.includes('its issuer "http://127.0.0.1/realm/" is not in the list'))
    )
  }
})

t.test('nbf may be a few seconds ahead, and exp gets no such leeway', async (t) => {
  for (const isOwn of [false, true]) {
    const statusOf = await boot(t, { secret }, isOwn)
    const now = nowInSeconds()
    const tokens = [
      sign({ nbf: now + 3 }),
      sign({ nbf: now + 60 }),
      sign({ nbf: now + 3, exp: now - 1 }),
      sign({ nbf: now + 3 }, { key: 'another' })
    ]
    t.strictSame(await Promise.all(tokens.map(statusOf)), [200, 401, 401, 401])
  }
})
