// Boots an app with one guarded route, and prints the CPU of each step: `node boot.js <contender> <public key>`.
// It imports nothing of the harness, which would load some of Node's modules ahead of the contenders.

const [contender, publicKey] = process.argv.slice(2)
const jwt = { secret: { public: publicKey }, verify: { algorithms: ['RS256'] } }

const SET_UPS = {
  async plugin (app) {
    await app.register((await import('fastify-ws-auth')).default, { jwt })
    app.get('/', { websocket: true }, () => {})
  },

  async 'by-hand' (app) {
    await app.register((await import('@fastify/jwt')).default, jwt)
    await app.register((await import('@fastify/websocket')).default)
    app.get('/', { websocket: true, preValidation: (request) => request.jwtVerify() }, () => {})
  }
}

function milliseconds () {
  const { user, system } = process.cpuUsage()
  return (user + system) / 1000
}

const start = milliseconds()
const app = (await import('fastify')).default()
const created = milliseconds()
await SET_UPS[contender](app)
await app.ready()
const ready = milliseconds()

console.log(JSON.stringify({ withoutFastify: ready - created, withFastify: ready - start }))
await app.close()
