import { once } from 'node:events'
import { HocuspocusProvider, HocuspocusProviderWebsocket } from '@hocuspocus/provider'
import { decode, encode } from '@msgpack/msgpack'
import { createTRPCClient, createWSClient, wsLink } from '@trpc/client'
import { initTRPC } from '@trpc/server'
import { fastifyTRPCPlugin } from '@trpc/server/adapters/fastify'
import { getYDoc } from '@y/websocket-server/utils'
import { buildSchema } from 'graphql'
import { createClient } from 'graphql-ws'
import { makeHandler } from 'graphql-ws/use/@fastify/websocket'
import mercurius from 'mercurius'
import t from 'tap'
import WebSocket from 'ws'
import { graphqlWs, identityOf, protect, trpc } from 'fastify-ws-auth/integrations'
import { echo, gate, startApp } from '../helpers/app.js'
import { runSample, startRecipe, tokenFor, until, watchSockets } from './recipes.js'
import { checkLibrary, hocuspocus } from './stock-clients.js'

checkLibrary(t, {
  name: 'tRPC',
  client: ['tRPC', 1],
  codes: { noToken: 4401, wrongRole: 4403, expired: 4401 },
  refusalPause: 500,
  http: [{ url: '/trpc/me' }, { url: '/trpc/me,me?batch=1' }],
  drive: ({ client, socket }) => ({ ask: () => client.me.query(), stop: () => socket.close() })
})

const graphql = {
  client: ['graphql-ws', 1],
  codes: { noToken: 4403, wrongRole: 4403, expired: 4403 },
  drive: ({ client }) => ({
    ask: async () => (await client.iterate({ query: '{ me }' }).next()).value.data.me,
    // Not awaited: it would wait out a retry on the fake clock.
    stop () { client.dispose().catch(() => {}) }
  })
}

checkLibrary(t, {
  ...graphql,
  name: 'mercurius',
  http: [{ url: '/graphql?query={me}' }, { method: 'POST', url: '/graphql', body: { query: '{ me }' } }]
})
checkLibrary(t, { ...graphql, name: 'graphql-ws' })

checkLibrary(t, {
  name: 'y-websocket',
  client: ['y-websocket', 1],
  // A browser hides the status of a refused upgrade.
  codes: { noToken: 1006, wrongRole: 1006, expired: 4501, refusals: { FST_WS_AUTH_TOKEN_INVALID: 2 } },
  hasResolvers: false,
  drive: ({ provider }) => ({
    ask: () => new Promise((resolve) => {
      const key = crypto.randomUUID()
      const onServer = getYDoc('notes').getMap()
      onServer.observe(() => onServer.has(key) && resolve(onServer.get(key)))
      provider.doc.getMap().set(key, 'Alice')
    }),
    stop: () => provider.destroy()
  })
})

checkLibrary(t, hocuspocus)

t.test('Hocuspocus: a user types in two documents while a reconnect waits for its token', async (t) => {
  const sockets = watchSockets(t)
  const { app, clock, declared, url } = await startRecipe(t, (app) => runSample('Hocuspocus', 0, { app }))
  const slowToken = gate()
  const token = async () => sockets.length === 1 ? tokenFor() : slowToken.wait().then(tokenFor)
  const websocketProvider = new HocuspocusProviderWebsocket({ url: `${url}/documents` })
  const providers = ['notes', 'plans'].map((name) => new HocuspocusProvider({ websocketProvider, name, token }))
  t.teardown(() => [...providers, websocketProvider].forEach((each) => each.destroy()))
  for (const provider of providers) provider.attach()
  await until(clock, () => providers.every(({ synced }) => synced))
  await app.wsAuth.all().close(1012)
  await sockets[0].closed
  await clock.tickAsync(1000)
  await slowToken.reached

  const answers = []
  for (const provider of providers) {
    provider.setAwarenessField('cursor', 1)
    provider.document.getText().insert(0, 'typed')
    // Unlike an edit, this is not made up for by the sync that follows the token.
    provider.on('stateless', ({ payload }) => answers.push(payload)).sendStateless('who am I?')
  }
  slowToken.release()
  await until(clock, () => sockets[1].readyState !== WebSocket.OPEN || answers.length === 2)
  t.strictSame([answers, { ...app.wsAuth.stats().refused }], [['Alice', 'Alice'], {}])
  for (const name of ['notes', 'plans']) t.equal(String(declared.documents.documents.get(name)?.getText()), 'typed')
})

