import { randomUUID } from 'node:crypto'
import { memoryBroker } from 'fastify-ws-auth'
import t from 'tap'
import { gate, sign } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { brokerOn } from '../helpers/broker-link.js'
import { testOnStores } from '../helpers/stores.js'
import { clientOf, connectionOf, join, speak, startChannels, TENANTS, watch } from './helpers.js'

const ROOM = {
  policy: ({ identity }) => !identity.claims.banned,
  presence: ({ claims }) => ({ name: claims.name ?? claims.sub })
}

const usersOf = (members) => members.map(({ user }) => user).sort()

/** The tests, which run on each broker. They get `startCluster` for it. */
const cases = []
const testOnBrokers = (title, run) => cases.push({ title, run })

/** Nodes on a broker with faults, and a clock that the test moves. */
async function startClusterOn (shared, t, count, { room, options } = {}) {
  const clock = fakeClock(t)
  const links = new Set()
  const channels = []
  async function startNode () {
    /** `silent` drops what the node sends; `answers` is a gate for what it is told in return for a question. */
    const faults = {}
    const broker = {
      async connect (node) {
        const answer = async (command) => faults.silent || command === 'all read?' ? null : node.answer(command)
        const link = await shared.connect({ ...node, answer })
        links.add(link)
        return {
          get trusted () { return link.trusted },
          publish: (delivery) => link.publish(delivery),
          revoke: (revocation) => link.revoke(revocation),
          close: () => links.delete(link) && link.close(),
          send: (delivery) => faults.silent || link.send(delivery),
          async ask (command) {
            const answers = await link.ask(command)
            await faults.answers?.wait()
            return answers
          }
        }
      }
    }
    return Object.assign(
      await startChannels(t, { room: { ...ROOM, ...room }, sync: {} }, { broker, heartbeat: false, ...options }),
      { faults }
    )
  }
  /** Moves the clock, with all that is on the sockets handled before and after. The broker carries all in between. */
  async function pass (duration) {
    const carry = () => Promise.all([...links].map((link) => link.ask('all read?')))
    // A call on a link that is already closing would wait for the next link.
    const ping = ({ sync, client }) => new Promise((resolve) => {
      client.on('close', resolve)
      sync.call('ping').then(resolve, resolve)
    })
    const settle = () => Promise.all(channels.filter(({ client }) => client.state === 'open').map(ping))
    await settle()
    await carry()
    for (let left = duration; left > 0;) {
      // Each step is the broker's latency, which matters at both ends.
      const step = left > 2000 && duration - left > 500 ? 1000 : Math.min(left, 100)
      left -= step
      await clock.tickAsync(step)
      await carry()
    }
    await settle()
  }
  async function enter (node, claims) {
    const channel = await join(t, node, claims, 'room', { backoff: { min: 1e6, max: 1e6 } })
    channels.push(Object.assign(channel, { sync: channel.client.channel('sync') }))
    return channel
  }
  const nodes = []
  while (nodes.length < count) nodes.push(await startNode())
  return { nodes, startNode, pass, enter, clock }
}

/** Who has joined and left since the last look. */
function changesOf ({ presence }) {
  const events = presence.unread.splice(0)
  return { joined: usersOf(events.flatMap(({ joined }) => joined)), left: usersOf(events.flatMap(({ left }) => left)) }
}

const NO_CHANGE = { joined: [], left: [] }

async function moveTo (channel, { url }) {
  channel.client.url = `${url}/ws`
  await channel.subscribed.next()
}

testOnBrokers('there is one entry per user over tabs and nodes, also for one who never listens, and changes come in batches', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2)
  const alice = await enter(one, { sub: 'alice', name: 'Alice' })
  await pass(300)
  const entry = { user: 'alice', info: { name: 'Alice' } }
  t.strictSame(alice.presence.unread.splice(0), [{ members: [entry], joined: [entry], left: [], count: 1 }])
  const tabs = [await enter(one, { sub: 'bob' }), await enter(two, { sub: 'bob' })]
  await clientOf(t, one, { sub: 'deaf' }).channel('room').call('ping')
  await pass(300)
  t.equal(alice.presence.unread.length, 1)
  t.strictSame(changesOf(alice), { joined: ['bob', 'deaf'], left: [] })
  for (const members of [tabs[1].members, await two.app.wsAuth.channel('room').members()]) {
    t.strictSame(usersOf(members), ['alice', 'bob', 'deaf'])
  }

  tabs[0].leave()
  await pass(20_000)
  t.strictSame(changesOf(alice), NO_CHANGE)
  tabs[1].leave()
  await pass(6000)
  t.strictSame(changesOf(alice), { joined: [], left: ['bob'] })
})

