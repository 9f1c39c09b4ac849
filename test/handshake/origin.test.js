import t from 'tap'
import { sign, startApp } from '../helpers/app.js'
import { never, sendIdentity, startProbedApp } from '../helpers/handshake.js'

const token = sign({ sub: 'alice' })
const cookie = `session=${token}`
const tokenFrom = { cookie: 'session' }
const foreign = 'https://other.example'
const FORBIDDEN = '403 ORIGIN_FORBIDDEN'

t.test('without a list, a cookie counts from the server\'s own origin alone', async (t) => {
  const { who } = await startProbedApp(t, { tokenFrom })
  for (const [host, origin, outcome] of [
    ['app.example', undefined, 'alice'],
    ['app.example', 'http://app.example', 'alice'],
    ['App.Example:443', 'https://app.example', 'alice'],
    ['app.example:3000', 'http://app.example:3000', 'alice'],
    ['[::1]:3000', 'http://[::1]:3000', 'alice'],
    ['app.example:3000', 'http://app.example:3001', FORBIDDEN],
    ['app.example', 'https://app.example.other.example', FORBIDDEN],
    ['app.example', 'https://sub.app.example', FORBIDDEN],
    ['app.example', 'null', FORBIDDEN]
  ]) t.equal(await who({ origin, headers: { host, cookie } }), outcome, `${origin} to ${host}`)
})

t.test('forwarded headers give the own origin only with trustProxy', async (t) => {
  const headers = { cookie, 'x-forwarded-host': 'app.example', 'x-forwarded-proto': 'https' }
  const trusting = await startProbedApp(t, { tokenFrom }, undefined, { trustProxy: true })
  t.equal(await trusting.who({ origin: 'https://app.example', headers }), 'alice')
  t.equal(await trusting.who({ origin: 'http://app.example', headers }), FORBIDDEN, 'an http page of an https server')
  t.equal(await (await startProbedApp(t, { tokenFrom })).who({ origin: 'https://app.example', headers }), FORBIDDEN)
})

t.test('another site may present a token of its own, and learns nothing about a cookie', async (t) => {
  const { who } = await startProbedApp(t, { tokenFrom })
  t.equal(await who({ origin: foreign, headers: { cookie } }, `/me?access_token=${sign({ sub: 'bob' })}`), 'bob')
  t.equal(await who({ origin: foreign }), '401 TOKEN_MISSING')
  t.equal(await who({ origin: foreign }, '/guest'), 'anonymous')
  t.equal(await who({ origin: foreign, headers: { cookie } }, '/guest'), FORBIDDEN)
  t.equal(await who({ origin: foreign, headers: { cookie: 'session=stale' } }, '/guest'), FORBIDDEN)
})

t.test('another site cannot borrow a scheme\'s credential or its visitor\'s address', async (t) => {
  const schemes = { session: ({ headers }) => headers.cookie && { sub: 'carol' } }
  const { who, origin } = await startProbedApp(t, { schemes }, (app) => {
    app.get('/ip', { websocket: true, policy: { allowAnonymous: true, ip: ['127.0.0.1'] } }, sendIdentity)
    app.get('/check', { websocket: true, policy: { allowAnonymous: true, check: () => true } }, sendIdentity)
  })
  t.equal(await who({ origin, headers: { cookie } }), 'carol')
  t.equal(await who({ origin: foreign, headers: { cookie } }), FORBIDDEN)
  t.equal(await who({ origin: foreign, token, headers: { cookie } }), 'alice')
  for (const path of ['/ip', '/check']) {
    t.equal(await who({ origin }, path), 'anonymous')
    t.equal(await who({ origin: foreign }, path), FORBIDDEN)
    t.equal(await who({ origin: foreign, token }, path), 'alice')
  }
})

t.test('with a list, listed origins may use cookies and all others are refused', async (t) => {
  const { who, origin } = await startProbedApp(t, {
    tokenFrom, origins: ['https://app.example', /^https:\/\/\w+\.preview\.example$/g]
  })
  for (const listed of ['https://app.example', 'https://a.preview.example', 'https://a.preview.example', undefined]) {
    t.equal(await who({ origin: listed, headers: { cookie } }), 'alice', String(listed))
  }
  for (const unlisted of [foreign, origin, 'http://app.example', 'null']) {
    t.equal(await who({ origin: unlisted, token }), FORBIDDEN, unlisted)
  }
})

t.test('an origin function admits only by giving true', async (t) => {
  const answers = {
    yes: async () => true,
    truthy: () => 'yes',
    throws: () => { throw new Error('down') },
    hangs: never
  }
  const { who } = await startProbedApp(t, {
    origins: (origin) => answers[new URL(origin).host](),
    limits: { handshakeTimeout: 200 }
  })
  const outcomes = await Promise.all(Object.keys(answers).map((host) => who({ origin: `https://${host}`, token })))
  t.strictSame(outcomes, ['alice', FORBIDDEN, FORBIDDEN, '503 TIMEOUT'])
})

t.test('the rule holds on HTTP routes with a policy', async (t) => {
  const { app } = await startProbedApp(t, { tokenFrom }, (app) =>
    app.post('/pay', { policy: 'authenticated' }, async () => 'paid')
  )
  const statusFrom = async (origin) =>
    (await app.inject({ method: 'POST', url: '/pay', headers: { origin, cookie } })).statusCode
  t.equal(await statusFrom('http://localhost'), 200)
  t.equal(await statusFrom(foreign), 403)
})

t.test('refusals hold where the app has replaced the global Promise', async (t) => {
  const { upgrade } = await startApp(t, { origins: ['https://good.example'], tokenFrom: { cookie: 'session' } })
  const Native = Promise
  globalThis.Promise = class extends Native {}
  t.teardown(() => { globalThis.Promise = Native })
  const headers = { cookie: `session=${sign({ sub: 'alice' })}` }
  t.equal((await upgrade('/ws', { headers, origin: 'https://other.example' })).status, 403)
  t.equal((await upgrade('/ws', { headers, origin: 'https://good.example' })).status, 101)
  t.equal((await upgrade('/ws?ws_ticket=unknown')).status, 401)
})

t.test('an http page is foreign, whatever a trusted proxy calls its TLS', async (t) => {
  const { who } = await startProbedApp(t, { tokenFrom }, undefined, { trustProxy: true })
  const from = (origin, proto) => who({ origin, headers: { cookie, host: 'app.example', 'x-forwarded-proto': proto } })
  for (const proto of ['wss', 'WSS', 'HTTPS', 'http, wss', 'on']) {
    t.strictSame(
      [await from('http://app.example', proto), await from('https://app.example', proto)],
      [FORBIDDEN, 'alice'],
      proto
    )
  }
  for (const proto of ['ws', 'HTTP']) t.equal(await from('http://app.example', proto), 'alice')
})

t.test('the log gives the origin that was refused', async (t) => {
  for (const origins of [undefined, ['https://app.example']]) {
    const { app, who } = await startProbedApp(t, { tokenFrom, origins })
    t.equal(await who({ origin: foreign, headers: { cookie } }), FORBIDDEN)
    t.equal(JSON.parse(app.logs.find((line) => line.includes('refused:'))).origin, foreign)
  }
})
