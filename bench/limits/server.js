import { setImmediate as nextTurn } from 'node:timers/promises'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { addHub } from 'fastify-ws-auth/hub'
import { echo, secret } from '../../test/helpers/app.js'
import { serve } from '../harness/serve.js'
import { listen } from '../servers/common.js'

const app = Fastify()
const never = () => new Promise(() => {})
const withLimits = (limits) => ({ websocket: true, config: { wsAuth: { limits } } })

// Sampled, because the kernel's own peak starts at that of the parent process.
let peak = 0
const samplePeak = () => (peak = Math.max(peak, process.memoryUsage.rss()))
setInterval(samplePeak, 2).unref()

/** Gives how many of `count` attempts succeeded before the first refusal, and that refusal. */
async function untilRefused (count, attempt) {
  let refusal
  let done = 0
  for (let nth = 0; nth < count; nth++) await attempt(nth).then(() => done++, (error) => { refusal ??= error.message })
  return `${done} admitted${refusal ? `, then ${refusal}` : ''}`
}

serve({
  async start () {
    await app.register(wsAuth, { jwt: { secret }, websocket: { options: { perMessageDeflate: true } } })
    app.get('/', { websocket: true }, echo)
    app.get('/deaf', { websocket: true }, () => {})
    app.get('/rooms', { websocket: true }, (socket, { wsConnection }) => socket.on('message', (data) => {
      wsConnection.join(String(data).split(' ')[0]).then(() => socket.send('joined'))
    }))
    app.get('/small', withLimits({ maxConnections: 500 }), echo)
    app.get('/stuck', { ...withLimits({ handshakeTimeout: 500 }), policy: never }, echo)
    app.post('/tickets/:count', { policy: 'authenticated' }, (request) =>
      untilRefused(Number(request.params.count), () => app.wsAuth.createTicket(request))
    )
    addHub(app, '/hub', { methods: { echo: (call, value) => value, never, async * stream () { await never() } } })
    return (await listen(app)).port
  },

  join (user, count) {
    const [connection] = app.wsAuth.to({ user }).local()
    return untilRefused(count, (room) => connection.join(room))
  },

  /**
   * Sends in small turns, amid other allocations, so that each message would pin a slab of Node's pool.
   * Gives the most that waited.
   */
  async feed (user, size, perTurn) {
    const [connection] = app.wsAuth.to({ user }).local()
    const message = 'x'.repeat(size)
    let most = 0
    for (let sent =
      0; sent < 100e6 && connection.socket.readyState === connection.socket.OPEN; sent += size * perTurn) {
      most = Math.max(most, connection.socket.bufferedAmount)
      for (let nth = 0; nth < perTurn; nth++) connection.send(message)
      for (let nth = 0; nth < 3; nth++) Buffer.allocUnsafe(3000)
      await nextTurn()
    }
    return most
  },

  peakMemory: samplePeak
})
