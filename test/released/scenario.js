// One app and its users, for the releases and for today's code. The fixtures were recorded with them.
import { readFileSync } from 'node:fs'
import { sign, startApp } from '../helpers/app.js'

export const fixtureUrl = (version, name) => new URL(`fixtures/${version}/${name}.json`, import.meta.url)

export const readFixture = (version, name) => JSON.parse(readFileSync(fixtureUrl(version, name), 'utf8'))

/** Issued before any recording, and never expiring, so that the fixtures do not age. */
export const tokenOf = (claims) => sign({ iat: 1_700_000_000, ...claims })

export const users = {
  alice: { sub: 'alice', role: 'admin', team: 'red' },
  bob: { sub: 'bob', role: 'member', team: 'red' },
  carol: { sub: 'carol', role: 'member', team: 'blue' }
}

async function setUp (app, load) {
  const { addHub } = await load('/hub')
  app.decorate('hub', addHub(app, '/hub', { methods: { echo: (call, value) => value } }))
  app.get('/me', { websocket: true }, (socket, request) => socket.send(JSON.stringify(request.identity)))
  app.get('/admin', { websocket: true, policy: 'admin' }, () => {})
  app.post('/ticket', { policy: 'authenticated' }, (request) => app.wsAuth.createTicket(request, { ...request.query }))
}

const plainApp = { options: { claims: { team: 'team' } }, setUp }

export const brokerOptions = { prefix: 'app', recoveryWindow: 0 }

/** Today's code, to use where a release can stand. */
export const today = {
  version: 'today',
  load: (subpath = '') => import(`fastify-ws-auth${subpath}`),
  withBrokerOf: (release) => ({
    version: `today over the broker of ${release.version}`,
    load: (subpath) => (subpath === '/redis' ? release : today).load(subpath)
  })
}

/** A release runs in a process of its own. Today's code runs in this one, with the same `run`. */
export async function startNode (t, code, redis, { options, setUp } = plainApp) {
  if (code.root) {
    // Importing this builds the releases, which the tests of the recordings do not need.
    const { startReleasedNode } = await import('../helpers/released.js')
    return { code, ...await startReleasedNode(t, { release: code, redis, brokerOptions, options, setUp }) }
  }
  const { redisBroker } = await code.load('/redis')
  const broker = redis && { broker: redisBroker(redis.client({ lazyConnect: true }), brokerOptions) }
  const server = await startApp(t, { ...options, ...broker }, (app) => setUp(app, code.load))
  return { code, ...server, run: async (action, ...args) => action(server.app, ...args) }
}

export async function post (node, path, claims) {
  const response = await fetch(node.origin + path, {
    method: 'POST',
    headers: { authorization: `Bearer ${tokenOf(claims)}` }
  })
  if (!response.ok) throw new Error(`${path} answered ${response.status}`)
  return response.text()
}

/** The identity that `/me` reports, or the refusal's code. */
export async function identify (node, { ticket, claims, token = claims && tokenOf(claims) }) {
  const { peer, body } = await node.upgrade(ticket ? `/me?ws_ticket=${ticket}` : '/me', { token })
  if (peer === undefined) return JSON.parse(body).code
  const identity = JSON.parse(await peer.next())
  peer.socket.close()
  await peer.closed
  return identity
}

/** Opens a hub's socket, and completes SignalR's handshake. */
export async function joinHub (node, claims, query = '') {
  const { peer, body } = await node.upgrade(`/hub${query}`, { token: tokenOf(claims) })
  if (peer === undefined) throw new Error(`the hub refused: ${body}`)
  peer.send('{"protocol":"json","version":1}\x1e')
  await peer.next()
  return peer
}

/** A socket for each user, and one more on the hub. */
export async function connectAudience (node) {
  const audience = { hub: await joinHub(node, { sub: 'dave', team: 'red' }) }
  for (const [name, claims] of Object.entries(users)) {
    audience[name] = (await node.upgrade('/ws', { token: tokenOf(claims) })).peer
  }
  return audience
}

/** Every kind of send and command, for a node to run while another has the audience. Gives the counts that it got. */
export async function addressAudience ({ wsAuth, hub }) {
  wsAuth.all().send('to all: h\u00e9 \u{1F600}')
  wsAuth.to({ user: 'alice' }).send(Uint8Array.of(0, 255))
  wsAuth.to({ team: 'red', role: ['member', 'guest'] }).send({ to: 'red members' })
  wsAuth.to({ route: '/ws' }).except({ user: 'bob' }).send('not bob')
  wsAuth.to({ user: 'nobody' }).send('to nobody')
  hub.to({ team: 'red' }).send('Event', 'to the hub', 1)
  await wsAuth.to({ role: 'member' }).join('lobby')
  await wsAuth.to({ room: 'lobby' }).publish('in the lobby')
  await wsAuth.to({ user: 'bob' }).leave('lobby')
  await wsAuth.to({ room: 'lobby' }).publish('still in the lobby')
  await wsAuth.to({ team: 'red' }).reauthorize()
  const counts = [
    await wsAuth.to({ room: 'lobby' }).count(),
    await wsAuth.to({ role: ['admin', 'member'] }).count(),
    await hub.all().count()
  ]
  await wsAuth.to({ user: 'bob' }).close(4000, 'goodbye')
  await wsAuth.revoke({ user: 'carol' })
  return counts
}

/** What each of the audience has got since, as JSON. */
export async function outcomesOf (audience) {
  const outcomes = {}
  for (const [name, peer] of Object.entries(audience)) {
    const messages = (await peer.drain()).map((data) => typeof data === 'string' ? data : [...data])
    // A hub's own pings come by the clock.
    outcomes[name] = { messages: messages.filter((data) => data !== '{"type":6}\x1e') }
    if (peer.socket.readyState !== peer.socket.OPEN) outcomes[name].closed = await peer.closed
  }
  return outcomes
}

/** What the client of every release can do. */
export async function checkClient (t, code, server) {
  const { connect } = await code.load('/client')
  let claims = users.bob
  const client = connect(`${server.url}/ws`, {
    token: () => tokenOf(claims),
    protocols: 'chat',
    backoff: { min: 1, max: 1 }
  })
  t.teardown(() => client.abort())
  const next = (event) => new Promise((resolve) => client.on(event, resolve))
  t.hasStrict(await next('open'), { reason: 'initial', protocol: 'chat', expiresIn: null })
  client.send('text')
  client.send(Uint8Array.of(0, 255))
  t.strictSame([await client.next(), [...await client.next()]], ['text', [0, 255]])

  claims = { ...users.bob, team: 'blue' }
  await client.refresh()
  await server.run((app) => ['red', 'blue'].forEach((team) => app.wsAuth.to({ team }).send(team)))
  t.equal(await client.next(), 'blue', 'a refresh regroups it')

  const reopened = next('open')
  await server.run((app) => app.wsAuth.all().close(4401))
  t.equal((await reopened).reason, 'unauthorized')
  client.send('again')
  t.equal(await client.next(), 'again')
  await client.close()

  const refused = connect(`${server.url}/admin`, { token: () => tokenOf(claims) })
  refused.on('error', () => {})
  await t.rejects(refused.next(), { code: 'FST_WS_AUTH_FORBIDDEN' })
}
