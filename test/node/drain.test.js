// What happens to work under way when a node drains or shuts down.
import { memoryBroker } from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import { graphqlWs } from 'fastify-ws-auth/integrations'
import t from 'tap'
import WebSocket from 'ws'
import { clientOf, join, queueOf, speak, startChannels } from '../channels/helpers.js'
import { gate, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { aborted, collect, invocation, startHub } from '../hub/helpers.js'

const alice = { sub: 'alice' }
const ENDINGS = { drain: (app) => app.wsAuth.drain({ over: 0 }), close: (app) => app.close() }

const begin = (end, app) => {
  const ended = end(app)
  return new Promise((resolve) => setImmediate(resolve, { ended }))
}

for (const [name, end] of Object.entries(ENDINGS)) {
  t.test(`${name}: calls that have begun reply, and later ones run once, in order, on the next node`, async (t) => {
    const [saving, ran] = [gate(), []]
    const start = (node) => startChannels(t, {
      doc: { methods: { save: (call, text) => saving.wait().then(() => ran.push(`${text} on ${node}`) && text) } }
    })
    const nodes = [await start('old'), await start('new')]
    let dials = 0
    const doc = await join(t, nodes[0], alice, 'doc', {
      WebSocket: (url, protocols) => new WebSocket(`${nodes[dials++].url}/ws`, protocols)
    })
    const closes = queueOf(doc.client, 'close')
    const calls = [doc.call('save', 'running'), doc.call('save', 'waiting')]
    while (nodes[0].app.wsAuth.stats().messagesReceived < 2) await new Promise(setImmediate)

    const { ended } = await begin(end, nodes[0].app)
    calls.push(doc.call('save', 'late'))
    doc.client.send('still echoed')
    t.equal(await doc.client.next(), 'still echoed')
    saving.release()
    calls.push(calls[1].then(() => doc.call('save', 'crossing')))
    t.strictSame(await Promise.all(calls), ['running', 'waiting', 'late', 'crossing'])
    t.strictSame(ran, ['running on old', 'waiting on old', 'late on new', 'crossing on new'])
    t.hasStrict(await closes.next(), { code: 1001, reason: 'server shutting down' })
    await ended
  })

  t.test(`${name}: a hub's calls and streams finish, a later call is refused, and a send still runs`, async (t) => {
    const [working, noted] = [gate(), []]
    const { app, join } = await startHub(t, {
      methods: {
        slow: () => working.wait().then(() => 'done'),
        async * count () {
          yield 1
          await working.wait()
          yield 2
        },
        note: (call, text) => { noted.push(text) }
      }
    })
    const client = await join(alice)
    const work = [collect(client.stream('count')), client.invoke('slow')]
    while (app.wsAuth.stats().messagesReceived < 3) await new Promise(setImmediate)
    const { ended } = await begin(end, app)
    await client.send('note', 'late')
    await t.rejects(client.invoke('echo', 1), /FST_WS_AUTH_SHUTTING_DOWN/)
    working.release()
    t.strictSame(await Promise.all(work), [[1, 2], 'done'])
    await Promise.all([ended, client.closed])
    t.strictSame(noted, ['late'])
  })

  t.test(`${name}: the waiting sends of a hub's client that leaves meanwhile still run`, async (t) => {
    const [working, noted] = [gate(), []]
    const { app, join } = await startHub(t, {
      methods: { note: (call, text) => working.wait().then(() => { noted.push(text) }) }
    })
    const client = await join(alice)
    await Promise.all([client.send('note', 'running'), client.send('note', 'waiting')])
    while (app.wsAuth.stats().messagesReceived < 3) await new Promise(setImmediate)
    const { ended } = await begin(end, app)
    await client.stop()
    while (app.wsAuth.stats().connections > 0) await new Promise(setImmediate)
    working.release()
    await ended
    await app.close()
    t.strictSame(noted, ['running', 'waiting'])
  })

  t.test(`${name}: a handler that never ends is cut within shutdownTimeout, and only the calls behind it are sent again`, async (t) => {
    const running = gate()
    const methods = { hang: ({ signal }) => running.wait(running.aborted = aborted(signal)) }
    const nodes = [
      await startChannels(t, { doc: { methods } }, { shutdownTimeout: 600 }),
      await startChannels(t, { doc: {} })
    ]
    let dials = 0
    const doc = await join(t, nodes[0], alice, 'doc', {
      WebSocket: (url, protocols) => new WebSocket(`${nodes[dials++].url}/ws`, protocols)
    })
    const cut = t.rejects(doc.call('hang'), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
    await running.reached
    const { ended } = await begin(end, nodes[0].app)
    await Promise.all([ended, cut, t.resolves(doc.call('ping'))])
    t.equal((await running.aborted).code, 'FST_WS_AUTH_CONNECTION_CLOSED')
    t.matchStrict(nodes[0].app.logs.join(), 'cutting calls short')
  })

  t.test(`${name}: a client that confirms is closed once it has stopped sending`, async (t) => {
    const server = await startApp(t, { shutdownTimeout: 60_000 })
    const peer = await speak(server, alice)
    peer.control({ type: 'principal' })
    await peer.drain()
    const { ended } = await begin(end, server.app)
    t.strictSame(await peer.answer(), { type: 'leaving' })
    peer.send('last')
    t.equal(await peer.next(), 'last')
    peer.control({ type: 'leaving' })
    t.equal((await peer.closed).code, 1001)
    await ended
  })

  t.test(`${name}: a message that crosses the close is heard, on a raw route and in a hub`, async (t) => {
    const heard = []
    const raw = await startApp(t, {}, (app) =>
      app.get('/log', { websocket: true }, (socket) => socket.on('message', (data) => heard.push(String(data))))
    )
    const hub = await startHub(t, {
      methods: { note: (call, text) => { heard.push(text) } },
      onDisconnected: () => { heard.push('left') }
    })
    for (const [{ app }, peer, message] of [
      [raw, await raw.connect(alice, '/log'), 'raw'],
      [hub, await hub.raw(), invocation(undefined, 'note', 'hub')]
    ]) {
      peer.socket.pause()
      const { ended } = await begin(end, app)
      t.equal(app.wsAuth.stats().connections, 0)
      peer.send(message)
      peer.socket.resume()
      await Promise.all([ended, peer.closed])
      await app.close()
    }
    t.strictSame(heard, ['raw', 'hub', 'left'])
  })
}

t.test('what crosses the close is not heard once its sender has lost access', async (t) => {
  const losses = {
    revoked: ({ wsAuth }) => wsAuth.revoke({ user: 'alice' }),
    closed: ({ wsAuth }) => wsAuth.to({ user: 'alice' }).close(),
    reauthorized: ({ wsAuth }) => wsAuth.to({ user: 'alice' }).reauthorize(),
    expired: (app, clock) => clock.tick(61_000)
  }
  for (const [name, lose] of Object.entries(losses)) {
    const [heard, broker] = [[], memoryBroker()]
    const node = await startApp(t, { broker }, (app) =>
      app.get('/log', { websocket: true }, (socket) => socket.on('message', (data) => heard.push(String(data))))
    )
    const other = await startApp(t, { broker })
    const clock = fakeClock(t, ['Date'])
    // Its issuer's clock is ahead, so only the open connection shows that the token is older than a revocation.
    const peer = await node.connect(
      { ...alice, iat: Math.floor(Date.now() / 1000) + 5, exp: Math.floor(Date.now() / 1000) + 60 },
      '/log'
    )
    peer.socket.pause()
    await node.app.wsAuth.drain({ over: 0 })
    await lose(other.app, clock)
    peer.send('too late')
    peer.socket.resume()
    await peer.closed
    await node.app.close()
    clock.uninstall()
    t.strictSame(heard, [], name)
  }
})

t.test('app.close() closes the database only after the handlers, also of a client that has left', async (t) => {
  for (const hasLeft of [false, true]) {
    const [working, steps] = [gate(), []]
    const server = await startApp(t, {}, (app) => {
      if (!hasLeft) app.addHook('onClose', async () => steps.push('database closed'))
      addChannel(app, 'doc', {
        policy: 'authenticated',
        methods: { save: () => working.wait().then(() => steps.push('saved')) }
      })
    })
    const doc = await join(t, server, alice, 'doc')
    doc.call('save').catch(() => {})
    await working.reached
    if (hasLeft) await doc.client.close()
    const closed = server.app.close().then(() => hasLeft && steps.push('database closed'))
    while (server.app.server.listening) await new Promise(setImmediate)
    setImmediate(() => setImmediate(working.release))
    await closed
    t.strictSame(steps, ['saved', 'database closed'])
  }
})

t.test('a stream and a handler that never end leave onDisconnected its time', async (t) => {
  const [running, steps] = [gate(), []]
  const { app, join } = await startHub(t, {
    methods: { async * feed () { yield await running.wait() } },
    onDisconnected: () => { steps.push('disconnected') }
  }, { shutdownTimeout: 600 })
  collect((await join(alice)).stream('feed')).catch(() => {})
  await running.reached
  await app.close()
  t.strictSame(steps, ['disconnected'])
})

t.test('the app can still throw a client out while a shutdown waits for its calls', async (t) => {
  const running = gate()
  const server = await startChannels(t, { doc: { methods: { slow: running.wait } } })
  const doc = await join(t, server, alice, 'doc')
  const [{ socket }] = server.app.wsAuth.all().local()
  doc.call('slow').catch(() => {})
  await running.reached
  const { ended } = await begin(ENDINGS.close, server.app)
  t.equal(socket.readyState, socket.OPEN)
  socket.close()
  t.equal(socket.readyState, socket.CLOSING)
  running.release()
  await ended
})

t.test('a request that crosses the close is not heard if its library sends it again', async (t) => {
  const heard = []
  const config = { wsAuth: { protocol: graphqlWs } }
  const { app, connect } = await startApp(t, {}, (app) =>
    app.get('/graphql', { websocket: true, config }, (socket) => socket.on('message', (data) => heard.push(data)))
  )
  const peer = await connect(alice, '/graphql')
  await app.wsAuth.drain({ over: 0 })
  peer.send('mutation')
  await Promise.all([peer.closed, app.close()])
  t.strictSame(heard, [])
})

t.test('a draining node gives the included client a status, which makes a proxy try another node', async (t) => {
  const server = await startApp(t)
  await server.app.wsAuth.drain({ over: 0 })
  t.matchStrict(await server.upgrade('/ws', { protocols: ['ws-auth.v1', `bearer.${sign(alice)}`] }), {
    status: 503, body: /SHUTTING_DOWN/
  })
  await t.rejects(speak(server, alice), /503/)
})

t.test('a drain is no failure, so a client that is moved again and again keeps the shortest pause', async (t) => {
  const nodes = [await startApp(t), await startApp(t), await startApp(t), await startApp(t)]
  const failures = []
  const client = clientOf(t, nodes[0], alice, {
    WebSocket: (url, protocols) => new WebSocket(`${nodes[failures.length].url}/ws`, protocols),
    shouldReconnect: (close) => failures.push(close.failures) > 0
  })
  const opens = queueOf(client, 'open')
  for (const { app } of nodes.slice(0, 3)) {
    await opens.next()
    await app.wsAuth.drain({ over: 0 })
  }
  await opens.next()
  t.strictSame(failures, [1, 1, 1])
})
