import { createHash, randomBytes } from 'node:crypto'
import fc from 'fast-check'
import { sign, startApp } from '../helpers/app.js'
import { joinAsSender, joinBroker, message, numbers } from '../helpers/broker-link.js'
import { until } from '../helpers/redis.js'

/** What every broker must do. Each `createBroker()` gives the broker of a separate app, for all of its nodes. */
export function brokerSuite (t, createBroker) {
  t.test('links', (t) => linkSuite(t, createBroker))
  t.test('calls', (t) => callSuite(t, createBroker))
  t.test('apps', (t) => appSuite(t, createBroker))
}

async function linkSuite (t, createBroker) {
  function joinThree (t, broker = createBroker()) {
    return Promise.all([1, 2, 3].map(() => joinBroker(t, broker)))
  }

  t.test('any selector, text and bytes reach each other node unchanged', async (t) => {
    const [a, b, c] = await joinThree(t)
    const data = fc.oneof(fc.string({ unit: 'binary' }), fc.uint8Array().map((bytes) => bytes.subarray(1)))
    const selector = fc.oneof(
      fc.constant('same'),
      fc.json().map((text) => JSON.parse(JSON.stringify(JSON.parse(text))))
    )
    const deliveries = [
      ...fc.sample(fc.record({ selector, data }), { seed: 1, numRuns: 500 }),
      message('\ufeff'),
      message(randomBytes(3_000_000))
    ]
    for (const delivery of deliveries) a.link.send(delivery)
    await a.link.ask('all read?')
    const digest = ({ selector, data }) =>
      [JSON.stringify(selector), typeof data, createHash('sha256').update(data).digest('hex')].join()
    for (const node of [b, c]) t.strictSame(node.deliveries.map(digest), deliveries.map(digest))
    t.strictSame(a.deliveries, [])
  })

  t.test('a question gets one answer from each other node, and none from one that has closed', async (t) => {
    const [a, b, c] = await joinThree(t)
    t.strictSame((await a.link.ask('count')).map(({ from }) => from).sort(), [b.id, c.id].sort())
    await c.link.close()
    t.strictSame(await a.link.ask({ n: [1] }), [{ command: { n: [1] }, from: b.id }])
    await b.link.close()
    t.strictSame(await a.link.ask('count'), [])
  })

  t.test('a slow answer holds up no message', async (t) => {
    const broker = createBroker()
    let release
    const a = await joinBroker(t, broker)
    const b = await joinBroker(t, broker, { answer: () => new Promise((resolve) => { release = resolve }) })
    const asking = a.link.ask('slow')
    a.link.send(message('next'))
    await b.receives('next')
    release('done')
    t.strictSame(await asking, ['done'])
  })

  t.test('a sender that is no node reaches every node, and is never asked', { skip: !createBroker().connectSender && 'this broker has no senders' }, async (t) => {
    const broker = createBroker()
    const [a, b, c] = await joinThree(t, broker)
    const sender = await joinAsSender(t, broker)
    const revocation = { kind: 'user', value: 'alice', at: 1 }
    sender.send(message('sent'))
    await sender.publish(message('published'))
    await sender.revoke(revocation)
    for (const node of [a, b, c]) {
      t.strictSame([node.received(), [...node.revocations()]], [['sent', 'published'], [revocation]])
    }
    t.strictSame((await sender.ask('count')).map(({ from }) => from).sort(), [a.id, b.id, c.id].sort())
    t.equal((await a.link.ask('count')).length, 2)
    sender.send(message('last words'))
    await sender.close()
    await b.receives('last words')
    t.strictSame([...(await joinBroker(t, broker)).revocations()], [revocation])
  })

  t.test('a ticket goes to one taker, and to none once it has lapsed', async (t) => {
    const nodes = await joinThree(t)
    const { link } = nodes[0]
    await link.putTicket('key', '{"é":"\ud800"}', 60_000)
    const taken = await Promise.all([...nodes, ...nodes].map((node) => node.link.takeTicket('key')))
    t.strictSame(taken.filter((value) => value !== undefined), ['{"é":"\ud800"}'])
    await link.putTicket('brief', 'value', 1)
    const lapsedAt = Date.now() + 5
    await until(() => Date.now() > lapsedAt)
    t.equal(await link.takeTicket('brief'), undefined)
  })
}

