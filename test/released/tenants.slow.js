// What 0.2 added, between that release and today's code. The tests share their nodes, so each has tenants of its own.
import { EventEmitter, on } from 'node:events'
import t from 'tap'
import WebSocket from 'ws'
import { gate } from '../helpers/app.js'
import { redisServer, startRedis } from '../helpers/redis.js'
import { released, releases } from '../helpers/released.js'
import { buildClient, packing } from '../hub/helpers.js'
import { brokerOptions, checkClient, identify, post, startNode, today, tokenOf } from './scenario.js'
import { checkLogouts, logOut, tenantApp } from './tenant-scenario.js'

const release = releases['0.2']

let tenants = 0
const newTenant = () => `team ${++tenants}`

/** Gives a function that takes the next value of this event. */
function follow (source, event) {
  const relay = new EventEmitter()
  const values = on(relay, 'value')
  source.on(event, (value) => relay.emit('value', value))
  return async () => (await values.next()).value[0]
}

function subscribe (client, name) {
  const channel = client.channel(name)
  const events = ['subscribed', 'unsubscribed', 'message', 'presence'].map((event) => [event, follow(channel, event)])
  return { channel, ...Object.fromEntries(events) }
}

/** The messages ahead of the text `end`, with bytes as arrays. */
async function upToEnd (next) {
  const messages = []
  for (let data; (data = await next()) !== 'end';) messages.push(data instanceof Uint8Array ? [...data] : data)
  return messages
}

/** A client of `code` that has subscribed to doc/1. It has one URL for all nodes, as behind a load balancer. */
async function arrive (t, code, node, claims) {
  const { connect } = await code.load('/client')
  let socket, absence
  const client = connect(`${node.url}/ws`, {
    token: async () => {
      await absence?.wait()
      return tokenOf(user.claims)
    },
    WebSocket: (url, protocols) => (socket = new WebSocket(`${node.url}/ws`, protocols)),
    backoff: { min: 1, max: 1 }
  })
  t.teardown(() => client.abort())
  client.on('error', () => {})
  const [opened, doc] = [follow(client, 'open'), subscribe(client, 'doc/1')]
  const user = {
    claims,
    client,
    doc,
    message: () => client.next(),
    vanish () {
      absence = gate()
      socket.terminate()
      return absence.reached
    },
    /** Gives whether the connection and the channel have resumed. */
    async comeBack (to) {
      node = to
      absence.release()
      return [(await opened()).resumed, (await doc.subscribed()).resumed]
    }
  }
  await opened()
  user.state = (await doc.subscribed()).state
  return user
}

/** Runs on a node, or with an emitter. The last send reaches every tenant, so that all can tell when they have all. */
async function addressTenant ({ wsAuth, hub, ANY }, team, otherTeam) {
  const tenant = wsAuth.within(team)
  const doc = tenant.channel('doc/1')
  tenant.all().send('to the tenant')
  tenant.to({ user: 'alice' }).send('to one alice')
  wsAuth.to({ role: 'admin', team: ANY }).send('to all admins')
  doc.send({ text: 'h\u00e9' })
  doc.send('{"stays":"text"}')
  doc.to({ role: 'admin' }).send(Uint8Array.of(0, 255))
  doc.except({ user: 'alice' }).send('not alice')
  hub.within(team).all().send('Event', [new Date(1e12), Uint8Array.of(0, 255), Infinity])
  for (const name of [team, otherTeam]) wsAuth.within(name).channel('doc/1').send('end')
  wsAuth.to({ team: [team, otherTeam] }).send('end')
  return [await tenant.to({ route: '/ws' }).count(), await doc.count(), await hub.within(team).all().count()]
}

/** `address` takes the two tenants, and runs `addressTenant` elsewhere than on `node`. */
async function checkSends (t, node, address) {
  const [team, otherTeam] = [newTenant(), newTenant()]
  const claims = [
    { sub: 'alice', role: 'admin', team },
    { sub: 'bob', team },
    { sub: 'alice', role: 'admin', team: otherTeam }
  ]
  const users = await Promise.all(claims.map((claims) => arrive(t, release, node, claims)))
  const hubClients = [[team, packing], [team], [otherTeam, packing]].map(([team, signalr]) => {
    return buildClient(t, `${node.origin}/hub`, { sub: 'dave', team }, { signalr })
  })
  await Promise.all(hubClients.map((client) => client.start()))

  t.strictSame(await address(team, otherTeam), [2, 2, 2])
  t.strictSame(await Promise.all(users.map(({ message }) => upToEnd(message))), [
    ['to the tenant', 'to one alice', 'to all admins'],
    ['to the tenant'],
    ['to all admins']
  ])
  t.strictSame(await Promise.all(users.map(({ doc }) => upToEnd(doc.message))), [
    [{ text: 'h\u00e9' }, '{"stays":"text"}', [0, 255]],
    [{ text: 'h\u00e9' }, '{"stays":"text"}', 'not alice'],
    []
  ])
  const values = [new Date(1e12), Uint8Array.of(0, 255), Infinity]
  const [[[date, bytes, number], ...more], asJson, elsewhere] = await Promise.all(
    hubClients.map((client) => client.drain())
  )
  t.strictSame([date, Uint8Array.from(bytes), number], values, 'a MessagePack client gets the types')
  t.strictSame([more, asJson, elsewhere], [[], [JSON.parse(JSON.stringify(values))], []])
}

