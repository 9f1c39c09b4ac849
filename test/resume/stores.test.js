import { randomUUID } from 'node:crypto'
import { createEmitter } from 'fastify-ws-auth/emitter'
import { redisBroker } from 'fastify-ws-auth/redis'
import t from 'tap'
import { brokerOn } from '../helpers/broker-link.js'
import { startProxy } from '../helpers/store-proxy.js'
import { redisServer, startRedis, until } from '../helpers/redis.js'
import { testOnStores } from '../helpers/stores.js'
import { numbered, startOnStore, startResuming, Traveller } from './helpers.js'

testOnStores(t, 'resuming', async (t, store) => {
  /**
   * Gives a way to start nodes of one new cluster. With `recoveryWindow` at 100, a node is quick to find it again.
   */
  function cluster (t, common) {
    const prefix = randomUUID()
    const start = async ({ broker, ...options } = {}) => {
      const proxy = await startProxy(t, store)
      const node = await startOnStore(t, store, {
        via: proxy,
        broker: { prefix, recoveryWindow: 100, ...common, ...broker },
        ...options
      })
      const isConnected = () => node.app.wsAuth.stats().broker.connected === 1
      return Object.assign(node, {
        proxy,
        send: (...texts) => texts.forEach((text) => node.app.wsAuth.all().send(text)),
        publish: (text) => node.app.wsAuth.all().publish(text),
        async cutOff () {
          proxy.cut()
          await until(() => !isConnected())
        },
        async reconnect () {
          proxy.restore()
          await until(isConnected)
        }
      })
    }
    return Object.assign(start, { prefix })
  }

  const from = (name, texts) => texts.filter((text) => text.startsWith(`${name} `))

  t.test('a client resumes on another node, and on one that started after the drop', async (t) => {
    const start = cluster(t)
    const [a, b, plain] = await Promise.all([start(), start(), start({ resume: false })])
    const senders = { a, b, plain }
    const alice = await Traveller.arrive(t, a)
    let sent = 0
    const sendRound = () => {
      for (const [name, node] of Object.entries(senders)) node.send(...numbered(name, sent, sent + 50))
      sent += 50
    }
    for (const next of [() => b, () => a, start]) {
      sendRound()
      await alice.next('message')
      alice.vanish()
      sendRound()
      const node = await next()
      sendRound()
      t.equal(await alice.comeBack(node), true)
    }
    const news = await alice.news(a, b, plain)
    for (const name of Object.keys(senders)) t.strictSame(from(name, news), numbered(name, 0, sent))
  })

  t.test('the messages of workers that come and go are replayed, and do not make a position longer', async (t) => {
    const start = cluster(t)
    const [a, b] = await Promise.all([start(), start()])
    const alice = await Traveller.arrive(t, a)
    const lengths = []
    for (const text of numbered('worker', 0, 8)) {
      alice.vanish()
      const emitter = await createEmitter({ broker: brokerOn(store, { prefix: start.prefix }) })
      await emitter.to({ user: 'alice' }).publish(text)
      await emitter.close()
      const arrived = alice.next('message')
      t.strictSame([await alice.comeBack(b), await arrived], [true, text])
      lengths.push(alice.position.split(' ')[0].length)
    }
    t.ok(lengths[7] < lengths[6] + 10, 'once it has its earlier connections\' ids')
  })

  t.test('what a node delivered before the store had it is not doubled when it comes late, or on a later resume', async (t) => {
    const start = cluster(t)
    const [a, b, c] = await Promise.all([start(), start(), start()])
    const alice = await Traveller.arrive(t, a)
    await a.cutOff()
    a.send('got')
    await alice.next('message')
    alice.vanish()
    a.send('in flight')
    t.equal(await alice.comeBack(b), true)
    t.strictSame(await alice.news(), ['got'])
    alice.vanish()
    t.equal(await alice.comeBack(c), true)
    await a.reconnect()
    t.strictSame(await alice.news(a), ['in flight'])
  })

  t.test('a node that lags catches up before it answers', async (t) => {
    const start = cluster(t)
    const [a, b] = await Promise.all([start(), start()])
    const alice = await Traveller.arrive(t, a)
    await b.cutOff()
    await a.publish('got')
    await a.app.wsAuth.to({}).publish('for nobody')
    await alice.news()
    alice.vanish()
    await a.publish('missed')
    const back = alice.comeBack(b)
    await until(() => b.app.wsAuth.stats().connections === 1)
    await b.reconnect()
    t.strictSame([await back, await alice.news(a)], [true, ['missed']])
  })

  t.test('a write that is repeated reaches a resumed client once, even on a node that started in between', async (t) => {
    const start = cluster(t)
    const [a, b] = await Promise.all([start(), start()])
    const alice = await Traveller.arrive(t, b)
    const unconfirmed = a.proxy.cutBeforeConfirming('stored twice')
    a.send('stored twice')
    await Promise.all([unconfirmed, alice.next('message')])
    alice.vanish()
    t.equal(await alice.comeBack(await start()), true)
    await a.reconnect()
    t.strictSame(await alice.news(a), ['stored twice'])
  })

  t.test('a repeat whose first copy a node cannot have seen closes that node\'s connections', async (t) => {
    const start = cluster(t, { maxStreamEntries: 20 })
    const [a, b] = await Promise.all([start(), start()])
    const alice = await Traveller.arrive(t, b)
    const unconfirmed = a.proxy.cutBeforeConfirming('stored twice')
    a.send('stored twice')
    await Promise.all([unconfirmed, alice.next('message')])
    for (const text of numbered('m', 0, 30)) await b.app.wsAuth.to({ user: 'bob' }).publish(text)
    await alice.news()
    // For a checkpoint that is newer than the start of the log.
    await alice.client.refresh()
    await alice.news()
    alice.vanish()
    t.equal(await alice.comeBack(await start()), true)
    alice.stayAway()
    const closed = alice.next('close')
    await a.reconnect()
    t.strictSame([(await closed).code, alice.heard], [1013, []])
  })

  t.test('commands and revocations from another node end a position, also for a node that reads them back', async (t) => {
    const start = cluster(t)
    const [a, b] = await Promise.all([start(), start()])
    const [alice, bob, carol, dave] = await Promise.all(
      ['alice', 'bob', 'carol', 'dave'].map((sub) => Traveller.arrive(t, a, { sub, sid: sub }))
    )
    const kicked = carol.connection
    for (const client of [alice, bob, carol, dave]) client.vanish()
    await b.app.wsAuth.to({ user: 'alice' }).reauthorize()
    await b.app.wsAuth.revoke({ sid: 'bob' })
    bob.claims.sid = 'new'
    kicked.close(4403)
    await a.app.wsAuth.to({}).count()
    await a.publish('meanwhile')
    const c = await start()
    t.strictSame(
      [await alice.comeBack(a), await bob.comeBack(c), await carol.comeBack(c), await dave.comeBack(c)],
      [false, false, false, true]
    )
  })

  t.test('a message that its sender dropped ends the positions of its audience, on every node', async (t) => {
    const start = cluster(t)
    const [a, b] = await Promise.all([start({ broker: { maxQueuedBytes: 10_000 } }), start()])
    const [alice, again, bob] = await Promise.all(
      [[a, 'alice'], [b, 'alice'], [a, 'bob']].map(([node, sub]) => Traveller.arrive(t, node, { sub }))
    )
    for (const client of [alice, again, bob]) await client.drop()
    a.app.wsAuth.to({ user: 'alice' }).send('x'.repeat(20_000))
    await a.app.wsAuth.to({}).count()
    t.strictSame([await alice.comeBack(b), await again.comeBack(a), await bob.comeBack(b)], [false, false, true])
  })

  t.test('a new node answers false where the log has been trimmed, and an old one still resumes', async (t) => {
    const start = cluster(t, { maxStreamEntries: 20 })
    const a = await start()
    const [alice, bob] = await Promise.all([Traveller.arrive(t, a), Traveller.arrive(t, a, { sub: 'bob' })])
    for (const client of [alice, bob]) client.vanish()
    for (const text of numbered('m', 0, 40)) await a.publish(text)
    t.strictSame([await alice.comeBack(await start()), await alice.news()], [false, []])
    t.strictSame([await bob.comeBack(a), await bob.news()], [true, numbered('m', 0, 40)])
  })

  t.test('an entry that cannot be read ends every position', async (t) => {
    const start = cluster(t)
    const a = await start()
    const alice = await Traveller.arrive(t, a)
    alice.vanish()
    await store.addUnreadableEntry(start.prefix)
    await until(() => a.app.wsAuth.stats().broker.skipped === 1)
    t.equal(await alice.comeBack(), false)
  })

  t.test('the store comes back empty', async (t) => {
    const start = cluster(t, { nodeTimeout: 2500 })
    const [a, b, behind] = await Promise.all([start(), start(), start()])
    const [alice, bob, carol, dave] = await Promise.all(
      ['alice', 'bob', 'carol', 'dave'].map((sub) => Traveller.arrive(t, a, { sub }))
    )
    for (const client of [alice, bob, carol]) client.vanish()
    await behind.cutOff()
    await a.publish('before')
    await until(() => b.app.wsAuth.stats().resume.messages === 1 &&
      a.app.wsAuth.stats().broker.entriesRead === b.app.wsAuth.stats().broker.entriesRead)
    await store.kill()
    await store.start({ empty: true })
    await Promise.all([behind.reconnect(), b.publish('after')])
    await dave.news(b)
    dave.vanish()
    await a.publish('in doubt')
    const fresh = await start()
    await until(() => [b, behind].every(({ app }) => app.wsAuth.stats().broker.trusted === 1))

    t.strictSame(
      [await dave.comeBack(b), await dave.news(a)],
      [true, ['in doubt']],
      'a position from just after the restart holds once nothing is found missing'
    )
    t.strictSame(
      [await alice.comeBack(b), (await alice.news(a)).sort()],
      [true, ['after', 'before', 'in doubt']],
      'a node that had read everything resumes across it'
    )
    t.equal(await bob.comeBack(behind), false, 'one that lost a message does not')
    t.equal(await carol.comeBack(fresh), false, 'nor does one that started since')
    await alice.news()
    alice.vanish()
    t.equal(await alice.comeBack(fresh), true, 'and all nodes have one key again')
  })
})

t.test('a position in what Redis has forgotten does not resume, also where a restart cannot be seen', { skip: redisServer.skip }, async (t) => {
  const redis = await startRedis(t, { args: ['--user', 'default', 'on', 'nopass', '~*', '+@all', '-info'] })
  const broker = redisBroker(redis.client({ lazyConnect: true, enableReadyCheck: false }), {
    recoveryWindow: 100, nodeTimeout: 60_000
  })
  const node = await startResuming(t, { broker })
  const { wsAuth } = node.app
  const emitter = await createEmitter({
    broker: redisBroker(redis.client({ lazyConnect: true, enableReadyCheck: false }), { recoveryWindow: 0 }),
    log: node.app.log
  })
  await redis.client({ enableReadyCheck: false }).save()
  const alice = await Traveller.arrive(t, node)
  await Promise.all([emitter.all().publish('heard'), alice.next('message')])
  await alice.drop()
  await emitter.all().publish('missed')
  await emitter.all().count()
  await emitter.close()
  await redis.kill()
  await redis.start()
  await until(() => wsAuth.stats().broker.gaps > 0 && wsAuth.stats().broker.trusted === 1)
  await wsAuth.to({ user: 'bob' }).publish('later')
  t.equal(await alice.comeBack(), false)
})
