// A check that throws refuses. Whoever an outage has refused comes back when it is over.
import { once } from 'node:events'
import { connect as connectTcp } from 'node:net'
import t from 'tap'
import { clientOf, connectionOf, join, queueOf, speak, startChannels, watch } from '../channels/helpers.js'
import { sign, startApp } from '../helpers/app.js'
import { reservePort } from '../helpers/ports.js'
import { startHub } from '../hub/helpers.js'

const alice = { sub: 'alice' }
const [refused] = await once(connectTcp(await reservePort(), '127.0.0.1'), 'error')
const unreachable = {
  'a refused connection': refused, 'a wrapped one': new TypeError('fetch failed', { cause: refused })
}
const unexplained = new Error('Connection terminated unexpectedly')
const deliberate = Object.assign(new Error('Not a member', { cause: refused }), { statusCode: 403 })

/** A policy that throws `database.error` while there is one. */
function createDatabase () {
  const database = {
    async policy () {
      if (database.error === undefined) return true
      throw database.error
    }
  }
  return database
}

for (const [name, error] of Object.entries({ ...unreachable, 'an error with no code': unexplained })) {
  t.test(`${name} takes a channel away at once, and the client gets it back`, async (t) => {
    const database = createDatabase()
    const server = await startChannels(t, { doc: { policy: database.policy } })
    const doc = await join(t, server, alice, 'doc')
    database.error = error
    await doc.client.refresh()
    t.equal(await server.app.wsAuth.channel('doc').count(), 0)
    for (let tries = 0; tries < 3; tries++) t.equal((await doc.unsubscribed.next()).willRetry, true)
    t.strictSame(doc.subscribed.unread, [])
    database.error = undefined
    await t.resolves(doc.subscribed.next())
  })

  t.test(`${name} closes a connection at a reauthorize, and the client comes back`, async (t) => {
    const database = createDatabase()
    const server = await startApp(t, { defaultPolicy: database.policy })
    const client = clientOf(t, server, alice)
    const [opens, closes] = [queueOf(client, 'open'), queueOf(client, 'close')]
    await opens.next()
    database.error = error
    await server.app.wsAuth.all().reauthorize()
    for (let tries = 0; tries < 3; tries++) {
      t.hasStrict(await closes.next(), { code: error === unexplained ? 4403 : 1013, willReconnect: true })
    }
    t.equal(server.app.wsAuth.stats().accepted, 1)
    database.error = undefined
    await t.resolves(opens.next())
  })
}

t.test('a connection that loses a room to an outage is closed, so that its next one joins again', async (t) => {
  for (const [error, connections] of [[refused, 0], [unexplained, 1]]) {
    const database = createDatabase()
    const { app, connect } = await startApp(t)
    const { connection, closed } = await connect(alice)
    await connection.join('room', { policy: database.policy })
    database.error = error
    await connection.refresh(sign(alice))
    t.hasStrict(app.wsAuth.stats(), { rooms: 0, connections })
    if (connections === 0) t.equal((await closed).code, 1013)
  }
})

t.test('a check that trips over a missing record looks like any refusal', async (t) => {
  const documents = { theirs: { owner: 'bob' } }
  const policy = ({ identity, resource }) => documents[resource.id].owner === identity.user
  const peer = await speak(await startChannels(t, { 'doc/:id': { policy } }), alice)
  const ask = (id) => peer.ask({ type: 'subscribe', id: 1, channel: `doc/${id}` })
  t.strictSame(await ask('missing'), await ask('theirs'))
})

t.test('the next user of a client is a newcomer', async (t) => {
  const server = await startApp(t, {
    defaultPolicy: ({ identity }) => identity.user === 'alice' || Promise.reject(unexplained)
  })
  const client = clientOf(t, server, alice)
  await queueOf(client, 'open').next()
  client.abort()
  client.claims = { sub: 'bob' }
  client.reconnect()
  await t.rejects(client.next(), { code: 'FST_WS_AUTH_FORBIDDEN' })
})

t.test('a hub\'s client is told that it may come back', async (t) => {
  for (const [error, allowReconnect] of [[refused, true], [unexplained, true], [deliberate, false]]) {
    const database = createDatabase()
    const server = await startHub(t, { policy: database.policy })
    const peer = await server.raw()
    database.error = error
    await server.app.wsAuth.all().reauthorize()
    t.hasStrict(await peer.read(), { type: 7, allowReconnect })
  }
})

t.test('a newcomer tries again only if the service is surely unreachable', async (t) => {
  for (const [error, status, willRetry] of [
    [refused, 503, true],
    [unexplained, 403, false],
    [deliberate, 403, false]
  ]) {
    const policy = () => Promise.reject(error)
    const server = await startChannels(t, { doc: { policy } })
    t.equal((await watch(clientOf(t, server, alice), 'doc').unsubscribed.next()).willRetry, willRetry)
    const guarded = await startApp(t, { defaultPolicy: policy })
    t.equal((await queueOf(clientOf(t, guarded, alice), 'close').next()).willReconnect, willRetry)
    t.equal((await guarded.upgrade('/ws', { token: sign(alice) })).status, status)
  }
})

t.test('a throw with a 4xx status is final, and so is a refusal that follows an outage', async (t) => {
  const database = createDatabase()
  let isMember = true
  const server = await startChannels(t, {
    doc: { policy: database.policy },
    news: { policy: [database.policy, () => isMember] }
  })
  const doc = await join(t, server, alice, 'doc')
  database.error = deliberate
  await connectionOf(server, 'alice').refresh(sign(alice))
  t.hasStrict(await doc.unsubscribed.next(), { code: 'FST_WS_AUTH_FORBIDDEN', willRetry: false })

  database.error = undefined
  const news = watch(doc.client, 'news')
  await news.subscribed.next()
  database.error = unexplained
  await connectionOf(server, 'alice').refresh(sign(alice))
  ;[database.error, isMember] = [undefined, false]
  t.strictSame([(await news.unsubscribed.next()).willRetry, (await news.unsubscribed.next()).willRetry], [true, false])
})
