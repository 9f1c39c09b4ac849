import { memoryBroker } from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import t from 'tap'
import { gate } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { numbered, startResuming, Traveller } from './helpers.js'

/** Two nodes with `doc/:id`. Its state counts the calls of `onSubscribe`, and `doc/secret` needs `doc.allowed`. */
async function startNodes (t) {
  const doc = { states: 0, allowed: true, held: undefined }
  const broker = memoryBroker()
  const start = () => startResuming(t, { broker, heartbeat: false }, (app) => addChannel(app, 'doc/:id', {
    policy: ({ resource }) => resource.id !== 'secret' || doc.allowed,
    async onSubscribe () {
      await doc.held?.wait()
      return ++doc.states
    },
    methods: { edit: (call, text) => call.others.send(text) }
  }))
  return { doc, a: await start(), b: await start() }
}

/** Holds a channel, and keeps what it is told. */
function hold (traveller, name) {
  const channel = traveller.client.channel(name)
  const heard = []
  channel.on('message', (data) => heard.push(data))
  const subscribed = () => traveller.next('subscribed', undefined, channel)
  return {
    channel,
    subscribed,
    /** Gives the channel's answer. */
    async comeBack (node) {
      const answer = subscribed()
      await traveller.comeBack(node)
      return answer
    },
    async news () {
      const ended = traveller.next('message', (data) => data === 'end', channel)
      traveller.node.app.wsAuth.channel(name).to({ user: traveller.claims.sub }).send('end')
      await ended
      return heard.splice(0).filter((data) => data !== 'end')
    }
  }
}

async function subscriber (t, node, name, claims) {
  const traveller = await Traveller.arrive(t, node, claims)
  const held = hold(traveller, name)
  await held.subscribed()
  return [traveller, held]
}

t.test('a channel resumes on another node with its values, and without onSubscribe or its author\'s own message', async (t) => {
  const { doc, a, b } = await startNodes(t)
  const [alice, one] = await subscriber(t, a, 'doc/1')
  const [bob, bobs] = await subscriber(t, a, 'doc/1', { sub: 'bob' })
  const channel = a.app.wsAuth.channel('doc/1')
  channel.send('got')
  t.strictSame(await one.news(), ['got'])

  alice.goDeaf()
  one.channel.call('edit', 'from alice').catch(() => {})
  await bob.next('message', (data) => data === 'from alice', bobs.channel)
  await alice.drop()
  const values = [{ json: true }, '"text"', Buffer.from([1, 2]), ...numbered('m', 0, 1000)]
  for (const value of values) channel.send(value)
  channel.to({ user: 'bob' }).send('for bob')
  a.app.wsAuth.channel('doc/2').send('another channel')
  a.app.wsAuth.all().send('no channel')

  t.strictSame(await one.comeBack(b), { resumed: true, state: undefined })
  channel.send('live')
  t.strictSame([await one.news(), await alice.news(), doc.states], [[...values, 'live'], ['no channel'], 2])
})

t.test('each channel answers for itself', async (t) => {
  const { a, b } = await startNodes(t)
  const [alice, one] = await subscriber(t, a, 'doc/1')
  const [two, three] = [hold(alice, 'doc/2'), hold(alice, 'doc/3')]
  await Promise.all([two.subscribed(), three.subscribed()])
  await alice.connection.join('not joined again')
  await alice.news()
  await alice.drop()
  await b.app.wsAuth.channel('doc/2').reauthorize()
  b.app.wsAuth.channel('doc/3').to({ room: 'not joined again' }).send('by room')
  for (const id of [1, 2, 3]) b.app.wsAuth.channel(`doc/${id}`).send('meanwhile')

  const answers = Promise.all([one, two, three].map(({ subscribed }) => subscribed()))
  t.equal(await alice.comeBack(b), false)
  t.matchStrict(await answers, [
    { resumed: true },
    { resumed: false, state: Number },
    { resumed: false, state: Number }
  ])
  t.strictSame([await one.news(), await two.news(), await three.news()], [['meanwhile'], [], []])
})

t.test('a channel gives nothing of the past to other groups, or across a time in which it was lost', async (t) => {
  const { doc, a, b } = await startNodes(t)
  const [alice, held] = await subscriber(t, a, 'doc/secret', { sub: 'alice', roles: ['admin'] })
  const channel = a.app.wsAuth.channel('doc/secret')
  await alice.drop()
  channel.to({ role: 'admin' }).send('for admins')
  alice.claims = { sub: 'alice' }
  t.strictSame([(await held.comeBack(b)).resumed, await held.news()], [false, []])

  alice.goDeaf()
  alice.client.refresh().catch(() => {})
  doc.allowed = false
  while (await channel.count() > 0) await new Promise(setImmediate)
  channel.send('while it was lost')
  doc.allowed = true
  await alice.drop()
  t.strictSame([(await held.comeBack(a)).resumed, await held.news()], [false, []])
})

t.test('a quiet channel gets new checkpoints, and so outlasts the window', async (t) => {
  const clock = fakeClock(t, ['Date', 'setInterval', 'clearInterval'])
  const { a, b } = await startNodes(t)
  const [alice, held] = await subscriber(t, a, 'doc/1')
  for (let minute = 0; minute < 5; minute++) {
    clock.tick(60_000)
    await alice.news()
  }
  await alice.drop()
  a.app.wsAuth.channel('doc/1').send('meanwhile')
  t.strictSame([(await held.comeBack(b)).resumed, await held.news()], [true, ['meanwhile']])
})

t.test('a holder that has never had the state gets one, while the others resume', async (t) => {
  const { a, b } = await startNodes(t)
  const [alice, first] = await subscriber(t, a, 'doc/1')
  await alice.drop()
  for (const text of numbered('m', 0, 2000)) a.app.wsAuth.channel('doc/1').send(text)
  const second = hold(alice, 'doc/1')
  const secondAnswer = second.subscribed()
  t.strictSame([await first.comeBack(b), await secondAnswer], [
    { resumed: true, state: undefined },
    { resumed: false, state: 2 }
  ])
  t.strictSame([await second.news(), await first.news()], [[], numbered('m', 0, 2000)])
})

t.test('what waits behind a fresh state is not counted as received', async (t) => {
  const { doc, a, b } = await startNodes(t)
  const [alice, first] = await subscriber(t, a, 'doc/1')
  await first.news()
  doc.held = gate()
  const second = alice.client.channel('doc/1')
  await doc.held.reached
  a.app.wsAuth.channel('doc/1').send('held back')
  await alice.client.refresh()
  await alice.news()
  second.leave()
  await alice.drop()
  t.strictSame([(await first.comeBack(b)).resumed, await first.news()], [true, ['held back']])
  doc.held.release()
})
