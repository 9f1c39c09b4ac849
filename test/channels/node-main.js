// A node with a presence channel, in a process that a test can kill.
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import { echo, secret } from '../helpers/app.js'
import { brokerAt } from '../helpers/broker-at.js'

const app = Fastify()
await app.register(wsAuth, {
  jwt: { secret },
  broker: await brokerAt(process.argv[2], { prefix: 'app', recoveryWindow: 0 })
})
addChannel(app, 'room', { policy: 'authenticated', presence: () => null })
app.get('/ws', { websocket: true }, echo)
await app.listen({ host: '127.0.0.1', port: 0 })
process.on('disconnect', () => process.exit(1))
process.send(app.server.address().port)
