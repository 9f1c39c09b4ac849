import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { createServer } from 'node:https'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import t from 'tap'
import { createCertificate, openssl } from '../helpers/certificate.js'
import { createKey, verifyInChild } from '../helpers/oidc-keys.js'

t.test('keys come over https only from a server whose certificate is trusted', { skip: openssl.skip }, async (t) => {
  const folder = await mkdtemp(join(tmpdir(), 'ws-auth-tls-'))
  t.teardown(() => rm(folder, { recursive: true }))
  const pem = join(folder, 'cert.pem')

  const key = createKey('key')
  // One document serves as both the discovery document and the key set.
  const server = createServer(createCertificate(folder), (request, response) => {
    response.end(JSON.stringify({ issuer, jwks_uri: `${issuer}/jwks`, keys: [key.jwk] }))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => { server.close() })
  const issuer = `https://127.0.0.1:${server.address().port}`

  const token = await key.sign({ iss: issuer, exp: 4e9 })
  t.equal((await verifyInChild(token, { NODE_EXTRA_CA_CERTS: pem })).stdout, '4000000000000')
  t.matchStrict(await verifyInChild(token), {
    stdout: 'FST_WS_AUTH_KEYS_UNAVAILABLE', stderr: /self.signed certificate/
  })
})