testOnBrokers('a user who is back within five seconds, on any node, never left', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2)
  const [alice, bob] = [await enter(one, { sub: 'alice' }), await enter(one, { sub: 'bob' })]
  await pass(10_000)
  for (const channel of [alice, bob]) changesOf(channel)
  connectionOf(one, 'bob').socket.terminate()
  await pass(4990)
  await moveTo(bob, two)
  await pass(20_000)
  t.strictSame([changesOf(alice), changesOf(bob)], [NO_CHANGE, NO_CHANGE])
})

testOnBrokers('one who is revoked, thrown out or loses the policy leaves at once, even while away', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2)
  const alice = await enter(one, { sub: 'alice' })
  const users = ['away', 'banned', 'closed', 'revoked']
  const [, banned] = await Promise.all(users.map((sub) => enter(two, { sub })))
  await pass(300)
  changesOf(alice)
  connectionOf(two, 'away').socket.terminate()
  for (const user of ['away', 'revoked']) await one.app.wsAuth.revoke({ user })
  await one.app.wsAuth.to({ user: 'closed' }).close()
  await connectionOf(two, 'banned').refresh(sign({ sub: 'banned', banned: true }))
  changesOf(banned)
  await pass(200)
  t.strictSame(changesOf(alice), { joined: [], left: users })
  t.strictSame([banned.members, banned.presence.unread], [[], []])
})

testOnBrokers('one who loses the policy while away leaves at once, and one who keeps it stays', async (t, startCluster) => {
  const banned = new Set()
  const policy = async (context) =>
    ROOM.policy(context) && context.resource !== undefined && !banned.has(context.identity.user)
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2, { room: { policy } })
  const alice = await enter(one, { sub: 'alice' })
  const [, , refreshed, refused] = await Promise.all(
    ['by channel', 'by user', 'refreshed', 'refused', 'welcome'].map((sub) => enter(two, { sub }))
  )
  await pass(300)
  changesOf(alice)
  for (const user of ['by channel', 'by user', 'welcome']) connectionOf(two, user).socket.terminate()
  for (const channel of [refreshed, refused]) channel.leave()
  await pass(100)
  for (const [user, tell] of Object.entries({
    'by user': () => one.app.wsAuth.to({ user: 'by user' }).reauthorize(),
    'by channel': () => one.app.wsAuth.channel('room').reauthorize(),
    refreshed: () => connectionOf(two, 'refreshed').refresh(sign({ sub: 'refreshed' })),
    refused: () => watch(clientOf(t, two, { sub: 'refused' }), 'room').unsubscribed.next()
  })) {
    banned.add(user)
    await tell()
    await pass(400)
    t.strictSame(changesOf(alice), { joined: [], left: [user] })
  }
})

/** Bob's name in the observers' lists and in `members()`, each value once. */
async function namesOfBob (nodes, observers) {
  const asked = await Promise.all(nodes.map(({ app }) => app.wsAuth.channel('room').members()))
  const lists = [...asked, ...observers.map(({ members }) => members)]
  return [...new Set(lists.map((members) => members.find(({ user }) => user === 'bob')?.info.name))]
}

testOnBrokers('the latest info of a user\'s open tabs is shown, whichever nodes they are on', async (t, startCluster) => {
  const { nodes, pass, enter } = await startCluster(t, 2)
  const [one, two] = nodes
  const observers = [await enter(one, { sub: 'alice' }), await enter(two, { sub: 'carol' })]
  const tabs = []
  const open = async (node, name) => tabs.push(await enter(node, { sub: 'bob', name }))
  const refresh = (node, name) => connectionOf(node, 'bob').refresh(sign({ sub: 'bob', name }))
  const steps = [
    ['X', () => open(one, 'X')],
    ['Y', () => open(two, 'Y')],
    ['X', () => open(one, 'X')],
    ['X', () => two.app.wsAuth.to({ connection: connectionOf(two, 'bob').id }).reauthorize()],
    ['Y', () => refresh(two, 'Y')],
    ['X', () => refresh(one, 'X')],
    ['Z', () => open(one, 'Z')],
    ['X', () => tabs.pop().leave()],
    ['W', () => open(two, 'W')],
    ['X', () => tabs.pop().leave()],
    ['V', () => refresh(two, 'V')],
    ['X', () => tabs[1].leave()]
  ]
  for (const [name, act] of steps) {
    await act()
    await pass(300)
    t.strictSame(await namesOfBob(nodes, observers), [name], String(act))
  }
})