async function callSuite (t, createBroker) {
  const skip = !(await joinBroker(t, createBroker())).link.calls && 'this broker keeps no calls'

  async function joinTwo (t) {
    const broker = createBroker()
    const [{ link }, other] = [await joinBroker(t, broker), await joinBroker(t, broker)]
    const claim = (fields) => ({ holder: 'alice', slot: 's', number: 1, tag: 'first', era: link.calls.era, ...fields })
    return { link, a: link.calls, b: other.link.calls, claim }
  }

  t.test('of many tries of a call, one gets the claim, and the others its outcome', { skip }, async (t) => {
    const { a, b, claim } = await joinTwo(t)
    const replies = await Promise.all([a, b, a, b].map((store, nth) => store.claim(claim({ tag: `try${nth}` }))))
    const { tag } = replies[0]
    for (const reply of replies) t.strictSame([reply.tag, reply.outcome, reply.isAlive], [tag, undefined, true])
    await a.finish(claim({ tag: 'loser' }), 'ignored')
    await a.finish(claim({ tag }), '"é \\u0000\n"')
    await a.finish(claim({ tag }), 'too late')
    t.hasStrict(await b.claim(claim()), { number: 1, tag, outcome: '"é \\u0000\n"' })
    t.hasStrict(await b.claim(claim({ holder: 'bob' })), { tag: 'first' })
  })

  t.test('a later call takes the slot, and an earlier one cannot take it back', { skip }, async (t) => {
    const { a, b, claim } = await joinTwo(t)
    const later = claim({ number: Number.MAX_SAFE_INTEGER, tag: 'later' })
    await a.claim(claim())
    await a.finish(claim(), 'old')
    t.equal((await b.claim(later)).outcome, undefined)
    await a.finish(claim(), 'old')
    const { number, tag, outcome } = await a.claim(claim())
    t.strictSame([number, tag, outcome], [later.number, 'later', undefined])
  })

  t.test('a call from another era is found, but never claimed', { skip }, async (t) => {
    const { a, b, claim } = await joinTwo(t)
    t.strictSame(await b.claim(claim({ era: 'past' })), { era: a.era })
    t.hasStrict(await a.claim(claim({ tag: 'now' })), { tag: 'now' })
    t.hasStrict(await b.claim(claim({ era: 'past' })), { tag: 'now' })
  })

  t.test('a record says when its node has gone', { skip }, async (t) => {
    const { link, a, b, claim } = await joinTwo(t)
    await a.claim(claim())
    await link.close()
    t.equal((await b.claim(claim({ tag: 'second' }))).isAlive, false)
  })

  t.test('a holder has room for 8 MiB of outcomes, and a new call in a slot frees the last one\'s', { skip }, async (t) => {
    const { a, claim } = await joinTwo(t)
    async function keptSize (fields) {
      await a.claim(claim(fields))
      await a.finish(claim(fields), 'x'.repeat(3_000_000))
      return (await a.claim(claim(fields))).outcome.length
    }
    const sizes = []
    for (const fields of [{ slot: 'a' }, { slot: 'b' }, { slot: 'c' }, { holder: 'bob' }, { slot: 'a', number: 2 }]) {
      sizes.push(await keptSize(fields))
    }
    t.strictSame(sizes, [3_000_000, 3_000_000, 0, 3_000_000, 3_000_000])
  })

  t.test('a holder has 20,000 slots, and can go on using them', { skip }, async (t) => {
    const { a, claim } = await joinTwo(t)
    for (let start = 0; start < 20_000; start += 500) {
      await Promise.all(numbers(start, start + 500).map((slot) => a.claim(claim({ slot }))))
    }
    t.equal(await a.claim(claim()), 'full')
    t.hasStrict(await a.claim(claim({ slot: '19999', number: 2 })), { number: 2 })
    t.hasStrict(await a.claim(claim({ holder: 'bob' })), { number: 1 })
  })
}