/** Sends `text` to the tenant's connections and to its doc/1. */
function announce (node, team, text) {
  return node.run(async ({ wsAuth }, team, text) => {
    wsAuth.within(team).all().send(text)
    await wsAuth.within(team).channel('doc/1').publish(text)
  }, team, text)
}

/** A client of `code` drops off `node`, misses a message, and comes back to the node that `findNext` gives. */
async function checkResuming (t, code, node, findNext) {
  const team = newTenant()
  const alice = await arrive(t, code, node, { sub: 'alice', team })
  await announce(node, team, 'seen')
  t.strictSame([await alice.message(), await alice.doc.message()], ['seen', 'seen'])
  await alice.vanish()
  await announce(node, team, 'missed')
  const next = await findNext()
  t.strictSame(await alice.comeBack(next), [true, true], `the client of ${code.version} resumes`)
  await announce(next, team, 'end')
  t.strictSame([await upToEnd(alice.message), await upToEnd(alice.doc.message)], [['missed'], ['missed']])
}

function testClient (t, code, node) {
  t.test(`the client of ${code.version} on a node of ${node.code.version}`, async (t) => {
    t.test('sends, refreshes and reconnects', (t) => checkClient(t, code, node))

    t.test('gets a channel\'s state, results and errors', async (t) => {
      const { client, doc: { channel }, state } = await arrive(t, code, node, { sub: 'bob', team: newTenant() })
      t.strictSame(state, { id: '1', reader: 'bob' })
      t.strictSame(await channel.call('edit', 'text'), { saved: 'text' })
      await t.rejects(channel.call('edit', ''), {
        code: 'FST_WS_AUTH_CALL_ERROR', message: 'A document cannot be empty'
      })
      await t.rejects(channel.call('edit', 1), { code: 'FST_WS_AUTH_HUB_BAD_CALL' })
      await t.rejects(channel.call('purge'), { code: 'FST_WS_AUTH_FORBIDDEN' })
      await t.rejects(channel.call('crash'), { code: 'FST_WS_AUTH_CALLBACK_FAILED' })
      t.hasStrict(await subscribe(client, 'doc/secret').unsubscribed(), {
        code: 'FST_WS_AUTH_FORBIDDEN', willRetry: false
      })
    })

    t.test('loses its channels when it changes tenant, and can have those of the new one', async (t) => {
      const [before, after] = [newTenant(), newTenant()]
      const bob = await arrive(t, code, node, { sub: 'bob', team: before })
      bob.claims.team = after
      await bob.client.refresh()
      t.hasStrict(await bob.doc.unsubscribed(), { code: 'FST_WS_AUTH_FORBIDDEN', willRetry: false })
      const doc = subscribe(bob.client, 'doc/1')
      await doc.subscribed()
      await announce(node, before, 'for the old tenant')
      await announce(node, after, 'end')
      t.strictSame([await upToEnd(bob.message), await upToEnd(doc.message)], [[], []])
    })
  })
}