testOnBrokers('later info wins over that of a node whose clock is ahead', async (t, startCluster) => {
  const { nodes, pass, enter, clock } = await startCluster(t, 3)
  const [fast, watching, empty] = nodes
  const observers = [await enter(watching, { sub: 'alice' })]
  const now = Date.now()
  clock.setSystemTime(now + 60_000)
  await enter(fast, { sub: 'bob', name: 'X' })
  clock.setSystemTime(now)
  await pass(300)
  for (const [node, name] of [[watching, 'Y'], [empty, 'Z']]) {
    await enter(node, { sub: 'bob', name })
    await pass(400)
    t.strictSame(await namesOfBob(nodes, observers), [name])
  }
})

for (const oldNode of ['runs', 'has shut down']) {
  testOnBrokers(`one who has changed node and then loses the channel leaves at once, when the old node ${oldNode}`, async (t, startCluster) => {
    const banned = new Set()
    const policy = (context) => ROOM.policy(context) && !banned.has(context.identity.user)
    const cluster = await startCluster(t, 4, { room: { policy }, options: TENANTS })
    const { nodes: [old, next, watching, empty], pass, enter } = cluster
    const acme = watching.app.wsAuth.within('acme')
    const claimsOf = (sub, more) => ({ sub, org: 'acme', ...more })
    const refresh = (sub, more) => connectionOf(next, sub).refresh(sign(claimsOf(sub, more)))
    const afterMoving = {
      refreshed: (sub) => refresh(sub, { banned: true }),
      moved: (sub) => refresh(sub, { org: 'umbrella' }),
      reauthorized: (user) => banned.add(user) && acme.to({ user }).reauthorize(),
      closed: (user) => acme.to({ user }).close(),
      'new token revoked': (jti) => acme.revoke({ jti })
    }
    const whileAway = {
      refused: (sub) => watch(clientOf(t, empty, claimsOf(sub, { banned: true })), 'room').unsubscribed.next(),
      revoked: (user) => acme.revoke({ user })
    }
    const cases = { ...afterMoving, ...whileAway }
    const alice = await enter(watching, claimsOf('alice'))
    for (const sub of [...Object.keys(cases), 'two tabs', 'namesake']) await enter(old, claimsOf(sub))
    await pass(300)
    changesOf(alice)
    if (oldNode === 'runs') for (const { socket } of old.app.wsAuth.all().local()) socket.terminate()
    else await old.app.close()
    for (const sub of [...Object.keys(afterMoving), 'two tabs']) await enter(next, claimsOf(sub, { jti: sub }))
    await enter(watching, claimsOf('two tabs'))
    await pass(200)

    await refresh('two tabs', { banned: true })
    await watching.app.wsAuth.within('umbrella').revoke({ user: 'namesake' })
    await acme.revoke({ user: 'namesake', issuer: 'another' })
    for (const [user, lose] of Object.entries(cases)) {
      await lose(user)
      await pass(200)
      t.strictSame(changesOf(alice), { joined: [], left: [user] })
    }
    t.strictSame(usersOf(alice.members), ['alice', 'namesake', 'two tabs'])
    t.strictSame(usersOf(await acme.channel('room').members()).filter((user) => user in cases), [])
  })
}

testOnBrokers('one who has moved to another tenant, or to none, is not listed as away', async (t, startCluster) => {
  const tenants = {}
  const transformClaims = (payload) => ({ ...payload, org: tenants[payload.sub] ?? payload.org })
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2, { options: { ...TENANTS, transformClaims } })
  const users = ['alice', 'refreshed', 'reauthorized', 'dismissed']
  const [alice, refreshed] = await Promise.all(
    users.map((sub, nth) => enter(nth === 0 ? one : two, { sub, org: 'acme' }))
  )
  await pass(300)
  changesOf(alice)
  refreshed.leave()
  for (const user of users.slice(2)) connectionOf(two, user).socket.terminate()
  await pass(100)
  await connectionOf(two, 'refreshed').refresh(sign({ sub: 'refreshed', org: 'umbrella' }))
  Object.assign(tenants, { reauthorized: 'umbrella', dismissed: '' })
  await one.app.wsAuth.within('acme').to({ user: users.slice(2) }).reauthorize()
  await pass(300)
  t.strictSame(changesOf(alice), { joined: [], left: users.slice(1).sort() })
})