/** Gives a tRPC client and its socket. Both sides use `encoder`. */
async function startTrpc (t, protocol, encoder, clientOptions) {
  const { router, procedure } = initTRPC.create()
  const trpcOptions = {
    router: router({ me: procedure.query(({ ctx }) => identityOf(ctx.req).user) }),
    createContext: ({ req }) => ({ req }),
    experimental_encoder: encoder
  }
  const { app, url } = await startApp(t, {}, (app) => app.register(async (scope) => {
    protect(scope, { policy: 'member', protocol })
    await scope.register(fastifyTRPCPlugin, { prefix: '/trpc', useWSS: true, trpcOptions })
  }))
  const connectionParams = { token: tokenFor({ exp: undefined }) }
  const socket = createWSClient({
    url: `${url}/trpc`, WebSocket, experimental_encoder: encoder, connectionParams, ...clientOptions
  })
  t.teardown(() => socket.close())
  return { app, client: createTRPCClient({ links: [wsLink({ client: socket })] }) }
}

t.test('tRPC: the keep-alive may start ahead of a slow token', async (t) => {
  const pinged = gate()
  class Watched extends WebSocket {
    send (data) {
      super.send(data)
      if (data === 'PING') pinged.release()
    }
  }
  const { app, client } = await startTrpc(t, trpc, undefined, {
    WebSocket: Watched,
    keepAlive: { enabled: true, intervalMs: 20, pongTimeoutMs: 10_000 },
    connectionParams: () => pinged.wait().then(() => ({ token: tokenFor({ exp: undefined }) }))
  })
  t.strictSame([await client.me.query(), { ...app.wsAuth.stats().refused }], ['alice', {}])
})

t.test('tRPC: a binary encoder works with the page\'s protocol, and without it the log says why not', async (t) => {
  const encoder = { encode: (data) => encode(data, { ignoreUndefined: true }), decode }
  const { protocol } = await runSample('tRPC', 2)
  t.equal(await (await startTrpc(t, protocol, encoder)).client.me.query(), 'alice')

  const closed = gate()
  const { app } = await startTrpc(t, trpc, encoder, { onClose: closed.release })
  t.equal((await closed.wait()).code, 4401)
  t.matchStrict(app.logs.join(), 'which is binary; for tRPC or GraphQL, that needs your own tokenFrom')
})

for (const name of ['graphql-ws', 'mercurius']) {
  t.test(`${name}: a client may ping ahead of its token`, async (t) => {
    const { url } = await startRecipe(t, (app) => runSample(name, 0, { app }))
    const client = createClient({
      url: `${url}/graphql`,
      webSocketImpl: WebSocket,
      retryAttempts: 0,
      on: { opened: (socket) => socket.send('{"type":"ping"}') },
      connectionParams: { token: tokenFor() }
    })
    t.equal(await graphql.drive({ client }).ask(), 'Alice')
    client.terminate()
  })
}

t.test('graphql-ws chooses the subprotocol of its own route only', async (t) => {
  const { open } = await startRecipe(t, async (app) => {
    app.get('/ws', { websocket: true }, echo)
    app.get('/public', { websocket: true, policy: false }, echo)
    await runSample('graphql-ws', 0, { app })
  })
  const chosenAt = async (path, ...protocols) => (await open(path, { token: tokenFor(), protocols })).socket.protocol
  await chosenAt('/graphql', 'graphql-transport-ws')
  t.equal(await chosenAt('/graphql', 'chat', 'graphql-transport-ws'), 'graphql-transport-ws')
  for (const path of ['/ws', '/public']) t.equal(await chosenAt(path, 'chat', 'graphql-transport-ws'), 'chat')
})

