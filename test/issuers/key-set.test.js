import { once } from 'node:events'
import t from 'tap'
import { startApp } from '../helpers/app.js'
import {
  audience, createKey, DISCOVERY, holdClock, startKeyServer, startVerifier, verifyInChild
} from '../helpers/oidc-keys.js'

const MINUTE = 60_000
const key = createKey('old')
const next = createKey('new')
const fail = (response) => response.writeHead(500).end()

/** A verifier that already has the provider's keys, on a clock that the test moves. */
async function warm (t, options) {
  const advance = holdClock(t)
  const verifier = await startVerifier(t, key, options)
  t.equal(await verifier.outcome(verifier.provider.token()), 'ok')
  return { ...verifier, advance }
}

/** Makes the key set hang, and resolves to the response once it is asked for. */
const hang = (provider) => new Promise((resolve) => { provider.documents['/jwks'] = resolve })

t.test('nothing is fetched until a token comes, and a thousand at once cause one fetch', async (t) => {
  const { provider, outcome } = await startVerifier(t, key)
  const token = await provider.token()
  t.strictSame(provider.requests, [])
  const outcomes = await Promise.all(Array.from({ length: 1000 }, () => outcome(token)))
  t.strictSame(new Set(outcomes), new Set(['ok']))
  t.strictSame(provider.requests, [DISCOVERY, '/jwks'])
})

t.test('a stream of unknown key ids causes one fetch in 5 s', async (t) => {
  const { provider, outcome, advance } = await warm(t)
  const outcomes = new Set()
  for (let step = 0; step < 150; step++) {
    advance(100)
    outcomes.add(await outcome(provider.token({}, next, { kid: `unknown-${step}` })))
  }
  t.strictSame([...outcomes], [401])
  t.strictSame(provider.requests, [DISCOVERY, '/jwks', '/jwks', '/jwks', '/jwks'])
})

for (const [how, kid] of [['a new id', 'new'], ['the same id', 'old'], ['no id', undefined]]) {
  t.test(`a key rotated with ${how} works within 5 s`, async (t) => {
    const { provider, outcome, advance } = await warm(t)
    const rotated = createKey(kid)
    provider.publish(rotated)
    advance(5000)
    t.equal(await outcome(provider.token({}, rotated)), 'ok')
    t.equal(await outcome(provider.token()), 401, 'and the replaced one stops')
  })
}

t.test('a token with no key id is tried against every key', async (t) => {
  const { provider, outcome } = await startVerifier(t, key)
  provider.publish(next, key)
  t.equal(await outcome(provider.token({}, key, { kid: undefined })), 'ok')
})

t.test('a withdrawn key is refused past keysMaxAge, even as the first token after a quiet spell', async (t) => {
  const { provider, outcome, advance } = await warm(t)
  provider.publish(next)
  advance(10 * MINUTE + 1)
  t.equal(await outcome(provider.token()), 401)
})

t.test('an outage long ago does not let a withdrawn key through', async (t) => {
  const { provider, outcome, advance } = await warm(t)
  provider.documents['/jwks'] = fail
  advance(11 * MINUTE)
  t.equal(await outcome(provider.token()), 'ok')
  provider.publish(next)
  advance(10 * MINUTE)
  t.equal(await outcome(provider.token()), 401)
})

t.test('an empty key set withdraws every key', async (t) => {
  const { provider, outcome, advance, logs } = await warm(t)
  provider.publish()
  advance(11 * MINUTE)
  t.equal(await outcome(provider.token()), 503)
  t.matchStrict(logs, [{ level: 'error', url: provider.jwksUri, text: /lists no keys/ }])
})

t.test('a busy server renews its keys without waiting for them', async (t) => {
  const { provider, outcome, advance } = await warm(t, { fetchTimeout: 10 * MINUTE })
  const asked = hang(provider)
  advance(6 * MINUTE)
  t.equal(await outcome(provider.token()), 'ok')
  const response = await asked
  response.end(JSON.stringify({ keys: [next.jwk] }))
  t.equal(await outcome(provider.token({}, next)), 'ok')
  t.equal(provider.keyFetches(), 2)
})

