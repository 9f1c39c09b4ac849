import { readdirSync } from 'node:fs'
import { json } from 'node:stream/consumers'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { getHeapSnapshot } from 'node:v8'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { redisBroker } from 'fastify-ws-auth/redis'
import { secret } from '../../test/helpers/app.js'
import { serve } from '../harness/serve.js'
import { listen, redisClient } from '../servers/common.js'

const app = Fastify()
const FLOOD = Buffer.alloc(64 * 1024)

serve({
  async start (redisUrl) {
    const broker = redisBroker(await redisClient(redisUrl), { recoveryWindow: 0 })
    await app.register(wsAuth, { jwt: { secret }, claims: { tenant: 'tenant' }, broker })
    app.get('/', { websocket: true }, (socket, request) => {
      request.wsConnection.join(`room of ${request.identity.user}`, { policy: 'authenticated' })
      socket.on('message', () => {})
    })
    return (await listen(app)).port
  },

  /** Resolves once both nodes have delivered the round: a command runs behind its sender's earlier sends. */
  async sendRound (node, round, tenants) {
    for (let tenant = 0; tenant < tenants; tenant++) {
      app.wsAuth.to({ tenant }).send(`${node} ${tenant} ${round} ${Date.now()}`)
    }
    await app.wsAuth.to({}).count()
  },

  /** Sends to a user who has stopped reading. Gives whether they were dropped within 64 MiB. */
  async flood (user) {
    const [connection] = app.wsAuth.to({ user }).local()
    for (let sent = 0; sent < 1024 && connection.socket.readyState === connection.socket.OPEN; sent++) {
      connection.send(FLOOD)
      if (sent % 16 === 0) await nextTurn()
    }
    return connection.socket.readyState !== connection.socket.OPEN
  },

  revoke: (target, until) => app.wsAuth.revoke(target, { until: new Date(until) }),
  stats: () => ({ ...app.wsAuth.stats(), sockets: app.websocketServer.clients.size }),
  /** The heap without code: what V8 compiles after the warm-up stays, and is no leak. */
  async dataBytes () {
    const { nodes, snapshot: { meta } } = await json(getHeapSnapshot())
    const [type, size] = ['type', 'self_size'].map((field) => meta.node_fields.indexOf(field))
    let bytes = 0
    for (let at = 0; at < nodes.length; at += meta.node_fields.length) {
      if (!['code', 'native'].includes(meta.node_types[type][nodes[at + type]])) bytes += nodes[at + size]
    }
    return bytes
  },

  descriptors: () => readdirSync('/dev/fd').length
})
