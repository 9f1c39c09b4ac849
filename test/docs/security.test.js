import t from 'tap'
import { secret } from '../helpers/app.js'
import { upgrade } from '../helpers/peer.js'
import { sampleRunner } from './run-sample.js'

const runSample = sampleRunner('security.md')

t.test('the program with safe settings admits a good token, and refuses what the page warns of', async (t) => {
  const { app } = await runSample('A program with safe settings', 0, { process: { env: { JWT_SECRET: secret } } })
  t.teardown(() => app.close())
  app.get('/ws', { websocket: true }, () => {})
  const url = `${await app.listen({ port: 0, host: '127.0.0.1' })}/ws`

  const sign = (claims) => app.jwt.sign(claims, { expiresIn: '10m' })
  const statusOf = async (token, origin = 'https://app.example.com') => (await upgrade(url, { token, origin })).status
  const alice = { sub: 'alice', org_id: 'acme' }

  t.equal(await statusOf(sign(alice)), 101)
  t.equal(await statusOf(sign(alice), 'https://other.example.com'), 403, 'another site')
  t.equal(await statusOf(app.jwt.sign(alice)), 401, 'a token with no end')
  t.equal(await statusOf(sign({ org_id: 'acme' })), 401, 'no user')
  t.equal(await statusOf(sign({ sub: 'alice' })), 401, 'no tenant')
  t.equal((await upgrade(`${url}?access_token=${sign(alice)}`)).status, 401, 'a token in the URL')
})
