import { on, once } from 'node:events'
import fc from 'fast-check'
import { memoryBroker } from 'fastify-ws-auth'
import { connect } from 'fastify-ws-auth/client'
import t from 'tap'
import fuzzPosition from '../../bench/fuzz/position.js'
import { writeTag } from '../../dist/lib/resume/position.js'
import { gate, sign, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { numbered, startResuming, Traveller } from './helpers.js'

const admin = { sub: 'alice', roles: ['admin'] }

t.test('what was in flight and what was sent meanwhile arrives once, in order', async (t) => {
  const node = await startResuming(t)
  const { wsAuth } = node.app
  const alice = await Traveller.arrive(t, node, admin)
  t.equal(alice.firstOpen.resumed, false)
  const send = (from, to) => numbered('m', from, to).forEach((text, nth) => {
    [wsAuth.all(), wsAuth.to({ user: ['alice', 'bob'] }), wsAuth.to({ role: 'admin', route: '/ws' })][nth % 3].send(
      text
    )
    wsAuth.to({ user: 'bob' }).send('for bob')
    wsAuth.to({ role: 'admin', user: 'bob' }).send('for bob, if an admin')
    wsAuth.all().except({ role: 'admin' }).send('not for admins')
  })

  send(0, 100)
  t.strictSame(await alice.news(), numbered('m', 0, 100))
  alice.goDeaf()
  send(100, 200)
  await alice.drop()
  send(200, 2000)
  t.equal(await alice.comeBack(), true)
  send(2000, 2100)
  t.strictSame(await alice.news(), numbered('m', 100, 2100))
  t.notMatch(node.app.logs.join(), alice.position.slice(0, 40), 'and the position is in no log')
})

t.test('it resumes before the first message, while the old link seems alive, and time after time', async (t) => {
  const node = await startResuming(t)
  const alice = await Traveller.arrive(t, node)
  for (let round = 0; round < 12; round++) {
    alice.vanish()
    const sent = [`text ${round}`, '', '\x17{"p":"x"}\nlike an envelope', Buffer.from([0x17, round]), 'é😀']
    for (const data of sent) node.app.wsAuth.all().send(data)
    t.strictSame([await alice.comeBack(), await alice.news()], [true, sent])
  }
})

t.test('a link that dies in the middle of a replay is resumed from there', async (t) => {
  const node = await startResuming(t)
  const alice = await Traveller.arrive(t, node)
  await alice.drop()
  for (const text of numbered('m', 0, 3000)) node.app.wsAuth.all().send(text)
  const cut = new Promise((resolve) =>
    alice.client.on('message', (data) => data === 'm 700' && resolve(alice.vanish()))
  )
  await alice.comeBack()
  await cut
  t.strictSame([await alice.comeBack(), await alice.news()], [true, numbered('m', 0, 3000)])
})

t.test('hours of silence do not end a position, but an absence longer than the window does', async (t) => {
  const clock = fakeClock(t, ['Date', 'setInterval', 'clearInterval'])
  const node = await startResuming(t, { heartbeat: false })
  const alice = await Traveller.arrive(t, node)
  node.app.wsAuth.all().send('long ago')
  await alice.news()
  clock.tick(2 * 3_600_000)
  await once(alice.socket.ping() ?? alice.socket, 'pong')
  await alice.drop()
  node.app.wsAuth.all().send('meanwhile')
  clock.tick(119_000)
  t.strictSame([await alice.comeBack(), await alice.news()], [true, ['meanwhile']])

  await alice.drop()
  clock.tick(136_000)
  node.app.wsAuth.all().send('too late')
  t.strictSame([await alice.comeBack(), await alice.news()], [false, []])
})

t.test('past maxBytes nothing is replayed, and the next drop resumes again', async (t) => {
  const node = await startResuming(t, { resume: { maxBytes: 20_000 } })
  const alice = await Traveller.arrive(t, node)
  await alice.drop()
  for (const text of numbered('m', 0, 200)) node.app.wsAuth.all().send(text)
  t.ok(node.app.wsAuth.stats().resume.bytes <= 20_000)
  t.strictSame([await alice.comeBack(), await alice.news()], [false, []])
  await alice.drop()
  node.app.wsAuth.all().send('kept')
  t.strictSame([await alice.comeBack(), await alice.news()], [true, ['kept']])
  t.matchStrict(node.app.wsAuth.stats().resume, { resumed: 1, notResumed: 1 })
})

t.test('what addresses one link is not replayed, nor is an author\'s own message', async (t) => {
  const node = await startResuming(t)
  const alice = await Traveller.arrive(t, node, { sub: 'alice', rooms: ['a'] }, '/rooms')
  const bob = await Traveller.arrive(t, node, { sub: 'bob', rooms: ['a'] }, '/rooms')
  await alice.news()
  const old = alice.connection
  alice.goDeaf()
  node.app.wsAuth.to({ room: 'a' }).send('before')
  alice.client.send('from alice')
  await bob.next('message', (data) => data === 'from alice')
  old.send('connection.send')
  old.socket.send('socket.send')
  node.app.wsAuth.to({ connection: old.id }).send('to the connection')
  await alice.drop()
  node.app.wsAuth.to({ room: 'a' }).send('after')
  t.equal(await alice.comeBack(), true)
  node.app.wsAuth.all().except({ connection: old.id }).send('the old handler is late')
  t.strictSame(await alice.news(), ['before', 'after'])
})

t.test('a client whose groups, rooms, route or user differ gets nothing of the past', async (t) => {
  const node = await startResuming(t)
  const claims = { ...admin, rooms: ['a', 'b'] }
  const changes = {
    'the same, in another order': [{ rooms: ['b', 'a'] }, '/rooms', true],
    'a role lost': [{ roles: [] }],
    'a role gained': [{ roles: ['admin', 'owner'] }],
    'a room not joined again': [{ rooms: ['a'] }],
    'a new room': [{ rooms: ['a', 'b', 'c'] }],
    'another user': [{ sub: 'mallory' }],
    'another route': [{}, '/ws']
  }
  for (const [name, [change, path = '/rooms', resumes = false]] of Object.entries(changes)) {
    const alice = await Traveller.arrive(t, node, claims, '/rooms')
    await alice.news()
    await alice.drop()
    node.app.wsAuth.to({ role: ['admin', 'owner'] }).send('by role')
    node.app.wsAuth.to({ room: ['b', 'c'] }).send('by room')
    Object.assign(alice, { claims: { ...claims, ...change }, path })
    t.strictSame([await alice.comeBack(), await alice.news()], [resumes, resumes ? ['by role', 'by room'] : []], name)
    await alice.drop()
  }
})

t.test('tokens that name no user never resume, since they may be anybody\'s', async (t) => {
  const node = await startResuming(t)
  const nameless = await Traveller.arrive(t, node, {})
  nameless.vanish()
  t.equal(await nameless.comeBack(), false)
})

t.test('a command or a revocation that the client was away for ends its position', async (t) => {
  const node = await startResuming(t)
  const { wsAuth } = node.app
  const cases = {
    join: [false, (user) => wsAuth.to({ user }).join('late')],
    leave: [false, () => wsAuth.to({ room: 'a' }).leave('a')],
    close: [false, (_, id) => wsAuth.to({ connection: id }).close()],
    reauthorize: [false, () => wsAuth.all().reauthorize()],
    'revoke by jti': [false, (user) => wsAuth.revoke({ jti: user })],
    'revoke by sid': [false, (user) => wsAuth.revoke({ sid: user })],
    'revoke by user': [false, (user) => wsAuth.revoke({ user })],
    'count and list': [true, () => Promise.all([wsAuth.all().count(), wsAuth.all().list()])],
    'a close that asks it back': [true, (user) => wsAuth.to({ user }).close(1012)],
    'the same for others': [
      true,
      (user) => Promise.all([
        wsAuth.to({ user: 'bob' }).close(),
        wsAuth.all().except({ user }).reauthorize(),
        wsAuth.revoke({ sid: 'bob' })
      ])
    ]
  }
  for (const [user, [resumes, act]] of Object.entries(cases)) {
    const client = await Traveller.arrive(t, node, { sub: user, jti: user, sid: user, rooms: ['a'] }, '/rooms')
    await client.news()
    const { id } = client.connection
    await client.drop()
    await act(user, id)
    wsAuth.all().send('meanwhile')
    client.claims = { sub: user, rooms: ['a'], iat: Math.floor(Date.now() / 1000) + 2 }
    t.strictSame([await client.comeBack(), await client.news()], [resumes, resumes ? ['meanwhile'] : []], user)
    await client.drop()
  }
})

t.test('a tenant\'s revocation ends positions in that tenant alone', async (t) => {
  const options = { claims: { tenant: 'org' }, isolate: 'tenant', broker: memoryBroker() }
  const nodes = [await startResuming(t, options), await startResuming(t, options)]
  for (const kind of ['user', 'jti', 'sid']) {
    const clients = []
    for (const org of ['a', 'b']) {
      for (const node of nodes) {
        const client = await Traveller.arrive(t, node, { sub: kind, jti: kind, sid: kind, org })
        const { socket } = node.app.wsAuth.within(org).to({ user: kind }).local()[0]
        node.app.wsAuth.within(org).all().send('seen')
        await client.next('message')
        client.vanish()
        client.socket.terminate()
        await once(socket, 'close')
        clients.push(client)
      }
    }
    await nodes[0].app.wsAuth.within('a').revoke({ [kind]: kind })
    const resumed = []
    for (const client of clients) {
      client.claims = { sub: kind, org: client.claims.org, iat: Math.floor(Date.now() / 1000) + 2 }
      resumed.push(await client.comeBack())
    }
    t.strictSame(resumed, [false, false, true, true], kind)
  }
})

t.test('a change that the client has heard of does not end its position', async (t) => {
  const node = await startResuming(t)
  const alice = await Traveller.arrive(t, node)
  alice.claims = admin
  await alice.client.refresh()
  await node.app.wsAuth.all().reauthorize()
  await alice.news()
  await alice.drop()
  node.app.wsAuth.to({ role: 'admin' }).send('for admins')
  t.strictSame([await alice.comeBack(), await alice.news()], [true, ['for admins']])
})

t.test('a position from before a loss does not reach into the time of that loss', async (t) => {
  const node = await startResuming(t)
  const claims = { ...admin, rooms: ['a'] }
  const losses = {
    'a role': ({ connection }) => connection.refresh(sign({ ...claims, roles: [] })),
    'a room': ({ connection }) => connection.leave('a'),
    'the connection': ({ connection }) => connection.close(4403)
  }
  for (const [name, lose] of Object.entries(losses)) {
    const alice = await Traveller.arrive(t, node, claims, '/rooms')
    await alice.news()
    alice.vanish()
    await lose(alice)
    node.app.wsAuth.to({ role: 'admin', room: 'a' }).send('secret')
    t.strictSame([await alice.comeBack(), await alice.news()], [false, []], name)
  }
})

t.test('a made-up tag gets no checkpoint that is past later changes of rights', async (t) => {
  const broker = memoryBroker()
  const [a, b] = [await startResuming(t, { broker }), await startResuming(t, { broker })]
  for (const [sub, node] of [['on the same node', a], ['on another', b]]) {
    const mallory = await Traveller.arrive(t, a, { sub })
    await mallory.news()
    await mallory.drop()
    mallory.tamper = (position) =>
      position.replace(/ ([^.]+)\.([^.]+)\..*/, (_, era, mark) => ` ${writeTag(era, mark, 2 ** 50)}`)
    await mallory.comeBack(node)
    const { checkpoint } = mallory.answer
    await mallory.drop()
    await a.app.wsAuth.to({ user: sub }).reauthorize()
    b.app.wsAuth.all().send('secret')
    mallory.tamper = () => checkpoint
    t.strictSame([await mallory.comeBack(b), await mallory.news()], [false, []], sub)
  }
})

t.test('a crowd whose rooms change at once is without positions until each has a new one', async (t) => {
  const node = await startResuming(t)
  const { wsAuth } = node.app
  const crowd = await Promise.all(numbered('user', 0, 140).map((sub) => Traveller.arrive(t, node, { sub })))
  const last = crowd.find(({ claims }) => claims.sub === wsAuth.all().local().at(-1).identity.user)
  const seen = []
  last.socket.on('message', (data) => seen.push(/"type":"checkpoint"(,"checkpoint")?|to the room/.exec(data)?.[0]))
  wsAuth.all().join('a')
  wsAuth.to({ room: 'a' }).send('to the room')
  while (seen.length < 3) await once(last.socket, 'message')
  t.strictSame(seen, ['"type":"checkpoint"', 'to the room', '"type":"checkpoint","checkpoint"'])
})

t.test('a connection that keeps changing rooms is without a position until its next regular checkpoint', async (t) => {
  const clock = fakeClock(t, ['setInterval', 'clearInterval'])
  const node = await startResuming(t)
  const [alice, bob] = [await Traveller.arrive(t, node), await Traveller.arrive(t, node, { sub: 'bob' })]
  for (let change = 0; change < 500; change++) {
    for (const { connection } of [alice, bob]) await (change % 2 === 0 ? connection.join('a') : connection.leave('a'))
  }
  t.ok(node.app.wsAuth.stats().resume.bytes < 50_000, 'its changes take little of the node\'s memory')
  await alice.news()
  await alice.drop()
  t.equal(await alice.comeBack(), false)
  clock.tick(15_000)
  await bob.news()
  await bob.drop()
  t.equal(await bob.comeBack(), true)
})

t.test('a bad position gives an ordinary connection', async (t) => {
  const node = await startResuming(t)
  const alice = await Traveller.arrive(t, node)
  const flip = (at) => (text) => text.slice(0, at) + (text.at(at) === 'a' ? 'b' : 'a') + text.slice(at).slice(1)
  const tamperings = [
    flip(5),
    flip(-1),
    flip(-12),
    (text) => flip(text.indexOf(' ') - 3)(text),
    (text) => text + 'x'.repeat(500_000),
    () => '',
    () => null,
    () => 7,
    (text) => [text],
    () => ({})
  ]
  for (alice.tamper of tamperings) {
    await alice.news()
    await alice.drop()
    node.app.wsAuth.all().send('meanwhile')
    t.strictSame([await alice.comeBack(), await alice.news()], [false, []])
  }
})

t.test('only what was signed is read as a position', async (t) => {
  t.doesNotThrow(() => fc.assert(fuzzPosition, { seed: 14, numRuns: 200 }))
})

t.test('a position cannot be moved back, or replayed without end', async (t) => {
  const node = await startResuming(t)
  const alice = await Traveller.arrive(t, node)
  await alice.news()
  await alice.drop()
  await alice.comeBack()
  const earlyTag = alice.position.split(' ')[1]
  node.app.wsAuth.all().send('before bob came')

  const bob = await Traveller.arrive(t, node, { sub: 'bob' })
  node.app.wsAuth.all().send('for bob too')
  let stolen
  bob.tamper = (position) => (stolen ??= `${position.split(' ')[0]} ${earlyTag}`)
  const results = []
  for (let use = 0; use < 10; use++) {
    await bob.drop()
    bob.heard = []
    results.push([await bob.comeBack(), await bob.news()])
  }
  t.strictSame(results, [...Array(8).fill([true, ['for bob too']]), [false, []], [false, []]])
})

t.test('a replay is paced by its reader, and stops giving what the identity has lost', async (t) => {
  const node = await startResuming(t, { limits: { maxBufferedBytes: 256 * 1024 } })
  const [alice, bob] = [await Traveller.arrive(t, node, admin), await Traveller.arrive(t, node, { sub: 'bob' })]
  await alice.drop()
  const padding = 'x'.repeat(50_000)
  for (const text of numbered('m', 0, 600)) node.app.wsAuth.to({ user: 'alice' }).send(`${text} ${padding}`)
  node.app.wsAuth.to({ role: 'admin' }).send('for admins')
  alice.client.on('open', () => alice.socket.pause())
  t.equal(await alice.comeBack(), true)
  while (alice.connection.socket.bufferedAmount < 64 * 1024) await bob.news()
  await alice.connection.refresh(sign({ sub: 'alice' }))
  t.ok(alice.connection.socket.bufferedAmount < 256 * 1024)
  alice.socket.resume()
  t.strictSame((await alice.news()).map((text) => text.replace(` ${padding}`, '')), numbered('m', 0, 600))
})

t.test('what comes while the handler is still joining rooms is neither lost nor doubled', async (t) => {
  let held
  const node = await startResuming(t, {}, (app) => app.get('/slow', { websocket: true }, async (socket, request) => {
    socket.send('hello')
    await held?.wait()
    await request.wsConnection.join(request.identity.claims.room)
  }))
  const alice = await Traveller.arrive(t, node, { sub: 'alice', room: 'a' }, '/slow')
  for (const [room, expected] of [
    ['a', [true, ['hello', 'away', 'to all', 'to the room']]],
    ['b', [false, ['hello', 'to all']]]
  ]) {
    await alice.news()
    await alice.drop()
    node.app.wsAuth.to({ room: 'a' }).send('away')
    held = gate()
    alice.claims.room = room
    const back = alice.comeBack()
    await held.reached
    node.app.wsAuth.all().send('to all')
    node.app.wsAuth.to({ room: 'a' }).send('to the room')
    held.release()
    t.strictSame([await back, await alice.news()], expected)
  }
})

t.test('a handler that never settles does not stop a resume', async (t) => {
  const node = await startResuming(t, {}, (app) => app.get('/loop', { websocket: true }, async (socket, request) => {
    await request.wsConnection.join('a')
    for await (const [data] of on(socket, 'message', { close: ['close'] })) socket.send(data)
  }))
  const alice = await Traveller.arrive(t, node, { sub: 'alice' }, '/loop')
  await alice.drop()
  node.app.wsAuth.to({ room: 'a' }).send('away')
  t.strictSame([await alice.comeBack(), await alice.news()], [true, ['away']])
})

t.test('a replay that a slow reader has let slip out of memory closes the connection, and is not resumed', async (t) => {
  const node = await startResuming(t, { resume: { maxBytes: 40_000_000 } })
  const [alice, bob] = [await Traveller.arrive(t, node), await Traveller.arrive(t, node, { sub: 'bob' })]
  await alice.drop()
  const fill = (user) => {
    for (let count = 0; count < 280; count++) node.app.wsAuth.to({ user }).send(Buffer.alloc(100_000))
  }
  fill('alice')
  const stopPausing = alice.client.on('open', () => alice.socket.pause())
  t.equal(await alice.comeBack(), true)
  stopPausing()
  while (alice.connection.socket.bufferedAmount < 64 * 1024) await bob.news()
  fill('nobody')
  alice.stayAway()
  alice.socket.resume()
  t.matchStrict(await alice.next('close'), { code: 1013, reason: 'messages were missed' })
  t.equal(await alice.comeBack(), false)
})

t.test('a handler that says something and closes at once is heard', async (t) => {
  const node = await startResuming(t, {}, (app) => app.get('/bye', { websocket: true }, (socket) => {
    socket.send('bye')
    socket.close(4403)
  }))
  const client = connect(`${node.url}/bye`, { token: () => sign({ sub: 'alice' }) })
  client.on('error', () => {})
  t.equal(await client.next(), 'bye')
})

t.test('the default broker forgets at a restart, and a shared one serves a node that starts later', async (t) => {
  const broker = memoryBroker()
  const first = await startResuming(t, { broker })
  const alice = await Traveller.arrive(t, first)
  await alice.drop()
  first.app.wsAuth.all().send('from the first')
  await first.app.close()
  ;(await startApp(t, { broker })).app.wsAuth.all().send('from one without resume')
  t.strictSame(
    [await alice.comeBack(await startResuming(t, { broker })), await alice.news()],
    [true, ['from the first', 'from one without resume']]
  )

  for (const options of [{}, {}, { resume: false }]) {
    await alice.drop()
    t.equal(await alice.comeBack(await startResuming(t, options)), false)
  }
  t.equal(
    alice.connection.socket.protocol,
    'ws-auth.v1',
    'the entry that announces a position is not taken for the app\'s subprotocol'
  )
})

t.test('plain clients get exactly what was sent', async (t) => {
  const node = await startResuming(t)
  const plain = await node.connect({ sub: 'alice' })
  const managed = await node.open('/ws', { protocols: ['ws-auth.v1', `bearer.${sign({ sub: 'bob' })}`] })
  const { marker } = JSON.parse(await managed.next())
  node.app.wsAuth.all().send('\x17as it is')
  t.strictSame([await plain.drain(), await managed.drain()], [['\x17as it is'], ['\x17as it is']])
  for (let times = 0; times < 2; times++) managed.send(`${marker}{"type":"resume"}`)
  t.equal((await managed.closed).code, 1008, 'asking twice is malformed')
})

t.test('a bad option, or a broker that keeps no history, stops the boot', async (t) => {
  for (const resume of ['yes', null, { window: 5 }, { window: Infinity }, { maxBytes: 0.5 }, { windows: 1000 }]) {
    await t.rejects(startResuming(t, { resume }), { code: 'FST_WS_AUTH_INVALID_OPTION', message: /resume/ })
  }
  let isClosed = false
  const broker = { connect: () => ({ trusted: true, close: async () => { isClosed = true } }) }
  await t.rejects(startResuming(t, { broker }), {
    code: 'FST_WS_AUTH_INVALID_OPTION', message: /this broker, which keeps no history/
  })
  t.ok(isClosed)
})

t.test('drain refuses upgrades, and closes with 1001 evenly over its time', async (t) => {
  const node = await startApp(t)
  const { wsAuth } = node.app
  const peers = await Promise.all(numbered('user', 0, 10).map((sub) => node.connect({ sub })))
  for (const options of [null, 5, { over: -1 }, { over: '1s' }, { within: 1 }]) {
    await t.rejects(wsAuth.drain(options), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
  }
  const clock = fakeClock(t, ['setTimeout', 'performance'])
  const drained = wsAuth.drain({ over: 10_000 })
  t.matchStrict(await node.upgrade('/ws', { token: sign({ sub: 'late' }) }), {
    status: 503, body: /FST_WS_AUTH_SHUTTING_DOWN/
  })
  const left = []
  await clock.tickAsync(500)
  for (let second = 0; second < 10; second++) {
    left.push(wsAuth.stats().connections)
    await clock.tickAsync(1000)
  }
  await drained
  t.strictSame(left, [9, 8, 7, 6, 5, 4, 3, 2, 1, 0])
  clock.uninstall()
  for (const { closed } of peers) t.equal((await closed).code, 1001)
})

t.test('a crowd\'s handshakes take turns with other work', async (t) => {
  let judged = 0
  let judgedByNextTurn
  function count () {
    if (judged++ === 0) setImmediate(() => { judgedByNextTurn = judged })
    return true
  }
  const { app } = await startApp(t, { resume: true, defaultPolicy: count })
  const sockets = await Promise.all(Array.from(
    { length: 40 },
    () => app.injectWS('/ws', { headers: { authorization: `Bearer ${sign({ sub: 'alice' })}` } })
  ))
  for (const socket of sockets) socket.terminate()
  t.equal(judged, 40)
  t.ok(judgedByNextTurn <= 16)
})
