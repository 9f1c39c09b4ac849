// What several nodes do at once when the store comes back.
import t from 'tap'
import { joinStore, message, numbers } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { testOnStores } from '../../helpers/stores.js'

const several = (count, start) => Promise.all(Array.from({ length: count }, start))

/** Five times what a log of 100,000 bytes keeps. */
const BACKLOG = numbers(0, 100).map((number) => number.padEnd(5000))

testOnStores(t, 'backlogs', async (t, store) => {
  t.beforeEach(() => store.flush())
  const sendBacklog = (node) => BACKLOG.forEach((data) => node.link.send({ selector: node.id, data }))
  const from = (sender, reader) =>
    reader.deliveries.filter(({ selector }) => selector === sender.id).map(({ data }) => data.trim()).join()

  const causes = {
    'a restart with the data': async (send) => {
      await store.save()
      await store.kill()
      send()
      await store.start()
    },
    'a restart with no data': async (send) => {
      await store.kill()
      send()
      await store.start({ empty: true })
    },
    'a burst': (send) => send()
  }
  for (const [cause, bringAbout] of Object.entries(causes)) {
    t.test(`more than the log keeps arrives whole after ${cause}`, async (t) => {
      const options = { maxStreamBytes: 200_000, timeout: 30_000, answerTimeout: 60_000 }
      const proxy = await startProxy(t, store)
      const late = await joinStore(t, store, { ...options, via: proxy })
      const senders = await several(3, () => joinStore(t, store, options))
      // A sender waits only for the nodes that it has heard of.
      await until(() => senders.every((node) => node.stats().otherNodes === 3))
      proxy.cut()
      await bringAbout(() => senders.forEach(sendBacklog))
      await until(async () => await store.logBytes() > 50_000)
      proxy.restore()
      await until(() => senders.every((node) => node.stats().queuedBytes === 0))
      await senders[0].link.ask('all read?')
      for (const reader of [late, ...senders]) {
        t.strictSame(reader.gaps, [])
        t.ok(senders.every((sender) => sender === reader || from(sender, reader) === numbers(0, 100).join()))
      }
      t.ok(await store.logBytes() <= 200_000)
    })
  }

  const limits = {
    'has stopped reading': { timeout: 500 },
    'takes longer than answerTimeout': { timeout: 600_000, answerTimeout: 200 }
  }
  for (const [name, limit] of Object.entries(limits)) {
    t.test(`a backlog goes on without a node that ${name}`, async (t) => {
      const options = { maxStreamBytes: 100_000, nodeTimeout: 600_000 }
      const proxy = await startProxy(t, store)
      const slow = await joinStore(t, store, { ...options, via: proxy })
      const sender = await joinStore(t, store, { ...options, ...limit })
      proxy.cut()
      sendBacklog(sender)
      await until(() => sender.stats().queuedBytes === 0)
      proxy.restore()
      await until(() => slow.gaps.length > 0)
      t.matchStrict(slow.gaps, [/trimmed/])
    })
  }

  t.test('a sender stops waiting for a slow node before it would have to drop', async (t) => {
    const options = {
      maxStreamBytes: 100_000, maxQueuedBytes: 2_000_000, timeout: 600_000, nodeTimeout: 600_000, answerTimeout: 600_000
    }
    await store.setNode('slow', 600_000)
    const sender = await joinStore(t, store, options)
    sendBacklog(sender)
    await until(() => sender.stats().entriesWritten >= 4)
    // This reply comes behind the one that tells the next write to wait.
    await sender.link.takeTicket('key')
    t.ok(sender.stats().queuedBytes > 400_000)
    while (sender.stats().queuedBytes < 0.55 * options.maxQueuedBytes) sender.link.send(message(BACKLOG[0]))
    await until(() => sender.stats().entriesWritten > 10)
    t.equal(sender.stats().dropped, 0)
    await store.removeCursor('slow')
  })

  /** Four nodes that all know 2,000 revocations, and each 100 of its own. */
  async function startKnowing (t, options) {
    const nodes = await several(4, () => joinStore(t, store, options))
    for (const node of nodes) {
      for (const value of [...numbers(0, 2000), ...numbers(0, 100).map((number) => node.id + number)]) {
        node.revoke({ kind: 'jti', value, at: 1 })
      }
    }
    return nodes
  }
  const restoredBy = (nodes) =>
    nodes.flatMap((node) => node.logged(/Wrote back/)).reduce((sum, line) => sum + JSON.parse(line)[1].restored, 0)

  t.test('each revocation is written back once, however many nodes know it', async (t) => {
    const nodes = await startKnowing(t)
    await store.flush()
    await until(async () => (await store.records()).length === 2400 && await store.restoringCount() === 0)
    await nodes[0].link.ask('all read?')
    t.equal(restoredBy(nodes), 2400)
    t.strictSame(
      nodes.map((node) => [[...node.revocations()].length, node.link.trusted, node.gaps]),
      Array(4).fill([2400, true, []])
    )
  })

  t.test('another node takes over from one that dies in its turn', async (t) => {
    const nodes = await startKnowing(t)
    await store.flushAndGiveTurn('dying')
    await until(async () => await store.restoringCount() === 4)
    t.equal((await store.records()).length, 0)
    await store.setNode('dying', -1)
    await until(() => restoredBy(nodes) === 2400)
  })
})
