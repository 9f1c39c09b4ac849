import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { Sequence } from '../harness/sequence.js'
import { AUDIENCE, ISSUER } from '../harness/workload.js'
import { brokerAt, contend, jwtOptions, listen } from './common.js'

contend(async ({
  publicKey, onMessage, jwksUri, introspection, store, limits, resume, coalesce, perMessageDeflate = false, tls,
  fallback
}) => {
  const app = Fastify({ https: tls })
  await app.register(wsAuth, {
    ...jwksUri
      ? { issuers: [{ issuer: ISSUER, audience: AUDIENCE, jwksUri, introspection }] }
      : { jwt: jwtOptions(publicKey) },
    ...store && { broker: await brokerAt(store) },
    claims: { tenant: 'org_id' },
    websocket: { options: { perMessageDeflate } },
    limits,
    ...resume && { resume }
  })
  if (fallback) (await import('fastify-ws-auth/fallback')).addFallback(app)

  const sequence = onMessage === 'check' ? new Sequence() : undefined
  app.get('/', { websocket: true, config: { wsAuth: coalesce ? { coalesce } : {} } }, (socket, request) => {
    if (onMessage === 'echo') socket.on('message', (data, binary) => socket.send(data, { binary }))
    if (onMessage === 'check') socket.on('message', (data) => sequence.take(data.toString()))
    if (onMessage === 'relay') {
      const room = request.user.org_id
      request.wsConnection.join(room)
      socket.on('message', (data) => app.wsAuth.to({ room }).send(data.toString()))
    }
  })

  return {
    ...await listen(app),
    send: (text, target) => (target ? app.wsAuth.to(target) : app.wsAuth.all()).send(text),
    revoke: (user) => app.wsAuth.revoke({ user }),
    received: (count) => sequence.reached(count)
  }
})