testOnBrokers('info that is deep or odd crosses nodes, and info that cannot be made refuses that subscription alone', async (t, startCluster) => {
  const circle = {}
  circle.self = circle
  const good = {
    deep: JSON.parse('['.repeat(512) + ']'.repeat(512)),
    odd: JSON.parse('{"__proto__":{"a":"\\ud800\\n"}}')
  }
  const bad = {
    circle,
    big: 1n,
    abyss: JSON.parse('['.repeat(1e5) + ']'.repeat(1e5)),
    thrown: { toJSON () { throw new Error('a secret') } }
  }
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2, {
    room: { presence: ({ user }) => good[user] ?? bad[user] }
  })
  const [deep] = [await enter(one, { sub: 'deep' }), await enter(two, { sub: 'odd' })]
  for (const sub of Object.keys(bad)) {
    const { client, unsubscribed } = watch(clientOf(t, two, { sub }, { backoff: { min: 1e6, max: 1e6 } }), 'room')
    t.matchStrict(await unsubscribed.next(), { code: /CALLBACK_FAILED|LIMIT_EXCEEDED/, message: /presence/ })
    await client.channel('sync').call('ping')
  }
  await pass(300)
  t.equal(JSON.stringify(deep.members.map(({ info }) => info)), JSON.stringify(Object.values(good)))
})

testOnBrokers('the info follows a refresh, and too much of it refuses that subscription alone', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2)
  const [alice] = [await enter(one, { sub: 'alice' }), await enter(two, { sub: 'bob' })]
  await pass(300)
  changesOf(alice)
  await connectionOf(two, 'bob').refresh(sign({ sub: 'bob', name: 'Robert' }))
  await pass(200)
  t.strictSame(alice.members[1], { user: 'bob', info: { name: 'Robert' } })
  t.strictSame(changesOf(alice), NO_CHANGE)
  const long = watch(clientOf(t, one, { sub: 'long', name: 'é'.repeat(600) }), 'room')
  t.matchStrict(await long.unsubscribed.next(), {
    code: 'FST_WS_AUTH_LIMIT_EXCEEDED', message: /presence info/, willRetry: false
  })
  await t.resolves(long.client.channel('sync').call('ping'))
})

testOnBrokers('a silent node\'s users leave within 15 s, and are back when it is', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2)
  const [alice] = [await enter(one, { sub: 'alice' }), await enter(two, { sub: 'bob' })]
  await pass(300)
  changesOf(alice)
  two.faults.silent = true
  await pass(5000)
  t.strictSame(changesOf(alice), NO_CHANGE)
  await pass(6000)
  t.strictSame(changesOf(alice), { joined: [], left: ['bob'] })
  two.faults.silent = false
  await pass(3000)
  t.strictSame(changesOf(alice), { joined: ['bob'], left: [] })
})

testOnBrokers('a note that the broker has lost is made up for', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2)
  const [alice] = [await enter(one, { sub: 'alice' }), await enter(two, { sub: 'bob' })]
  await pass(3000)
  changesOf(alice)
  two.faults.silent = true
  await enter(two, { sub: 'carol' })
  await two.app.wsAuth.to({ user: 'bob' }).close()
  await pass(200)
  two.faults.silent = false
  await pass(3000)
  t.strictSame(changesOf(alice), { joined: ['carol'], left: ['bob'] })
})

testOnBrokers('a member who leaves just as a newcomer\'s node fetches the list is not left in it', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2)
  await Promise.all([enter(two, { sub: 'bob' }), enter(two, { sub: 'carol' })])
  await pass(300)
  one.faults.answers = gate()
  const alice = await enter(one, { sub: 'alice' })
  await pass(100)
  await one.faults.answers.reached
  await two.app.wsAuth.to({ user: 'bob' }).close()
  await pass(100)
  one.faults.answers.release()
  await pass(100)
  t.strictSame(changesOf(alice), { joined: ['alice', 'carol'], left: [] })
})