t.test('in an outage, known keys work until keysMaxStale, and what cannot be judged is a 503', async (t) => {
  const { provider, outcome, advance } = await warm(t)
  provider.documents['/jwks'] = fail
  advance(370 * MINUTE)
  t.equal(await outcome(provider.token()), 'ok')
  t.equal(await outcome(provider.token({}, next)), 503, 'an unknown key')
  t.equal(await outcome(provider.token({}, next, { kid: 'old' })), 401, 'a bad signature')
  advance(1)
  t.equal(await outcome(provider.token()), 503, 'a key that is too old')
  t.equal(provider.keyFetches(), 2, 'and the provider is not hammered')

  provider.publish(key)
  advance(5000)
  t.equal(await outcome(provider.token()), 'ok', 'it recovers unaided')
  t.equal(await outcome(provider.token({}, next)), 401)
})

t.test('once a provider is known to be down, known keys do not wait for it', async (t) => {
  const { provider, outcome, advance } = await warm(t, { fetchTimeout: 10 * MINUTE })
  provider.documents['/jwks'] = fail
  advance(11 * MINUTE)
  await outcome(provider.token())
  const asked = hang(provider)
  advance(5000)
  t.equal(await outcome(provider.token()), 'ok')
  t.notOk((await asked).writableEnded)
})

t.test('keysMaxStale: 0 trusts no key past keysMaxAge', async (t) => {
  const { provider, outcome, advance } = await warm(t, { keysMaxAge: 5000, keysMaxStale: 0 })
  provider.documents['/jwks'] = fail
  advance(5001)
  t.equal(await outcome(provider.token()), 503)
})

t.test('issuers that name one key set share its fetch', async (t) => {
  const { provider, outcome } = await startVerifier(t, key, ({ jwksUri }) => ({ issuer: ['a', 'b'], jwksUri }))
  t.strictSame([await outcome(provider.token({ iss: 'a' })), await outcome(provider.token({ iss: 'b' }))], ['ok', 'ok'])
  t.strictSame(provider.requests, ['/jwks'])
})

t.test('issuers with key sets of their own cannot sign for each other', async (t) => {
  const other = await startKeyServer(t, next)
  const { provider, outcome } = await startVerifier(t, key, ({ url }) => ({ issuer: [url, other.url] }))
  t.strictSame([await outcome(provider.token()), await outcome(other.token())], ['ok', 'ok'])
  t.equal(await outcome(other.token({ iss: provider.url })), 401)
})

t.test('close aborts a fetch under way, quietly, and starts no other', async (t) => {
  const advance = holdClock(t)
  const { provider, outcome, issuers, logs } = await startVerifier(t, key, { fetchTimeout: 10 * MINUTE })
  const asked = hang(provider)
  const pending = outcome(provider.token())
  const hungUp = once(await asked, 'close')
  issuers.close()
  t.equal(await pending, 503)
  await hungUp
  advance(5000)
  t.equal(await outcome(provider.token()), 503)
  t.strictSame(provider.requests, [DISCOVERY, '/jwks'])
  t.strictSame(logs, [])
})

t.test('app.close() ends a handshake that is waiting for keys, and its fetch', async (t) => {
  const provider = await startKeyServer(t, key)
  const { app, upgrade } = await startApp(t, {
    issuers: [{ issuer: provider.url, audience, fetchTimeout: 10 * MINUTE }]
  })
  const asked = hang(provider)
  const pending = upgrade('/ws', { token: await provider.token() })
  const hungUp = once(await asked, 'close')
  await app.close()
  await hungUp
  t.equal((await pending).status, 503)
})

t.test('nothing keeps the process alive, even with no close', async (t) => {
  const provider = await startKeyServer(t, key)
  t.equal((await verifyInChild(await provider.token({ exp: 4e9 }))).stdout, '4000000000000')
})
