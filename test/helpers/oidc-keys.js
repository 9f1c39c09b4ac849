import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { promisify } from 'node:util'
import { CompactSign, decodeJwt } from 'jose'
import { Issuers } from '../../dist/lib/issuers/index.js'
import { createKeyPair } from './key-pair.js'

export const audience = 'https://api.example.com'

const KEY_TYPES = {
  ES256: ['ec', { namedCurve: 'P-256' }],
  ES384: ['ec', { namedCurve: 'P-384' }],
  ES512: ['ec', { namedCurve: 'P-521' }],
  EdDSA: ['ed25519'],
  RS256: ['rsa', { modulusLength: 2048 }]
}

/** A key pair. `sign` goes through jose, so that no test checks the plugin's cryptography against itself. */
export function createKey (kid, alg = 'ES256') {
  const { publicKey, privateKey } = createKeyPair(...KEY_TYPES[alg])
  return {
    jwk: { ...publicKey.export({ format: 'jwk' }), kid },
    privateJwk: { ...privateKey.export({ format: 'jwk' }), kid },
    sign (claims, header) {
      const payload = { exp: Math.floor(Date.now() / 1000) + 3600, ...claims }
      return new CompactSign(Buffer.from(JSON.stringify(payload)))
        .setProtectedHeader({ alg, kid, ...header })
        .sign(privateKey, { crit: { extra: true } })
    }
  }
}

/** An HTTP server on loopback that closes with the test and lists the paths it was asked for. */
export async function serve (t, handle, port = 0) {
  const requests = []
  const server = createServer((request, response) => {
    requests.push(request.url)
    handle(request, response)
  }).listen(port, '127.0.0.1')
  await once(server, 'listening')
  const stop = () => new Promise((resolve) => server.close(resolve).closeAllConnections())
  t.teardown(stop)
  return { server, stop, requests, url: `http://127.0.0.1:${server.address().port}` }
}

export const DISCOVERY = '/.well-known/openid-configuration'

/** A provider whose `documents` a test may replace: each is JSON, or a function of the response. */
export async function startKeyServer (t, key) {
  const documents = {}
  const provider = await serve(t, (request, response) => {
    const document = documents[request.url]
    if (typeof document === 'function') document(response)
    else response.writeHead(document === undefined ? 404 : 200).end(JSON.stringify(document))
  })
  const publish = (...keys) => { documents['/jwks'] = { keys: keys.map(({ jwk }) => jwk) } }
  publish(key)
  documents[DISCOVERY] = { issuer: provider.url, jwks_uri: `${provider.url}/jwks` }
  return {
    ...provider,
    documents,
    publish,
    jwksUri: `${provider.url}/jwks`,
    keyFetches: () => provider.requests.filter((path) => path === '/jwks').length,
    token: (claims, signer = key, header = {}) =>
      signer.sign({ iss: provider.url, aud: audience, sub: 'alice', ...claims }, header)
  }
}

/** The issuers module on its own, for a key server. `logs` holds `{ level, url, text }`. */
export async function startVerifier (t, key, options) {
  const provider = await startKeyServer(t, key)
  const logs = []
  const logAt = (level) => ({ url }, ...parts) => logs.push({ level, url, text: parts.join(' ') })
  const entry = { issuer: provider.url, audience, ...(typeof options === 'function' ? options(provider) : options) }
  const issuers = new Issuers([entry], { error: logAt('error'), warn: logAt('warn') })
  t.teardown(() => issuers.close())

  async function verify (pending) {
    const token = await pending
    const payload = decodeJwt(token)
    return (await issuers.byName.get(payload.iss).verify(token, payload)).expiresAt
  }
  /** `'ok'`, or the refusal's status. */
  const outcome = (token) => verify(token).then(() => 'ok', (error) => error.statusCode ?? error)
  return { provider, logs, issuers, verify, outcome }
}

/** Stops the monotonic clock that key ages are read from, and gives a function that moves it. Timers stay real. */
export function holdClock (t) {
  let now = Math.ceil(performance.now())
  performance.now = () => now
  t.teardown(() => { delete performance.now })
  return (milliseconds) => { now += milliseconds }
}

/**
 * Verifies a loopback issuer's token in a process that never calls `close`.
 * It prints the token's end, or the error's code.
 */
export function verifyInChild (token, env = {}) {
  const script = `
    import { Issuers } from ${JSON.stringify(new URL('../../dist/lib/issuers/index.js', import.meta.url))}
    const payload = ${JSON.stringify(decodeJwt(token))}
    const { byName } = new Issuers([{ issuer: payload.iss, audience: false, fetchTimeout: 600000 }], console)
    const verdict = byName.get(payload.iss).verify(${JSON.stringify(token)}, payload)
    process.stdout.write(await verdict.then(({ expiresAt }) => String(expiresAt), (error) => error.code))`
  return promisify(execFile)(process.execPath, ['--input-type=module', '-e', script], { env, timeout: 60_000 })
}