t.test('graphql-ws leaves other routes their subprotocols when the app calls it after an await', async (t) => {
  const handler = makeHandler({ schema: buildSchema('type Query { me: String }') })
  const { open } = await startApp(t, {}, (app) => {
    app.get('/graphql', { websocket: true }, async (socket, request) => {
      await Promise.resolve()
      handler.call(app, socket, request)
    })
  })
  await open('/graphql', { token: tokenFor(), protocols: ['graphql-transport-ws'] })
  t.equal((await open('/ws', { token: tokenFor(), protocols: ['chat'] })).socket.protocol, 'chat')
})

t.test('a library\'s own close code is not translated', async (t) => {
  const { open } = await startRecipe(t, (app) => runSample('graphql-ws', 0, { app }))
  const peer = await open('/graphql', { token: tokenFor(), protocols: ['graphql-transport-ws'] })
  peer.send(JSON.stringify({ type: 'subscribe', id: '1', payload: { query: '{ me }' } }))
  t.strictSame(await peer.closed, { code: 4401, reason: 'Unauthorized' })
})

const schema = 'type Query { me: String } type Subscription { news: String }'

t.test('mercurius\'s verifyClient is asked, in each of its forms', async (t) => {
  const isFriend = ({ req }) => req.headers['x-friend'] === 'yes'
  const forms = {
    '/returns': [isFriend, 401],
    '/resolves': [async (info) => isFriend(info), 401],
    '/calls-back': [(info, next) => setImmediate(next, isFriend(info), 418), 418]
  }
  const { upgrade } = await startApp(t, {}, async (app) => {
    for (const [path, [verifyClient]] of Object.entries(forms)) {
      await app.register(async (scope) => {
        if (path !== '/returns') protect(scope, { policy: 'member', protocol: graphqlWs })
        await scope.register(mercurius, { schema, path, subscription: { verifyClient } })
      })
    }
  })
  const options = { token: tokenFor(), protocols: ['graphql-transport-ws'] }
  for (const [path, [, status]] of Object.entries(forms)) {
    t.equal((await upgrade(path, options)).status, status)
    t.equal((await upgrade(path, { ...options, headers: { 'x-friend': 'yes' } })).status, 101)
  }
  t.equal((await upgrade('/ws', options)).status, 101, 'other routes are not its business')
})

t.test('a mercurius subscription gets nothing after a revocation, also over the older protocol', async (t) => {
  let graphql
  const subscribed = new EventTarget()
  const subscribe = (root, args, { pubsub }) =>
    pubsub.subscribe('news').finally(() => subscribed.dispatchEvent(new Event('done')))
  const { app, open } = await startApp(t, {}, (app) => app.register(async (scope) => {
    protect(scope, { policy: 'member', protocol: graphqlWs })
    await scope.register(mercurius, {
      schema,
      resolvers: { Subscription: { news: { subscribe } } },
      subscription: true
    })
    graphql = scope.graphql
  }))
  const peer = await open('/graphql', { protocols: ['graphql-ws'] })
  peer.send(JSON.stringify({
    type: 'connection_init',
    payload: { headers: { Authorization: `Bearer ${tokenFor({ exp: undefined })}` } }
  }))
  peer.send(JSON.stringify({ type: 'start', id: '1', payload: { query: 'subscription { news }' } }))
  await once(subscribed, 'done')
  graphql.pubsub.publish({ topic: 'news', payload: { news: 'before' } })
  t.matchStrict(await peer.take(2), ['connection_ack', 'before'])
  await app.wsAuth.revoke({ user: 'alice' })
  graphql.pubsub.publish({ topic: 'news', payload: { news: 'after' } })
  t.strictSame(await peer.drain(), [])
  t.equal((await peer.closed).code, 4403)
})
