import t from 'tap'
import { secret } from '../helpers/app.js'
import { sampleRunner } from './run-sample.js'

const runSample = sampleRunner('security.md')

t.test('the program with safe settings admits a good token, and refuses what the page warns of', async (t) => {
  const { app } = await runSample('A program with safe settings', 0, { process: { env: { JWT_SECRET: secret } } })
  t.teardown(() => app.close())
  app.get('/ws', { websocket: true }, () => {})
  await app.ready()

  const alice = { sub: 'alice', org_id: 'acme' }
  const token = app.jwt.sign(alice, { expiresIn: '10m' })
  const open = (token, origin = 'https://app.example.com') =>
    app.injectWS('/ws', { headers: { authorization: `Bearer ${token}`, origin } })

  await open(token)
  t.equal(app.wsAuth.stats().connections, 1)

  await t.rejects(open(token, 'https://other.example.com'), /403/, 'another site')
  await t.rejects(open(app.jwt.sign(alice)), /401/, 'a token with no end')
  await t.rejects(open(app.jwt.sign({ org_id: 'acme' }, { expiresIn: '10m' })), /401/, 'no user')
  await t.rejects(open(app.jwt.sign({ sub: 'alice' }, { expiresIn: '10m' })), /401/, 'no tenant')
  await t.rejects(app.injectWS(`/ws?access_token=${token}`), /401/, 'a token in the URL')
})
