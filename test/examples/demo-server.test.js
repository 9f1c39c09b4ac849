import t from 'tap'
import { open, upgrade } from '../helpers/peer.js'
import { call, spawnExample, startExample } from './run-example.js'

const { http, ws } = await startExample(t, 'demo/server.js')
const post = (path, token, body, headers) => call(`${http}/api/${path}`, { method: 'POST', token, body, headers })
const status = async (...request) => (await post(...request)).status

async function signIn (user) {
  const { token: session } = await (await post('sign-in', undefined, { user })).json()
  const { token } = await (await post('token', session, { lifetime: 600_000 })).json()
  return { session, token }
}

async function join (user) {
  const peer = await open(`${ws}/ws/feed`, { token: (await signIn(user)).token })
  await peer.next()
  return peer
}

t.test('a port that is taken, or is no port, gets a message that says what to do', async (t) => {
  const { port } = new URL(http)
  t.hasStrict(await spawnExample(t, 'demo/server.js', { env: { PORT: port } }).ended, {
    code: 1, stderr: `Port ${port} is taken. Set PORT to another one, or to 0 for any that is free.\n`
  })
  t.matchStrict(await spawnExample(t, 'demo/server.js', { env: { PORT: 'web' } }).ended, {
    code: 1, stderr: /^PORT must be a number/
  })
})

t.test('the page may load nothing from elsewhere', async (t) => {
  t.matchStrict((await call(http)).headers.get('content-security-policy'), "default-src 'self';connect-src 'self';")
})

t.test('an unknown user cannot sign in', async (t) => {
  t.equal(await status('sign-in', undefined, { user: '__proto__' }), 401)
})

t.test('another site can neither read a session nor use the cookie', async (t) => {
  const origin = 'https://example.com'
  t.notOk((await post('sign-in', undefined, { user: 'alice' }, { origin })).headers.has('access-control-allow-origin'))
  const cookie = (await post('cookie', (await signIn('alice')).token)).headers.get('set-cookie')
  t.match(cookie, /Path=\/ws;.*HttpOnly; SameSite=Strict/)
  const from = async (origin) =>
    (await upgrade(`${ws}/ws/feed`, { origin, headers: { cookie: cookie.split(';')[0] } })).status
  t.strictSame([await from(http), await from(origin)], [101, 403])
})

t.test('a session opens no socket, and an access token buys no other', async (t) => {
  const { session, token } = await signIn('alice')
  t.equal((await upgrade(`${ws}/ws/feed`, { token: session })).status, 403)
  t.equal((await upgrade(`${ws}/ws/admin`, { token: session })).status, 403)
  t.equal(await status('token', token, { lifetime: 10_000 }), 403)
  t.equal(await status('token', session, { lifetime: 86_400_000 }), 400)
})

t.test('only the operator sends across tenants, changes roles and revokes', async (t) => {
  const { token } = await signIn('alice')
  const requests = {
    send: { to: 'everyone', text: 'hi' },
    role: { user: 'dave', role: 'admin' },
    revoke: { user: 'dave' }
  }
  for (const [path, body] of Object.entries(requests)) {
    t.strictSame([await status(path, undefined, body), await status(path, token, body)], [401, 403], path)
  }
})

t.test('an empty or misspelt target is refused, never widened', async (t) => {
  const { token } = await signIn('operator')
  for (const to of [{}, { role: 'admin', tennant: 'acme' }, { role: 'admin', tenant: null }, null]) {
    t.equal(await status('send', token, { to, text: 'hi' }), 400, JSON.stringify(to))
  }
  t.equal(await status('role', token, { user: 'bob', role: 'operator' }), 400)
})

t.test('a message cannot choose its sender or leave its tenant, and a bad one harms nothing', async (t) => {
  const [bob, dave] = await Promise.all([join('bob'), join('dave')])
  for (const bad of [
    '{',
    'null',
    JSON.stringify({ type: 'say', text: {} }),
    JSON.stringify({ type: 'say', text: 'x'.repeat(501) })
  ]) {
    bob.send(bad)
    t.hasStrict(JSON.parse(await bob.next()), { type: 'error' })
  }
  bob.send(JSON.stringify({ type: 'say', text: 'hi', from: 'alice', tenant: 'globex' }))
  t.strictSame(JSON.parse(await bob.next()), { type: 'message', from: 'bob', text: 'hi' })
  t.strictSame(await dave.drain(), [])
})
