// A throwaway OpenID provider on loopback for examples/openid.js.
// Its key and its client's secret are new at each start.
import { generateKeyPair, randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { promisify } from 'node:util'
import Provider from 'oidc-provider'

const server = createServer().listen(Number(process.env.PORT ?? 4000), '127.0.0.1')
await once(server, 'listening')
const issuer = `http://127.0.0.1:${server.address().port}`
const secret = randomUUID()
const { privateKey } = await promisify(generateKeyPair)('rsa', { modulusLength: 2048 })

const provider = new Provider(issuer, {
  jwks: { keys: [privateKey.export({ format: 'jwk' })] },
  clients: [{ client_id: 'demo', client_secret: secret, grant_types: ['client_credentials'], response_types: [] }],
  ttl: { ClientCredentials: 600 },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    resourceIndicators: {
      defaultResource: () => 'https://api.example.com',
      getResourceServerInfo: () => ({ scope: 'feed:read feed:write', accessTokenFormat: 'jwt' })
    }
  }
})
server.on('request', provider.callback())

console.log(`curl -u demo:${secret} ${issuer}/token -d grant_type=client_credentials -d 'scope=feed:read feed:write'`)
