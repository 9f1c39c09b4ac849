/* global Bun */
import { importSPKI, jwtVerify } from 'jose'
import { AUDIENCE, ISSUER } from '../harness/workload.js'
import { contend, HOST } from './common.js'

contend(async ({ publicKey, onMessage, perMessageDeflate = false, tls }) => {
  const key = await importSPKI(publicKey, 'RS256')
  const server = Bun.serve({
    hostname: HOST,
    port: 0,
    tls,
    async fetch (request) {
      const token = request.headers.get('authorization').slice('Bearer '.length)
      const { payload } = await jwtVerify(token, key, { issuer: ISSUER, audience: AUDIENCE })
      if (!server.upgrade(request, { data: payload })) return new Response(null, { status: 426 })
    },
    websocket: {
      perMessageDeflate,
      open: (socket) => socket.subscribe(onMessage === 'relay' ? socket.data.org_id : 'all'),
      message: (socket, text) => onMessage === 'relay' ? server.publish(socket.data.org_id, text) : socket.send(text)
    }
  })
  return {
    port: server.port,
    connections: () => server.pendingWebSockets,
    send: (text) => server.publish('all', text, perMessageDeflate)
  }
})
