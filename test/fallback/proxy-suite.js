// What must hold behind nginx for a client in Node and in a browser alike. `run(name, argument)` calls a function of
// proxy-clients.js in the one or the other.
import { randomUUID } from 'node:crypto'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { setImmediate } from 'node:timers/promises'
import wsAuth from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import { addFallback } from 'fastify-ws-auth/fallback'
import { addHub } from 'fastify-ws-auth/hub'
import { redisBroker } from 'fastify-ws-auth/redis'
import { CHANGES, skip as skipNginx, startNginx } from '../compat/nginx.js'
import { createApp, listen, secret, sign } from '../helpers/app.js'
import { reservePort } from '../helpers/ports.js'
import { redisServer, startRedis, until } from '../helpers/redis.js'

// Only Linux answers on all of 127.0.0.0/8, which gives the proxy an address other than the callers'.
export const skip = skipNginx || redisServer.skip || (process.platform !== 'linux' && 'needs Linux')

const { stripUpgrade, stripUpgradeAtFirst, buffer, sticky, byUrl, defaultLog, ownAddress } = CHANGES

const ECHOES = Array.from({ length: 20 }, (_, number) => number % 2 === 0 ? `text ${number}` : [number, 255])

const HUB_CLIENTS = {
  ServerSentEvents: { transport: 'ServerSentEvents', streams: true },
  LongPolling: { transport: 'LongPolling' },
  'LongPolling and MessagePack': { transport: 'LongPolling', packs: true },
  'its own choice': { streams: true },
  'its own choice of WebSockets or LongPolling': { transport: 'NoEvents' }
}

const SET_UPS = {
  'Upgrade is stripped': { changes: [stripUpgrade], nodes: 1 },
  'responses are buffered': { changes: [stripUpgrade, buffer], nodes: 1, polls: true },
  'two nodes have no sticky routing': { changes: [stripUpgrade], nodes: 2, spreads: true },
  'two nodes are buffered, and have ip_hash': { changes: [stripUpgrade, buffer, sticky], nodes: 2, polls: true }
}

const isPoll = ({ method, headers }) => method === 'GET' && 'ws-auth-offset' in headers
const isEventStream = ({ headers }) => headers.accept === 'text/event-stream'

/** Two tokens of a new user, of which the second has a role. */
export function newTokens () {
  const sub = randomUUID()
  return [sign({ sub }), sign({ sub, roles: ['admin'] })]
}

/** `heard` gets every text that a client sends to the socket's handler or to `echo`. */
async function startNode (t, { port, options, prepare, heard = [] }) {
  const app = createApp(t, { trustProxy: '127.0.0.2', return503OnClosing: false, logger: false })
  await prepare?.(app)
  // A client that polls may leave unnoticed, and each teardown would wait for it.
  await app.register(wsAuth, { jwt: { secret }, shutdownTimeout: 100, ...options })
  addFallback(app)

  const whoAmI = ({ identity: { roles }, request: { ip, headers } }) =>
    ({ ip, origin: headers.origin ?? null, roles })
  const signOut = ({ identity }) => app.wsAuth.revoke({ user: identity.user })
  app.get('/ws', { websocket: true }, (socket, request) => socket.on('message', (data, isBinary) => {
    heard.push(String(data))
    if (String(data) === 'sign out') signOut(request)
    else socket.send(data, { binary: isBinary })
  }))
  addChannel(app, 'desk', { policy: () => true, methods: { whoAmI } })

  function echo (call, value) {
    heard.push(value)
    call.caller.send('Echo', value)
  }
  const methods = { whoAmI, signOut, echo, same: (call, value) => value }
  const hub = addHub(app, '/hub', { methods, messagePack: true, limits: { maxPayload: 1_000_000 } })
  addHub(app, '/open-hub', { methods: { echo }, policy: 'anonymous' })
  return { ...await listen(app, port), hub }
}

