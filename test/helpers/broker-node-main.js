// The process behind startNode. It ends by itself once the app has closed, unless something was left running.
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { echo, secret } from './app.js'
import { brokerAt } from './broker-at.js'

const { url, options } = JSON.parse(process.argv[2])
const app = Fastify({ forceCloseConnections: true })
await app.register(wsAuth, { jwt: { secret }, broker: await brokerAt(url, options) })
app.get('/ws', { websocket: true }, echo)

let timer
let sent = 0
const actions = {
  /** Sends `<name> 0`, `<name> 1`, … to everyone until `stop`. */
  start (name) {
    timer = setInterval(() => {
      for (let i = 0; i < 5 && sent < 100_000; i++) app.wsAuth.all().send(`${name} ${sent++}`)
    }, 5)
  },
  stop () {
    clearInterval(timer)
    return sent
  },
  sent: () => sent,
  send: (data) => app.wsAuth.all().send(data),
  publish: (data) => app.wsAuth.all().publish(data),
  count: () => app.wsAuth.all().count(),
  list: () => app.wsAuth.all().list(),
  revoke: (target) => app.wsAuth.revoke(target),
  stats: () => app.wsAuth.stats().broker
}
app.post('/:action', async (request) => ({ result: await actions[request.params.action](...request.body) }))

await app.listen({ host: '127.0.0.1', port: 0 })
process.on('SIGTERM', () => app.close())
process.on('disconnect', () => process.exit(1))
process.channel.unref()
process.send(app.server.address().port)
