// A server for checks.js, to run on any runtime. It prints its log and then its port, and closes when its input ends.
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { addHub } from 'fastify-ws-auth/hub'
import { echo, secret } from '../helpers/app.js'

const app = Fastify({ logger: { level: 'warn', stream: { write: (line) => process.stdout.write(line) } } })
await app.register(wsAuth, {
  jwt: { secret },
  websocket: { options: { perMessageDeflate: true } },
  ...JSON.parse(process.argv[2])
})

const limited = (limits) => ({ websocket: true, config: { wsAuth: { limits } } })
const me = (request) => app.wsAuth.to({ connection: request.wsConnection.id })

app.get('/echo', { websocket: true }, echo)
app.get('/admin', { websocket: true, policy: { roles: ['admin'] } }, echo)
app.get('/small', limited({ maxPayload: 2000, maxMessagesPerSecond: 20 }), echo)
app.get('/large', limited({ maxPayload: 3_000_000 }), echo)
app.get('/deaf', { websocket: true }, (socket) => socket.on('message', () => { throw new Error('boom') }))

app.get('/mixed', { websocket: true }, (socket, request) => {
  const bytes = Buffer.from([1])
  socket.send(bytes)
  bytes.fill(2)
  socket.send('he', { fin: false })
  me(request).send('x'.repeat(5000))
  socket.send('llo')
  socket.send(new Blob(['blob']))
  request.wsConnection.send({ last: true })
  socket.close(4000, 'done')
})

app.get('/flood', limited({ maxBufferedBytes: 100_000 }), async (socket, request) => {
  for (let sent = 0; sent < 2000 && socket.readyState === socket.OPEN; sent++) {
    me(request).send(Buffer.alloc(50_000))
    await new Promise(setImmediate)
  }
  app.wsAuth.to({ user: 'witness' }).send('flooded')
})

app.get('/last-words', { websocket: true }, (socket) => socket.on('message', (how) => {
  socket.send('bye')
  if (String(how) === 'exit') process.exit()
  else socket.terminate()
}))

app.get('/slow-close', { websocket: true }, (socket) => {
  for (let n = 0; n < 30; n++) socket.send(Buffer.alloc(20_000, n))
  socket.close(1000)
})

/** Tells the witness what the handler has heard, once the socket has closed. */
app.get('/heard', { websocket: true }, (socket) => {
  const heard = []
  socket.on('message', (data) => {
    heard.push(String(data))
    socket.close()
  })
  socket.on('close', () => app.wsAuth.to({ user: 'witness' }).send(heard))
})

const protocol = { tokenFrom: String, closeCode: (code) => code === 4401 ? 4001 : code }
const late = {
  websocket: true,
  config: { wsAuth: { protocol, limits: { handshakeTimeout: 2000, maxWaitingSockets: 2 } } }
}
app.get('/late', {
  ...late,
  preHandler: (request, reply, done) =>
    setTimeout(done, 20, request.identity.user === 'banned' ? new Error('banned') : undefined)
}, echo)

app.get('/revoke', { websocket: true }, (socket) =>
  socket.on('message', (user) => app.wsAuth.revoke({ user: String(user) }))
)
app.get('/tell', { websocket: true }, (socket) =>
  socket.on('message', (data) => app.wsAuth.to({ role: 'listener' }).send(data))
)
addHub(app, '/hub', { methods: { whoAmI: (call) => call.identity.user } })

await app.listen({ port: 0, host: '127.0.0.1' })
console.log(JSON.stringify({ port: app.server.address().port }))
process.stdin.on('end', () => app.close()).resume()