/** Nodes behind nginx. `requests` has all that they got, including what no hook of Fastify's sees. */
export async function deploy (t, { changes, nodes: count = 1, scheme, options, prepare }) {
  const broker = count > 1 ? redisBroker((await startRedis(t)).client(), { recoveryWindow: 0 }) : undefined
  const heard = []
  const start = async (port) =>
    startNode(t, { port: port ?? await reservePort(), options: { broker, ...options }, prepare, heard })
  const nodes = await Promise.all(Array.from({ length: count }, () => start()))
  const proxy = await startNginx(t, nodes, [...changes, ownAddress, ...scheme === 'http' ? [CHANGES.noTls] : []])

  const requests = []
  const record = ({ request: { method, url, headers }, response, socket: { localPort: port } }) =>
    nodes.some((node) => node.port === port) && requests.push({ method, url, headers, response, port })
  subscribe('http.server.request.start', record)
  t.teardown(() => { unsubscribe('http.server.request.start', record) })
  return { ...proxy, origin: `${scheme}://127.0.0.1:${proxy.port}`, nodes, start, requests, heard }
}

/** Waits until what each watched client has seen passes `check`, and gives it all. */
export const untilEach = (run, check) => until(async () => {
  const reports = await run('report')
  return reports.every(check) && reports
})

/**
 * `enter(t, origin)` gives `run` for clients of that origin, and the Origin header that they send, if any.
 * `prepare(app)` adds to each node what those clients need.
 */