async function appSuite (t, createBroker) {
  function addTicketRoute (app) {
    app.post('/ticket', { policy: 'authenticated' }, (request) => app.wsAuth.createTicket(request))
  }
  const startOn = (t, broker, options) => startApp(t, { broker, claims: { tenant: 'org' }, ...options }, addTicketRoute)
  const ticketFrom = async ({ app }, claims) =>
    (await app.inject({ method: 'POST', url: '/ticket', headers: { authorization: `Bearer ${sign(claims)}` } })).body

  /** Alice is on the first node; Bob and Carol are on the second. */
  async function startPair (t, options) {
    const broker = createBroker()
    const [a, b] = await Promise.all([startOn(t, broker, options), startOn(t, broker, options)])
    const alice = await a.connect({ sub: 'alice', role: 'admin', org: 'acme' })
    const bob = await b.connect({ sub: 'bob', roles: ['admin', 'auditor'], org: 'acme', jti: 'b', sid: 'one' })
    const carol = await b.connect({ sub: 'carol', role: 'admin', org: 'other' })
    /** All that each of them has been sent; a count is answered after the sends before it. */
    const mail = () =>
      a.app.wsAuth.all().count().then(() => Promise.all([alice, bob, carol].map((peer) => peer.drain())))
    return { broker, a, b, here: a.app.wsAuth, alice, bob, carol, mail }
  }

  t.test('a send reaches the selected connections of every node, once each', async (t) => {
    const { here, mail } = await startPair(t)
    here.to({ role: ['admin', 'auditor'], tenant: 'acme' }).send('text')
    here.all().except({ user: 'bob' }).send({ json: true })
    await here.to({ user: 'bob' }).publish(Buffer.from([0, 255]))
    t.strictSame(await mail(), [['text', '{"json":true}'], ['text', Buffer.from([0, 255])], ['{"json":true}']])
  })

  t.test('a target with a missing value reaches nobody on any node', async (t) => {
    const { here, mail } = await startPair(t)
    for (const target of [
      { tenant: undefined, role: 'admin' },
      { tenant: null, role: 'admin' },
      { user: [] },
      { user: [undefined] },
      {}
    ]) {
      here.to(target).send('secret')
      t.equal(await here.to(target).count(), 0)
    }
    t.strictSame(await mail(), [[], [], []])
  })

  t.test('sends, joins, leaves and a close take effect in the order of the calls', async (t) => {
    const { here, bob } = await startPair(t)
    const [user, room] = [here.to({ user: 'bob' }), here.to({ room: 'r' })]
    room.send('before joining')
    const calls = [user.join('r')]
    for (const number of numbers(0, 1000)) room.send(number)
    calls.push(user.leave('r'))
    room.send('after leaving')
    user.send('last')
    await Promise.all([...calls, user.close(4000, 'bye')])
    t.strictSame(await bob.closed, { code: 4000, reason: 'bye' })
    t.strictSame(await bob.drain(), [...numbers(0, 1000), 'last'])
  })

  t.test('count and list cover every node', async (t) => {
    const { here, b, alice, bob } = await startPair(t)
    t.equal(await here.all().count(), 3)
    const listed = await here.to({ tenant: 'acme' }).list()
    t.matchStrict(listed.sort((x, y) => x.user.localeCompare(y.user)), [
      { id: alice.connection.id, user: 'alice' },
      { id: bob.connection.id, user: 'bob', route: '/ws', connectedAt: Number }
    ])
    t.equal(listed.length, 2)
    await b.app.close()
    t.equal(await here.all().count(), 1)
  })

  t.test('reauthorize regroups and closes on other nodes', async (t) => {
    const changes = {}
    const transformClaims = async (payload) => ({ ...payload, ...changes[payload.sub] })
    const { here, carol } = await startPair(t, { transformClaims, defaultPolicy: { roles: ['admin'] } })
    Object.assign(changes, { bob: { org: 'new' }, carol: { role: 'guest' } })
    await here.all().reauthorize()
    t.matchStrict(await here.to({ tenant: 'new' }).list(), [{ user: 'bob' }])
    t.equal((await carol.closed).code, 4403)
  })

  for (const target of [{ user: 'bob' }, { jti: 'b' }, { sid: 'one' }]) {
    t.test(`revoking a ${Object.keys(target)} holds on every node once it resolves, and on nodes to come`, async (t) => {
      const { broker, here, b, bob } = await startPair(t)
      const token = sign({ sub: 'bob', jti: 'b', sid: 'one' })
      await here.revoke(target)
      t.strictSame([...b.app.wsAuth.all().local()].map(({ identity }) => identity.user), ['carol'])
      t.equal((await bob.closed).code, 4401)
      for (const node of [b, await startOn(t, broker)]) t.equal((await node.upgrade('/ws', { token })).status, 401)
    })
  }

  t.test('a ticket from one node opens one connection on any', async (t) => {
    const { a, b } = await startPair(t)
    const ticket = await ticketFrom(a, { sub: 'dave' })
    const results = await Promise.all([b, a, b, a].map((node) => node.upgrade(`/ws?ws_ticket=${ticket}`)))
    t.strictSame(results.map(({ status }) => status).sort(), [101, 401, 401, 401])
    t.equal((await b.upgrade(`/ws?ws_ticket=${await ticketFrom(a, { sub: 'dave' })}`)).status, 101)
  })

  t.test('two apps see nothing of each other', async (t) => {
    const { here, a, mail } = await startPair(t)
    const other = await startOn(t, createBroker())
    await other.connect({ sub: 'bob' })
    await other.app.wsAuth.all().publish('not yours')
    t.equal(await other.app.wsAuth.all().count(), 1)
    await other.app.wsAuth.revoke({ user: 'bob' })
    t.equal((await other.upgrade(`/ws?ws_ticket=${await ticketFrom(a, { sub: 'dave' })}`)).status, 401)
    t.strictSame([await mail(), await here.all().count()], [[[], [], []], 3])
  })
}
