import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { decodeJwt } from 'jose'
import { ours } from '../harness/contenders.js'
import { compareHandshakes } from '../harness/measure.js'
import { keySet, logins } from '../harness/tokens.js'
import { atMost } from '../report/rows.js'

export default async function introspection (stage) {
  const signed = await logins(stage.size.some)
  const opaque = signed.map(({ index }) => ({ index, token: randomBytes(32).toString('base64url') }))
  const answers = new Map(opaque.map(({ token }, nth) => [token, { active: true, ...decodeJwt(signed[nth].token) }]))
  let calls = 0
  const provider = createServer(async (request, response) => {
    if (request.method === 'GET') return response.end(JSON.stringify(keySet))
    calls++
    response.end(JSON.stringify(answers.get(new URLSearchParams(await text(request)).get('token'))))
  })
  await once(provider.listen(0, '127.0.0.1'), 'listening')
  stage.teardown(() => provider.close())

  const url = `http://127.0.0.1:${provider.address().port}/`
  const options = {
    jwksUri: url,
    introspection: { clientId: 'bench', clientSecret: 'bench', url, cacheMaxAge: 3_600_000 }
  }
  const sides = await stage.sides([{ ...ours, name: 'cached answer', options }, { ...ours, name: 'JWT', options }])
  const samples = await compareHandshakes(stage, 'introspection', sides, ({ name }) => name === 'JWT' ? signed : opaque)
  if (calls !== opaque.length) throw new Error(`${calls} calls to the provider for ${opaque.length} tokens`)
  return [{ work: 'handshake with an opaque token', unit: 'µs', samples, targets: { JWT: atMost(1) } }]
}