export async function testBehindNginx (t, { scheme, prepare, enter }) {
  async function setUp (t, settings) {
    const site = await deploy(t, { scheme, prepare, ...settings })
    const { run, origin } = await enter(t, site.origin)
    t.teardown(() => run('stopAll'))
    return { ...site, run, caller: { ip: '127.0.0.1', origin, roles: [] } }
  }

  for (const [name, { changes, nodes, polls = false, spreads = false }] of Object.entries(SET_UPS)) {
    await t.test(name, async (t) => {
      const { origin, run, caller, requests, logs } = await setUp(t, { changes: [...changes, defaultLog], nodes })
      const expected = { echoes: ECHOES, isLargeWhole: true, caller, rolesAfterRefresh: ['admin'] }
      const crossedNodes = (stream, isPost) =>
        requests.filter(isPost).some(({ port, response }) => port !== stream.port && response.statusCode === 200)

      await t.test('the included client', async (t) => {
        const tokens = newTokens()
        const seen = await run('converse', { origin, tokens })
        t.strictSame(seen, { ...expected, opens: 1, transport: 'http', closeCode: 4401 })
        // A stalled machine can make a stream look held back, so only the polls are certain.
        if (polls) t.ok(requests.some(isPoll), 'it polled')
        const stream = requests.find(({ headers }) => 'ws-auth-protocols' in headers)
        t.equal(crossedNodes(stream, ({ method }) => method === 'POST'), spreads, 'whether another node took POSTs')

        // A request is logged at its end, and the stream is among the last to end.
        await until(() => /"GET \/ws HTTP\S+" 200/.test(logs()))
        t.match(logs(), /"POST \/ws HTTP\S+" 200/)
        for (const hidden of [...tokens, stream.headers['ws-auth-link']]) t.notOk(logs().includes(hidden))
      })

      for (const [choice, { streams = false, ...settings }] of Object.entries(HUB_CLIENTS)) {
        // These cannot work. Other tests show how they fail.
        if (streams ? polls : spreads) continue
        await t.test(`the official client, with ${choice}`, async (t) => {
          requests.length = 0
          const seen = await run('converseWithHub', { origin, tokens: newTokens(), ...settings })
          // A poll that was open gets the hub's reason. One that comes after the revocation is refused.
          const closedWith = streams ? /token revoked/ : /token revoked|Status code '401'/
          t.matchOnlyStrict(seen, { ...expected, closedWith })
          const opening = requests.findLast(({ method }) => method === 'GET')
          t.equal(isEventStream(opening), streams, 'whether it used events')
          const isPost = ({ method, url }) => method === 'POST' && url.startsWith('/hub?')
          t.equal(crossedNodes(opening, isPost), spreads, 'whether another node took POSTs')
        })
      }
    })
  }

  await t.test('the included client says that polling needs sticky routing', async (t) => {
    // The stream is still open at the first poll, so least_conn takes that to the other node.
    const { origin, run } = await setUp(t, { changes: [stripUpgrade, buffer], nodes: 2 })
    await run('watch', { url: `${origin}/ws`, token: newTokens()[0] })
    const [{ errors }] = await untilEach(run, ({ errors }) => errors.length > 0)
    t.equal(errors[0], 'FST_WS_AUTH_FALLBACK_WRONG_NODE')
  })

  await t.test('without sticky routing, the polls of the official client end with 421', async (t) => {
    // Chromium repeats a request after a 421. Where two nodes take turns, that finds the right one.
    const { origin, run, nodes } = await setUp(t, { changes: [stripUpgrade, byUrl], nodes: 2 })
    await run('watchHub', { url: `${origin}/hub`, token: newTokens()[0], transport: 'LongPolling' })
    const error = await until(async () => {
      // Each message ends a poll, and the next poll has another URL.
      nodes[0].hub.all().send('Echo', 'news')
      return (await run('report'))[0].errors[0]
    })
    t.match(error, /Status code '421'/)
  })

  await t.test('clients move from a node that drains, and back after its restart, and miss nothing', async (t) => {
    const options = { resume: true, shutdownTimeout: undefined }
    const { origin, run, nodes, start } = await setUp(t, { changes: [stripUpgrade], nodes: 2, options })
    const connectionsOf = ({ app }) => app.wsAuth.stats().connections
    for (let count = 0; count < 4; count++) {
      await run('watch', { url: `${origin}/ws`, token: newTokens()[0] })
      await untilEach(run, ({ opens }) => opens.length > 0)
    }
    const movedTwice = connectionsOf(nodes[0])
    t.ok(movedTwice > 0, 'the first node has clients')

    // This node is not behind nginx, and stays up.
    const { app: sender } = await start()
    const sent = []
    const sending = setInterval(() => {
      sent.push(`item ${sent.length}`)
      sender.wsAuth.all().send(sent.at(-1))
    }, 10)
    t.teardown(() => clearInterval(sending))
    for (const [index, { app, port }] of nodes.entries()) {
      await app.wsAuth.drain({ over: 100 })
      // As in the manual's server.js.
      for (let turn = 0; turn < 512; turn++) await setImmediate()
      app.server.close()
      await app.close()
      await until(() => connectionsOf(nodes[1 - index]) === 4)
      await untilEach(run, ({ opens, closes }) => opens.length > closes.length)
      nodes[index] = await start(port)
    }
    clearInterval(sending)

    await run('sendOnAll', 'still here')
    const reports =
      await untilEach(run, ({ messages }) => messages.includes(sent.at(-1)) && messages.includes('still here'))
    t.strictSame(reports.flatMap(({ closes }) => closes), Array(4 + movedTwice).fill(1001))
    for (const { opens, closes, messages } of reports) {
      t.strictSame(opens.slice(1), closes.map(() => ({ transport: 'http', resumed: true })))
      t.strictSame(messages.filter((message) => message !== 'still here'), sent)
    }
  })

  await t.test('the client goes back to a WebSocket at a reconnect, once the proxy passes it', async (t) => {
    const { origin, run, nodes: [{ app }], passUpgrades } =
      await setUp(t, { changes: [stripUpgradeAtFirst], options: { resume: true } })
    await run('watch', { url: `${origin}/ws`, token: newTokens()[0] })
    await run('sendOnAll', 'before')
    await untilEach(run, ({ messages }) => messages.length === 1)

    passUpgrades()
    for (const { socket } of app.wsAuth.all().local()) socket.terminate()
    app.wsAuth.all().send('meanwhile')
    const [{ opens, messages }] = await untilEach(run, ({ messages }) => messages.length === 2)
    t.strictSame(opens, [{ transport: 'http', resumed: false }, { transport: 'websocket', resumed: true }])
    t.strictSame(messages, ['before', 'meanwhile'])
  })
}
