import t from 'tap'
import { startApp } from '../../helpers/app.js'
import { brokerOn } from '../../helpers/broker-link.js'
import { testOnStores } from '../../helpers/stores.js'

const MISSED = { code: 1013, reason: 'messages were missed' }

/** Alice of acme and Bob of globex, on another node than `sender`. Nothing leaves its queue within one turn. */
async function startTenants (t, store) {
  const start = () => startApp(t, {
    claims: { tenant: 'org' },
    broker: brokerOn(store, { maxQueuedBytes: 100_000 })
  })
  const [{ app: { wsAuth: sender } }, receiver] = await Promise.all([start(), start()])
  const alice = await receiver.connect({ sub: 'alice', org: 'acme' })
  const bob = await receiver.connect({ sub: 'bob', org: 'globex' })
  return { sender, receiver, alice, bob }
}

function flood (selectionFor) {
  for (let i = 0; i < 200; i++) selectionFor(i).send('x'.repeat(5000))
}

testOnStores(t, 'a flood closes its own audience on other nodes, and nobody else loses anything', async (t, store) => {
  const { sender, receiver, alice, bob } = await startTenants(t, store)
  flood(() => sender.to({ tenant: 'acme' }))
  const [count] = await Promise.all([sender.all().count(), sender.to({ tenant: 'globex' }).publish('news')])
  t.strictSame(await alice.closed, MISSED)
  t.strictSame([await bob.next(), count], ['news', 1])
  t.equal((await receiver.upgrade('/ws', { token: receiver.app.jwt.sign({ sub: 'carol' }) })).status, 101)
})

testOnStores(t, 'senders who each leave themselves out are one audience', async (t, store) => {
  const { sender, alice, bob } = await startTenants(t, store)
  for (let i = 0; i < 5000; i++) sender.to({ tenant: 'acme' }).except({ connection: i }).send('x')
  await sender.to({ tenant: 'globex' }).publish('news')
  t.strictSame([await alice.closed, await bob.next()], [MISSED, 'news'])
})

testOnStores(t, 'a flood that keeps changing its target leaves room for small messages', async (t, store) => {
  const { sender, alice, bob } = await startTenants(t, store)
  flood((i) => sender.to({ user: ['alice', i] }))
  t.ok(sender.stats().broker.dropped > 150)
  await t.resolves(sender.to({ tenant: 'globex' }).publish('news'))
  t.strictSame(await alice.closed, MISSED)
  t.equal(await bob.next(), 'news')
})

testOnStores(t, 'an audience has its share back once the queue has drained', async (t, store) => {
  const { sender } = await startTenants(t, store)
  const drops = []
  for (let round = 0; round < 2; round++) {
    flood(() => sender.to({ tenant: 'nobody' }))
    drops.push(sender.stats().broker.dropped)
    await sender.all().count()
  }
  t.equal(drops[1], 2 * drops[0])
})

testOnStores(t, 'a connection that joins an audience between two drops is closed too', async (t, store) => {
  const { sender, alice, bob } = await startTenants(t, store)
  flood(() => sender.to({ room: 'busy' }))
  const joining = sender.to({ user: 'alice' }).join('busy')
  flood(() => sender.to({ room: 'busy' }))
  await joining
  t.strictSame(await alice.closed, MISSED)
  await sender.all().publish('still here')
  t.equal(await bob.next(), 'still here')
})

testOnStores(t, 'sends to single users that fill the queue close those users and no bystander', async (t, store) => {
  const { sender, alice, bob } = await startTenants(t, store)
  for (let round = 0; round < 3; round++) for (let i = 0; i < 10_000; i++) sender.to({ user: i }).send('x')
  sender.to({ user: 'alice' }).send('x')
  t.ok(sender.stats().broker.queuedBytes <= 100_000)
  const [counting, joining] = [sender.all().count(), sender.to({ user: 'bob' }).join('late')]
  await t.rejects(counting, { message: /maxQueuedBytes/ })
  await joining
  await sender.to({ room: 'late' }).publish('still here')
  t.strictSame([await alice.closed, await bob.next()], [MISSED, 'still here'])
})

testOnStores(t, 'everyone is closed when even the reserve has no room left to name the audiences', async (t, store) => {
  const { sender, bob } = await startTenants(t, store)
  for (let i = 0; i < 100; i++) sender.to({ user: String(i).padEnd(100_000) }).send('x')
  t.strictSame(await bob.closed, MISSED)
})