testOnBrokers('a deploy that replaces every node leaves no ghosts, and no leave and join for those who came back', async (t, startCluster) => {
  const { nodes, startNode, pass, enter } = await startCluster(t, 2)
  const [alice, bob] = [
    await enter(nodes[0], { sub: 'alice' }),
    await enter(nodes[1], { sub: 'bob' }),
    await enter(nodes[1], { sub: 'ghost' })
  ]
  await pass(10_000)
  for (const channel of [alice, bob]) changesOf(channel)
  for (const { app } of nodes) await app.close()
  const fresh = [await startNode(), await startNode()]
  await moveTo(alice, fresh[0])
  await pass(3000)
  await moveTo(bob, fresh[1])
  await pass(300)
  await pass(6000)
  for (const channel of [alice, bob]) t.strictSame(changesOf(channel), { joined: [], left: ['ghost'] })
  t.strictSame(usersOf(await fresh[0].app.wsAuth.channel('room').members()), ['alice', 'bob'])
})

testOnBrokers('a node that shuts down leaves its users to the others for the grace period', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2)
  const [alice, bob] = [
    await enter(one, { sub: 'alice' }),
    await enter(two, { sub: 'bob' }),
    await enter(two, { sub: 'ghost' })
  ]
  await pass(300)
  changesOf(alice)
  await two.app.close()
  await pass(4900)
  await moveTo(bob, one)
  await pass(600)
  t.strictSame(changesOf(alice), { joined: [], left: ['ghost'] })
})

testOnBrokers('past maxListedMembers a channel reports only a count', async (t, startCluster) => {
  const { nodes: [node], pass, enter } = await startCluster(t, 1, { room: { maxListedMembers: 2 } })
  const [alice] = [await enter(node, { sub: 'alice' }), await enter(node, { sub: 'bob' })]
  await pass(300)
  const carol = await enter(node, { sub: 'carol' })
  await pass(100)
  for (const { presence } of [alice, carol]) {
    t.strictSame(presence.unread.at(-1), { members: [], joined: [], left: [], count: 3 })
  }
  t.equal((await node.app.wsAuth.channel('room').members()).length, 3)
  await node.app.wsAuth.to({ user: 'bob' }).close()
  await pass(100)
  t.strictSame(usersOf(alice.members), ['alice', 'carol'])
})

testOnBrokers('presence is separate per tenant, also for a client that comes back in another', async (t, startCluster) => {
  const { nodes: [one, two], pass, enter } = await startCluster(t, 2, { options: TENANTS })
  const [alice, bob] = [await enter(one, { sub: 'alice', org: 'acme' }), await enter(two, { sub: 'bob', org: 'acme' })]
  const carol = await enter(two, { sub: 'carol', org: 'umbrella' })
  await pass(300)
  t.strictSame([usersOf(alice.members), usersOf(carol.members)], [['alice', 'bob'], ['carol']])
  t.strictSame(usersOf(await one.app.wsAuth.within('umbrella').channel('room').members()), ['carol'])
  bob.client.claims = { sub: 'bob', org: 'umbrella' }
  await moveTo(bob, one)
  await pass(300)
  t.strictSame(usersOf(bob.members), ['bob', 'carol'])
})

testOnBrokers('an anonymous subscriber sees the members and is none; the wire is as the protocol says', async (t, startCluster) => {
  const policy = 'anonymous'
  const { nodes: [node], pass, enter } = await startCluster(t, 1, {
    room: { policy },
    options: { defaultPolicy: policy }
  })
  await enter(node, { sub: 'alice' })
  const peer = await speak(node, {}, { protocols: ['ws-auth.v1'] })
  await peer.ask({ type: 'subscribe', id: 1, channel: 'room' })
  await pass(300)
  const [head, payload] = (await peer.next()).split('\n')
  t.equal(head, '\x17{"c":"room","j":1,"m":1}')
  t.matchStrict(JSON.parse(payload), {
    count: 1, members: [[String, 'alice', { name: 'alice' }]], scope: String, settling: Number
  })
})

function runCases (t, createBroker) {
  const startCluster = (...args) => startClusterOn(createBroker(), ...args)
  for (const { title, run } of cases) t.test(title, (t) => run(t, startCluster))
}

runCases(t, memoryBroker)

// The moving clock must not make a store seem silent.
const patient = { timeout: 600_000, answerTimeout: 600_000, nodeTimeout: 600_000, grace: Infinity }
testOnStores(t, 'presence', (t, store) => runCases(t, () => brokerOn(store, { ...patient, prefix: randomUUID() })))
