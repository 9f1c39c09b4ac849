import { createHmac, createPublicKey } from 'node:crypto'
import { inspect } from 'node:util'
import fc from 'fast-check'
import { decodeJwt } from 'jose'
import t from 'tap'
import { audience, createKey, startVerifier } from '../helpers/oidc-keys.js'

const key = createKey('ec')
const rsa = createKey('rsa', 'RS256')
const now = () => Math.floor(Date.now() / 1000)
const invalid = (message) => ({ code: 'FST_WS_AUTH_TOKEN_INVALID', message })
const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url')

t.test('every RS, PS, ES and EdDSA algorithm verifies, and notices a changed payload', async (t) => {
  const ed = createKey('ed', 'EdDSA')
  const signers = {
    ES256: key,
    ES384: createKey('p384', 'ES384'),
    ES512: createKey('p521', 'ES512'),
    EdDSA: ed,
    Ed25519: ed
  }
  for (const alg of ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512']) signers[alg] = rsa
  const { provider, verify } = await startVerifier(t, key)
  provider.publish(...new Set(Object.values(signers)))

  const exp = now() + 60
  for (const [alg, signer] of Object.entries(signers)) {
    const token = await provider.token({ exp }, signer, { alg })
    t.equal(await verify(token), exp * 1000, alg)
    const [header, payload, signature] = token.split('.')
    await t.rejects(
      verify(`${header}.${encode({ ...decodeJwt(token), sub: 'bob' })}.${signature}`),
      invalid(/signature/)
    )
    await t.rejects(verify(`${header}.${payload}.${signature.slice(8)}`), invalid(/signature/))
    await t.rejects(verify(`${header}.${payload}.`), invalid(/signature/))
  }
})

t.test('a header that no key could make good is refused with no fetch', async (t) => {
  const { provider, verify } = await startVerifier(t, rsa, { algorithms: ['RS256'] })
  const good = await provider.token()
  const withHeader = (header) => `${encode(header)}.${good.split('.')[1]}`
  const pem = createPublicKey({ key: rsa.jwk, format: 'jwk' }).export({ type: 'spki', format: 'pem' })
  const symmetric = withHeader({ alg: 'HS256', kid: 'rsa' })

  await t.rejects(
    verify(`${symmetric}.${createHmac('sha256', pem).update(symmetric).digest('base64url')}`),
    invalid(/algorithm/)
  )
  for (const alg of ['none', 'constructor', ['RS256'], undefined]) {
    await t.rejects(verify(`${withHeader({ alg })}.`), invalid(/algorithm/))
  }
  await t.rejects(verify(provider.token({}, rsa, { alg: 'PS256' })), invalid(/algorithm/))
  await t.rejects(verify(provider.token({}, rsa, { kid: 7 })), invalid(/kid/))
  await t.rejects(verify(provider.token({}, rsa, { crit: ['extra'], extra: 1 })), invalid(/critical/))
  await t.rejects(verify(provider.token({}, rsa, { typ: 'logout+jwt' })), invalid(/typ/))
  await t.rejects(verify(`${withHeader(null)}.`), invalid(/header/))
  await t.rejects(verify(`${good}!`), invalid(/not a JWT/))
  t.strictSame(provider.requests, [])
})

t.test('a key serves only the algorithm that it declares', async (t) => {
  const { provider, outcome } = await startVerifier(t, rsa)
  provider.publish({ jwk: { ...rsa.jwk, alg: 'RS256' } })
  t.equal(await outcome(provider.token()), 'ok')
  t.equal(await outcome(provider.token({}, rsa, { alg: 'PS256' })), 401)
})

t.test('a key that the token itself offers is never used', async (t) => {
  const { provider, outcome } = await startVerifier(t, key)
  const own = createKey('own')
  provider.documents['/own'] = { keys: [own.jwk] }
  t.equal(await outcome(provider.token({}, own, { jwk: own.jwk, jku: `${provider.url}/own` })), 401)
  t.notOk(provider.requests.includes('/own'))
})

t.test('aud must name an accepted audience, whole', async (t) => {
  const { provider, outcome } = await startVerifier(t, key, { audience: [audience, 'second'] })
  for (const aud of [audience, 'second', ['other', audience]]) t.equal(await outcome(provider.token({ aud })), 'ok')
  for (const aud of [undefined, null, [], `${audience}/x`, 'SECOND', [[audience]]]) {
    t.equal(await outcome(provider.token({ aud })), 401)
  }

  const unchecked = await startVerifier(t, key, { audience: false })
  t.equal(await unchecked.outcome(unchecked.provider.token({ aud: undefined })), 'ok')
})

t.test('exp is required, and times must be times', async (t) => {
  const { provider, verify } = await startVerifier(t, key)
  await t.rejects(verify(provider.token({ exp: undefined })), invalid(/no exp/))
  for (const claim of ['exp', 'nbf', 'iat']) {
    for (const value of [String(now() + 60), null, 1e308]) {
      await t.rejects(verify(provider.token({ [claim]: value })), invalid(`${claim} claim is not a time`))
    }
  }
  await t.rejects(verify(provider.token({ exp: now() })), { code: 'FST_WS_AUTH_TOKEN_EXPIRED' })
  await t.rejects(verify(provider.token({ nbf: now() + 60 })), { code: 'FST_WS_AUTH_TOKEN_EARLY' })
})

t.test('clockTolerance stretches both ends, and the moment of expiry', async (t) => {
  const { provider, verify } = await startVerifier(t, key, { clockTolerance: 60_000 })
  const exp = now() - 5
  t.equal(await verify(provider.token({ exp, nbf: now() + 30 })), exp * 1000 + 60_000)
  await t.rejects(verify(provider.token({ exp: now() - 61 })), { code: 'FST_WS_AUTH_TOKEN_EXPIRED' })
  await t.rejects(verify(provider.token({ nbf: now() + 120 })), { code: 'FST_WS_AUTH_TOKEN_EARLY' })
})

t.test('tokenType is compared as a media type', async (t) => {
  const { provider, outcome } = await startVerifier(t, key, { tokenType: 'at+jwt' })
  for (const typ of ['at+jwt', 'application/AT+JWT']) t.equal(await outcome(provider.token({}, key, { typ })), 'ok')
  for (const typ of ['JWT', undefined, ['at+jwt']]) t.equal(await outcome(provider.token({}, key, { typ })), 401)
})

t.test('match wants the very value, or exactly true from a function', async (t) => {
  const match = { azp: ['web', 'cli'], verified: true, level: (level) => level.trim() === 'high' || level }
  const { provider, verify, outcome } = await startVerifier(t, key, { match })
  const good = { azp: 'cli', verified: true, level: 'high' }
  t.equal(await outcome(provider.token(good)), 'ok')
  for (const change of [
    { azp: undefined }, { azp: ['web'] }, { azp: 'Web' }, { verified: 'true' }, { level: 'low' }, { level: undefined }
  ]) {
    await t.rejects(
      verify(provider.token({ ...good, ...change })),
      invalid(`its ${Object.keys(change)} claim is not accepted`)
    )
  }
})

t.test('a match function sees no payload whose signature fails', async (t) => {
  const seen = []
  const { provider, outcome } = await startVerifier(t, key, { match: { sub: (sub) => seen.push(sub) > 0 } })
  await outcome(provider.token({ sub: 'bob' }, createKey('ec')))
  await outcome(provider.token())
  t.strictSame(seen, ['alice'])
})

t.test('a token bound to a key is no bearer token, unless match takes cnf on', async (t) => {
  const bound = { cnf: { jkt: 'thumbprint' } }
  const strict = await startVerifier(t, key)
  await t.rejects(strict.verify(strict.provider.token(bound)), invalid(/cnf/))
  const lenient = await startVerifier(t, key, { match: { cnf: () => true } })
  t.equal(await lenient.outcome(lenient.provider.token(bound)), 'ok')
})

t.test('whatever a header or payload holds, a refusal is a 401 that quotes none of it', async (t) => {
  const { provider, issuers, logs } = await startVerifier(t, key, { match: { sub: (sub) => { throw new Error(sub) } } })
  const mark = 'private-text'
  const value = fc.oneof(fc.constant(mark), fc.jsonValue({ maxDepth: 1 }))
  const some = (...names) => fc.dictionary(fc.constantFrom(...names), value, { maxKeys: 2 })
  const parts = [some('alg', 'kid', 'typ', 'crit'), some('aud', 'exp', 'nbf', 'cnf')]
  await fc.assert(fc.asyncProperty(...parts, async (header, claims) => {
    const signed = await provider.token({ sub: mark, ...claims })
    const token = signed.replace(/^[^.]+/, encode({ alg: 'ES256', kid: 'ec', ...header }))
    const error = await issuers.byName.get(provider.url).verify(token, decodeJwt(token)).catch((error) => error)
    const told = inspect(error, { depth: null })
    return error.statusCode === 401 && !told.includes(mark) && !told.includes(token.split('.')[1])
  }), { seed: 1, numRuns: 300 })
  t.strictSame(logs, [])
})

t.test('nbf may be 5 s ahead', async (t) => {
  const { provider, outcome } = await startVerifier(t, rsa)
  const now = Math.floor(Date.now() / 1000)
  t.strictSame([
    await outcome(provider.token({ nbf: now + 5 })),
    await outcome(provider.token({ nbf: now + 60 })),
    await outcome(provider.token({ exp: now }))
  ], ['ok', 401, 401])
})

t.test('a key is used if its key_ops include verify', async (t) => {
  for (const [operations, expected] of [
    [['verify'], 'ok'],
    [['sign', 'verify'], 'ok'],
    [['verify', 'wrapKey', 'custom'], 'ok'],
    [['encrypt'], 503],
    ['verify', 503]
  ]) {
    const { provider, outcome } = await startVerifier(t, {
      ...rsa,
      jwk: { ...rsa.jwk, use: 'sig', key_ops: operations }
    })
    t.equal(await outcome(provider.token()), expected)
  }
})
