import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto'

/** The keys go through PEM, because Node 20 can deadlock when it exports a key of `generateKeyPairSync` as a JWK. */
export function createKeyPair (type, options) {
  const { publicKey, privateKey } = generateKeyPairSync(type, {
    ...options,
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' }
  })
  return { publicKey: createPublicKey(publicKey), privateKey: createPrivateKey(privateKey) }
}
