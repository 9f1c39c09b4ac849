import { spawn } from 'node:child_process'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { open, upgrade } from '../helpers/peer.js'

/** Runs an example as a user would, on a free port, and gives the first match in what it prints. */
async function run (t, file, env, pattern) {
  const path = fileURLToPath(new URL(`../../examples/${file}`, import.meta.url))
  const child = spawn(process.execPath, [path], { env: { PORT: '0', ...env }, stdio: ['ignore', 'pipe', 'ignore'] })
  t.teardown(() => { child.kill() })
  return new Promise((resolve, reject) => {
    child.on('close', (code) => reject(new Error(`${file} ended with ${code}`)))
    createInterface(child.stdout).on('line', (line) => pattern.test(line) && resolve(pattern.exec(line)))
  })
}

t.test('the OpenID example serves its feed to the tokens of the example provider', async (t) => {
  const [, login, issuer] = await run(t, 'openid-provider.js', {}, /^curl -u (\S+) (\S+)\/token /)
  const [, host] = await run(t, 'openid.js', { OIDC_ISSUER: issuer }, /listening at http:\/\/([\d.:]+)/)

  async function tokenFor (scope) {
    const body = new URLSearchParams({ grant_type: 'client_credentials', scope })
    const response = await fetch(`${issuer}/token`, {
      method: 'POST',
      body,
      headers: { authorization: `Basic ${btoa(login)}` }
    })
    return (await response.json()).access_token
  }
  const [reader, writer] = [await tokenFor('feed:read'), await tokenFor('feed:write')]
  const post = (token, body) =>
    fetch(`http://${host}/feed`, { method: 'POST', body, headers: { authorization: `Bearer ${token}` } })

  const peer = await open(`ws://${host}/feed`, { token: reader })
  t.equal(await peer.next(), 'hello demo')
  t.equal((await post(reader, 'not allowed')).status, 403)
  t.equal((await post(writer, 'news')).status, 202)
  t.strictSame(JSON.parse(await peer.next()), { from: 'demo', item: 'news' })

  t.equal((await upgrade(`ws://${host}/feed`, { token: writer })).status, 403)
  t.equal((await upgrade(`ws://${host}/feed`)).status, 401)
})
