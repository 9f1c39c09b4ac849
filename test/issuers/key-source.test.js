import { gzipSync } from 'node:zlib'
import t from 'tap'
import { readEndpoint } from '../../dist/lib/issuers/http.js'
import { createKey, DISCOVERY, holdClock, startVerifier } from '../helpers/oidc-keys.js'
import { createKeyPair } from '../helpers/key-pair.js'

const key = createKey('good')
const next = createKey('next')
const PAST_MAX_AGE = 600_001
const twoMebibytes = Buffer.alloc(2 * 1024 * 1024, ' ')

const anyDocument = [
  ['an error status', (response) => response.writeHead(502).end(), /status 502/],
  ['an HTML page', (response) => response.end('<html>'), /is not JSON/],
  ['a redirect', (response) => response.writeHead(302, { location: '/moved' }).end(), /redirects to \/moved/],
  ['a body with no end', (response) => response.write(twoMebibytes), /larger than 1048576 bytes/],
  [
    'a body that inflates',
    (response) => response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(twoMebibytes)),
    /larger than/
  ],
  ['a dropped connection', (response) => response.destroy(), /could not be fetched: .+/]
]

const broken = {
  '/jwks': [
    ...anyDocument,
    ['null', null, /no "keys" array/],
    ['keys that are no array', { keys: {} }, /no "keys" array/],
    ['only unusable keys', { keys: [{ kty: 'oct', k: 'c2VjcmV0' }, 7] }, /no usable signing key; keys\[1\]/],
    ['too many keys', { keys: Array(101).fill(next.jwk) }, /more than 100 keys/]
  ],
  [DISCOVERY]: [
    ...anyDocument,
    ['an array', [], /no "issuer"/],
    ['another issuer', { issuer: 'other', jwks_uri: '/moved' }, /about the issuer "other", not "http/]
  ]
}

for (const [path, cases] of Object.entries(broken)) {
  for (const [what, document, cause] of cases) {
    t.test(`${what} at ${path} is logged, gives 503 with no keys, and leaves good keys in place`, async (t) => {
      const advance = holdClock(t)
      const { provider, outcome, logs } = await startVerifier(t, key)
      const working = provider.documents[path]
      const logged = { level: 'error', url: provider.url + path, text: cause }

      provider.documents[path] = document
      t.equal(await outcome(provider.token()), 503)
      provider.documents[path] = working
      advance(5000)
      t.equal(await outcome(provider.token()), 'ok')
      provider.documents[path] = document
      advance(PAST_MAX_AGE)
      t.equal(await outcome(provider.token()), 'ok')

      t.matchStrict(logs, [logged, logged])
      t.matchStrict(logs[0].text, logged.url)
      t.notOk(provider.requests.includes('/moved'))
    })
  }
}

for (const [what, stall] of [['headers', () => {}], ['body', (response) => response.write('{')]]) {
  t.test(`a fetch that stalls on its ${what} ends at fetchTimeout`, async (t) => {
    const { provider, outcome, logs } = await startVerifier(t, key, ({ jwksUri }) => ({ jwksUri, fetchTimeout: 200 }))
    provider.documents['/jwks'] = stall
    t.equal(await outcome(provider.token()), 503)
    t.matchStrict(logs, [{ text: /did not arrive within 200 ms/ }])
  })
}

t.test('a bad key is skipped with a warning, and spoils no other', async (t) => {
  const { provider, outcome, logs } = await startVerifier(t, key)
  const [leaked, encrypting, wrapping] = ['leaked', 'encrypting', 'wrapping'].map((kid) => createKey(kid))
  const short = createKeyPair('rsa', { modulusLength: 1024 }).publicKey.export({ format: 'jwk' })
  const trivial = { ...createKey('trivial', 'RS256').jwk, e: 'AQ' }
  const others = [{ ...encrypting.jwk, use: 'enc' }, { ...wrapping.jwk, key_ops: ['deriveKey'] }, { kty: 'future' }]
  provider.documents['/jwks'] = {
    keys: [null, { ...key.jwk, x: 'AA' }, leaked.privateJwk, short, trivial, ...others, key.jwk]
  }

  t.equal(await outcome(provider.token()), 'ok')
  for (const signer of [leaked, encrypting, wrapping]) {
    t.equal(await outcome(provider.token({}, signer)), 401, signer.jwk.kid)
  }
  t.matchStrict(logs, [{ level: 'warn', url: provider.jwksUri, text: /shorter than 2048/ }])
  t.strictSame(
    logs[0].text.match(/keys\[\d+]/g),
    [0, 1, 2, 3, 4].map((index) => `keys[${index}]`),
    'keys for other purposes are no cause for a warning'
  )
  t.notMatch(logs[0].text, leaked.privateJwk.d)
})

t.test('a byte order mark does no harm', async (t) => {
  const { provider, outcome } = await startVerifier(t, key)
  provider.documents['/jwks'] = (response) => response.end(`\uFEFF${JSON.stringify({ keys: [key.jwk] })}`)
  t.equal(await outcome(provider.token()), 'ok')
})

t.test('a key set that moves is found again', async (t) => {
  const advance = holdClock(t)
  const { provider, outcome } = await startVerifier(t, key)
  await outcome(provider.token())
  Object.assign(provider.documents, { '/jwks': undefined, '/moved': { keys: [next.jwk] } })
  provider.documents[DISCOVERY].jwks_uri = `${provider.url}/moved`
  advance(5000)
  t.equal(await outcome(provider.token({}, next)), 503)
  advance(5000)
  t.equal(await outcome(provider.token({}, next)), 'ok')
})

t.test('broken discovery does not keep a withdrawn key alive', async (t) => {
  const advance = holdClock(t)
  const { provider, outcome } = await startVerifier(t, key)
  await outcome(provider.token())
  provider.documents[DISCOVERY] = undefined
  provider.publish(next)
  advance(PAST_MAX_AGE)
  t.equal(await outcome(provider.token()), 401)
})

t.test('discovery works for an issuer that ends in a slash', async (t) => {
  const { provider, outcome } = await startVerifier(t, key, ({ url }) => ({ issuer: `${url}/` }))
  provider.documents[DISCOVERY].issuer += '/'
  t.equal(await outcome(provider.token({ iss: `${provider.url}/` })), 'ok')
})

for (const declared of ['https://id.example.com/a/v2.0', 'https://id.example.com/{tenantid}/v2.0']) {
  t.test(`a discoveryUrl away from the issuer may declare ${declared}`, async (t) => {
    const issuer = ['https://id.example.com/a/v2.0', 'https://id.example.com/b/v2.0']
    const { provider, outcome } = await startVerifier(t, key, ({ url }) => ({ issuer, discoveryUrl: url + DISCOVERY }))
    provider.documents[DISCOVERY].issuer = declared
    for (const iss of issuer) t.equal(await outcome(provider.token({ iss })), 'ok')
    t.strictSame(provider.requests, [DISCOVERY, '/jwks'])
  })
}

// On the parser alone, so that none of these addresses can be fetched.
t.test('a discovery document cannot send the fetch somewhere unsafe', async (t) => {
  const issuer = 'https://id.example.com'
  const read = (uri, { declared = issuer, insecure = false } = {}) =>
    readEndpoint({ issuer: declared, jwks_uri: uri }, 'jwks_uri', issuer + DISCOVERY, [issuer], insecure)
  t.equal(read('https://keys.example.com/jwks'), 'https://keys.example.com/jwks')
  t.equal(read('http://keys.example.com/jwks', { insecure: true }), 'http://keys.example.com/jwks')
  for (const uri of ['http://keys.example.com/jwks', 'http://localhost/jwks']) t.throws(() => read(uri), /needs https/)
  for (const uri of [undefined, '/jwks', 'data:,{}', 'https://a:b@keys.example.com/']) {
    t.throws(() => read(uri), /no usable "jwks_uri"/)
  }
  for (const declared of [`${issuer}/`, '{tenantid}', 'https://other.example.com/{tenantid}']) {
    t.throws(() => read(issuer, { declared }), /about the issuer/)
  }
})
