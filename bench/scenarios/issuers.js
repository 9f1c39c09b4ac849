import { once } from 'node:events'
import { createServer } from 'node:http'
import { ours } from '../harness/contenders.js'
import { compareHandshakes } from '../harness/measure.js'
import { keySet } from '../harness/tokens.js'
import { atMost } from '../report/rows.js'

export default async function issuers (stage) {
  const provider = createServer((request, response) =>
    response.setHeader('content-type', 'application/json').end(JSON.stringify(keySet))
  )
  await once(provider.listen(0, '127.0.0.1'), 'listening')
  stage.teardown(() => provider.close())

  const jwksUri = `http://127.0.0.1:${provider.address().port}/jwks`
  const sides = await stage.sides([{ ...ours, name: 'key set', options: { jwksUri } }, { ...ours, name: 'static key' }])
  const samples = await compareHandshakes(stage, 'issuers', sides)
  return [{ work: 'handshake through `issuers`', unit: 'µs', samples, targets: { 'static key': atMost(1.3) } }]
}
