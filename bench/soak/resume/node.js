import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import { redisBroker } from 'fastify-ws-auth/redis'
import { Redis } from 'ioredis'
import { secret } from '../../../test/helpers/app.js'
import { serve } from '../../harness/serve.js'
import { listen } from '../../servers/common.js'

/**
 * Redis can lose messages when it is killed.
 * Every client of the node then fails to resume, and the report should say why.
 */
function write (line) {
  const { msg, connections } = JSON.parse(line)
  if (connections > 0) console.error(`A node is ${msg}`)
}

const app = Fastify({ logger: { level: 'error', stream: { write } } })

serve({
  async start (redisUrl) {
    const broker = redisBroker(new Redis(redisUrl, { lazyConnect: true }))
    await app.register(wsAuth, { jwt: { secret }, broker, resume: true })
    addChannel(app, 'news', { policy: 'authenticated' })
    app.get('/', { websocket: true }, (_socket, { identity, wsConnection }) =>
      wsConnection.join(identity.claims.room, { policy: 'authenticated' })
    )
    return (await listen(app)).port
  },

  /** Resolves once every node has delivered the round: a command runs behind its sender's earlier sends. */
  async sendRound (sender, round, rooms) {
    for (let room = 0; room < rooms; room++) app.wsAuth.to({ room }).send(`${room} ${sender} ${round}`)
    app.wsAuth.to({ role: 'admin' }).send(`admins ${sender} ${round}`)
    app.wsAuth.channel('news').send(`news ${sender} ${round}`)
    await app.wsAuth.to({}).count()
  },

  async drain (over) {
    await app.wsAuth.drain({ over })
    await app.close()
  },

  stats: () => app.wsAuth.stats()
})