function testNodes (t, redis, from, to) {
  t.test(`from ${from.code.version} to ${to.code.version}`, async (t) => {
    t.test('a node\'s sends stay in their tenant', (t) =>
      checkSends(t, to, (...teams) => from.run(addressTenant, ...teams))
    )

    t.test('so do an emitter\'s, and it revokes', async (t) => {
      const [{ createEmitter, ANY }, { redisBroker }] = [
        await from.code.load('/emitter'),
        await from.code.load('/redis')
      ]
      const broker = redisBroker(redis.client({ lazyConnect: true }), brokerOptions)
      const emitter = await createEmitter({ broker, keys: ['team'], isolate: 'team' })
      t.teardown(() => emitter.close())
      await checkSends(t, to, (...teams) => addressTenant({ wsAuth: emitter, hub: emitter.hub('/hub'), ANY }, ...teams))

      const user = `user of ${newTenant()}`
      const peers = [
        await to.connect({ sub: user, team: newTenant() }),
        await to.connect({ sub: user, team: newTenant() })
      ]
      await emitter.revoke({ user })
      for (const peer of peers) t.equal((await peer.closed).code, 4401, 'in every tenant')
    })

    t.test('a call reaches the channel\'s other subscribers', async (t) => {
      const team = newTenant()
      const alice = await arrive(t, from.code, from, { sub: 'alice', team })
      const bob = await arrive(t, to.code, to, { sub: 'bob', team })
      await alice.doc.channel.call('edit', 'by alice')
      await announce(from, team, 'end')
      t.strictSame([await upToEnd(alice.doc.message), await upToEnd(bob.doc.message)], [[], [{ text: 'by alice' }]])
    })

    t.test('presence has the tenant\'s members on both nodes, each once', async (t) => {
      const team = newTenant()
      const enter = async (code, node, claims) => {
        const lobby = subscribe((await arrive(t, code, node, claims)).client, 'lobby')
        await lobby.subscribed()
        return lobby
      }
      const byUser = (members) => members.toSorted((a, b) => a.user.localeCompare(b.user))
      const presenceOf = async (lobby, count) => {
        for (;;) {
          const presence = await lobby.presence()
          if (presence.count === count) return presence
        }
      }
      const members = [{ user: 'alice', info: { roles: ['admin'] } }, { user: 'bob', info: { roles: [] } }]
      await enter(from.code, from, { sub: 'carol', team: newTenant() })
      const first = await enter(from.code, to, { sub: 'bob', team })
      await presenceOf(first, 1)
      const second = await enter(to.code, from, { sub: 'alice', role: 'admin', team })
      t.strictSame((await presenceOf(first, 2)).joined, [members[0]], 'a node is told who comes')
      t.strictSame(byUser((await presenceOf(second, 2)).members), members, 'and asks who is there')
      await presenceOf(await enter(to.code, from, { sub: 'bob', team }), 2)
      t.strictSame(
        byUser(await to.run(({ wsAuth }, team) => wsAuth.within(team).channel('lobby').members(), team)),
        members
      )

      await to.run(({ wsAuth }, team) => wsAuth.within(team).to({ user: 'alice' }).close(), team)
      t.hasStrict(await presenceOf(first, 1), { left: [members[0]], members: [members[1]] })
    })

    t.test('a position is honoured', async (t) => {
      for (const code of [release, today]) await checkResuming(t, code, from, () => to)
    })

    t.test('but not after a change of rights, nor in another tenant', async (t) => {
      const team = newTenant()
      const [alice, bob] = await Promise.all(['alice', 'bob'].map((sub) => arrive(t, release, from, { sub, team })))
      await Promise.all([alice.vanish(), bob.vanish()])
      await from.run(({ wsAuth }, team) => wsAuth.within(team).to({ user: 'alice' }).reauthorize(), team)
      bob.claims.team = newTenant()
      for (const user of [alice, bob]) t.strictSame(await user.comeBack(to), [false, false], user.claims.sub)
    })

    t.test('a ticket keeps its tenant, and logouts hold', async (t) => {
      const team = newTenant()
      const ticket = await post(from, '/ticket', { sub: 'alice', team })
      t.hasStrict(await identify(to, { ticket }), { user: 'alice', groups: { team: [team] } })
      await logOut(from, team)
      await checkLogouts(t, to, team)
    })

    t.test('nothing was skipped', async (t) => t.equal(await to.run((app) => app.wsAuth.stats().broker.skipped), 0))
  })
}

t.test('0.2 beside today\'s code', { skip: release.skip || released.skip || redisServer.skip }, async (t) => {
  const [redis, app] = [await startRedis(t), await tenantApp(t)]
  const old = await startNode(t, release, redis, app)
  const current = await startNode(t, today, redis, app)
  const overOldBroker = await startNode(t, today.withBrokerOf(release), redis, app)

  testClient(t, release, current)
  testClient(t, today, old)
  t.test('the client of 0.1, which knows none of this, works', (t) => checkClient(t, released, current))
  for (const other of [old, overOldBroker]) {
    testNodes(t, redis, other, current)
    testNodes(t, redis, current, other)
  }

  t.test('a node that starts after the released one has stopped replays what that one left in Redis', (t) => {
    return checkResuming(t, release, old, async () => {
      for (const node of [old, current, overOldBroker]) await node.run((app) => app.close())
      return startNode(t, today, redis, app)
    })
  })
})
