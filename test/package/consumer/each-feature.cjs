// Boots one app after another, each with one more feature's option, and talks to each through a real socket.
// Gives, for each step, what the client heard and the files that `globalThis.loadedFiles` gained.
const { generateKeyPair, sign } = require('node:crypto')
const { once } = require('node:events')
const { createServer } = require('node:http')
const { promisify } = require('node:util')
const Fastify = require('fastify')
const { connect } = require('fastify-ws-auth/client')
const WebSocket = require('ws')

const jwt = { secret: 'a secret that only the tests use' }

async function withApp (wsAuth, options, routeOptions, talk) {
  const app = Fastify()
  try {
    await app.register(wsAuth, options)
    app.get('/ws', { websocket: true, ...routeOptions }, (socket, { identity }) => {
      socket.send(`hello ${identity.user}`)
    })
    const origin = await app.listen({ port: 0, host: '127.0.0.1' })
    return await talk(`${origin.replace('http', 'ws')}/ws`, app)
  } finally {
    await app.close()
  }
}

async function hearGreeting (url, token) {
  const client = connect(url, { token: () => token })
  return client.next().finally(() => client.abort())
}

const STEPS = {
  core: (wsAuth) => withApp(wsAuth, { jwt }, {}, (url, app) => hearGreeting(url, app.jwt.sign({ sub: 'alice' }))),

  'first-message' (wsAuth) {
    const config = { wsAuth: { protocol: { tokenFrom: String } } }
    return withApp(wsAuth, { jwt }, { config }, async (url, app) => {
      const socket = new WebSocket(url)
      await once(socket, 'open')
      socket.send(app.jwt.sign({ sub: 'alice' }))
      const [greeting] = await once(socket, 'message')
      socket.terminate()
      return String(greeting)
    })
  },

  resume: (wsAuth) => withApp(wsAuth, { jwt, resume: true }, {}, async (url, app) => {
    const token = app.jwt.sign({ sub: 'alice' })
    const client = connect(url, { token: () => token })
    await client.next()
    for (const socket of app.websocketServer.clients) socket.terminate()
    app.wsAuth.to({ user: 'alice' }).send('missed')
    // The handler greets the new connection too, before or after the replay.
    const heard = [await client.next(), await client.next()]
    client.abort()
    return heard.sort().join(', ')
  }),

  async issuers (wsAuth) {
    const { publicKey, privateKey } = await promisify(generateKeyPair)('ed25519')
    const keySet = JSON.stringify({ keys: [publicKey.export({ format: 'jwk' })] })
    const keys = createServer((request, response) => response.setHeader('connection', 'close').end(keySet))
    await once(keys.listen(0, '127.0.0.1'), 'listening')
    const issuer = `http://127.0.0.1:${keys.address().port}`
    const claims = { iss: issuer, aud: 'api', sub: 'alice', exp: Math.floor(Date.now() / 1000) + 600 }
    const input = [{ alg: 'EdDSA' }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    const token = [...input, sign(null, Buffer.from(input.join('.')), privateKey).toString('base64url')].join('.')
    const issuers = [{ issuer, audience: 'api', jwksUri: `${issuer}/keys` }]
    return withApp(wsAuth, { issuers }, {}, (url) => hearGreeting(url, token)).finally(() => keys.close())
  }
}

module.exports = async function tryEachFeature ({ default: wsAuth, errors }) {
  const steps = {}
  for (const [name, step] of Object.entries(STEPS)) {
    steps[name] = { heard: await step(wsAuth), loaded: globalThis.loadedFiles.splice(0) }
  }

  // A second copy of the core would have error classes of its own.
  const { addHub } = require('fastify-ws-auth/hub')
  const sharesErrors = await withApp(wsAuth, { jwt }, {}, (url, app) => {
    try {
      addHub(app, '/hub', { unknown: true })
    } catch (error) {
      return error.constructor === errors.FST_WS_AUTH_INVALID_OPTION
    }
  })
  return { steps, sharesErrors, loadedLater: globalThis.loadedFiles }
}
