// Each node is a process of its own, and each fault strikes while numbered messages flow.
import t from 'tap'
import { sign } from '../../helpers/app.js'
import { numbers, unavailable } from '../../helpers/broker-link.js'
import { startNode } from '../../helpers/broker-node.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { testOnStores } from '../../helpers/stores.js'

// Starting this many processes is slow on a busy machine.
t.setTimeout(300_000)

const numbersFrom = (name, messages) =>
  messages.filter((text) => text.startsWith(`${name} `)).map((text) => text.slice(name.length + 1))
const isLinked = async (node) => (await node.call('stats')).connected === 1

/** Gives each node a peer and has it send numbered messages to everyone. */
async function startTraffic (nodes) {
  const entries = Object.entries(nodes)
  const peers = Object.fromEntries(
    await Promise.all(entries.map(async ([name, node]) => [name, await node.connect(name)]))
  )
  for (const [name, node] of entries) await node.call('start', name)

  /** Waits until each of the nodes has sent some more. */
  async function flow (names = Object.keys(nodes)) {
    for (const name of names) {
      const before = await nodes[name].call('sent')
      await until(async () => await nodes[name].call('sent') > before + 50)
    }
  }

  /**
   * Stops the nodes, and checks that their peers got each of their messages once, in order.
   * Gives all that the peers got.
   */
  async function expectAll (t, names = Object.keys(nodes)) {
    await flow(names)
    const totals = await Promise.all(names.map((name) => nodes[name].call('stop')))
    for (const name of names) await nodes[name].call('send', 'end')
    const received = []
    for (const reader of names) {
      const messages = []
      for (let ends = 0; ends < names.length;) {
        messages.push(await peers[reader].next())
        if (messages.at(-1) === 'end') ends++
      }
      for (const [i, sender] of names.entries()) {
        t.equal(numbersFrom(sender, messages).join(), numbers(0, totals[i]).join(), `${sender} to ${reader}`)
      }
      received.push(messages)
    }
    return received
  }

  await flow()
  return { peers, flow, expectAll }
}

testOnStores(t, 'nothing is lost, doubled or reordered when a link is cut and restored', async (t, store) => {
  const proxy = await startProxy(t, store)
  const [a, b] = await Promise.all([startNode(t, store), startNode(t, proxy)])
  const traffic = await startTraffic({ a, b })
  for (const cut of [() => proxy.cut(), () => proxy.cutBeforeConfirming('b '), () => proxy.cut()]) {
    await cut()
    await traffic.flow()
    proxy.restore()
    await until(() => isLinked(b))
    await traffic.flow()
  }
  await traffic.expectAll(t)
})

testOnStores(t, 'nothing is lost, doubled or reordered when the store is killed and restarts with its data', async (t, store) => {
  const [a, b] = await Promise.all([startNode(t, store), startNode(t, store)])
  const traffic = await startTraffic({ a, b })
  for (let round = 0; round < 2; round++) {
    await store.kill()
    await traffic.flow()
    await store.start()
    await until(() => isLinked(a))
    t.equal(await a.call('count'), 2, 'a count straight after the outage waits for the other node')
  }
  await traffic.expectAll(t)
}, { durable: true })

testOnStores(t, 'a killed node costs the others no message, and drops out of count and list', async (t, store) => {
  const [a, b, c] = await Promise.all(
    [1, 2, 3].map(() => startNode(t, store, { nodeTimeout: 3000, answerTimeout: 600_000 }))
  )
  const traffic = await startTraffic({ a, b, c })
  t.equal(await a.call('count'), 3)
  await c.kill()
  const [count, list] = await Promise.all([a.call('count'), b.call('list')])
  t.strictSame([count, list.map(({ user }) => user).sort()], [2, ['a', 'b']])
  for (const messages of await traffic.expectAll(t, ['a', 'b'])) {
    const fromKilled = numbersFrom('c', messages)
    t.equal(fromKilled.join(), numbers(0, Math.max(1, fromKilled.length)).join(), 'what it had written arrives whole')
  }
})

testOnStores(t, 'when the store restarts empty, the loss closes connections with 1013 and no revoked token works again', async (t, store) => {
  const proxy = await startProxy(t, store)
  const [a, b] = await Promise.all([
    startNode(t, store, { nodeTimeout: 1000 }),
    startNode(t, proxy, { nodeTimeout: 1000 })
  ])
  const tokens = [sign({ sub: 'alice' }), sign({ sub: 'bob', jti: 'stolen' })]
  await a.call('revoke', { user: 'alice' })
  const traffic = await startTraffic({ a, b })
  proxy.cut()
  await a.call('revoke', { jti: 'stolen' })
  await store.kill()
  await store.start({ empty: true })
  proxy.restore()
  const c = await startNode(t, store, { recoveryWindow: 2000 })
  for (const token of tokens) t.not(await c.statusOf(token), 101)

  t.equal((await traffic.peers.b.closed).code, 1013)
  const received = numbersFrom('a', await traffic.peers.b.drain())
  t.equal(received.join(), numbers(0, received.length).join(), 'nothing from beyond the gap came before the close')
  t.ok((await b.call('stats')).gaps > 0)
  for (const node of [a, b, c]) {
    await until(async () => await node.statusOf(sign({ sub: 'carol' })) === 101)
    for (const token of tokens) t.equal(await node.statusOf(token), 401)
  }
})

testOnStores(t, 'while the store is down a node serves its own connections, and after the grace admits nobody', async (t, store) => {
  const proxy = await startProxy(t, store)
  const [a, b] = await Promise.all([
    startNode(t, proxy, { timeout: 1000, grace: 3000, nodeTimeout: 1000 }),
    startNode(t, store)
  ])
  const [alice, bob, bobElsewhere, carol] = await Promise.all([
    a.connect('alice'), a.connect('bob'), b.connect('bob'), a.connect('carol')
  ])
  proxy.cut()
  await a.call('send', 'local')
  t.equal(await alice.next(), 'local')
  await Promise.all([['publish', 'published'], ['count'], ['revoke', { user: 'bob' }]].map(
    (call) => t.rejects(a.call(...call), unavailable)
  ))
  t.equal((await bob.closed).code, 4401)
  await b.call('revoke', { user: 'carol' })
  await until(async () => await a.statusOf(sign({ sub: 'dave' })) === 503)

  proxy.restore()
  t.strictSame([(await bobElsewhere.closed).code, (await carol.closed).code], [4401, 4401])
  await until(async () => await a.statusOf(sign({ sub: 'dave' })) === 101)
  await b.call('publish', 'again')
  t.strictSame(await alice.take(2), ['published', 'again'])
})

testOnStores(t, 'a closed app leaves no timer or socket, whatever the state of its link', async (t, store) => {
  for (const fault of ['restore', 'cut', 'blackHole']) {
    const proxy = await startProxy(t, store)
    const node = await startNode(t, proxy, { timeout: 1000, answerTimeout: 600_000 })
    proxy[fault]()
    await node.call('send', 'last words')
    t.strictSame(await node.kill('SIGTERM').then(() => node.exited), [0, null], fault)
  }
})
