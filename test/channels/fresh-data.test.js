// The client never gives old or missing data as current.
import t from 'tap'
import { gate } from '../helpers/app.js'
import { startResuming, Traveller } from '../resume/helpers.js'
import { clientOf, connectionOf, join, startChannels, watch } from './helpers.js'

t.test('a link that only sends the queue for close() hides no gap', async (t) => {
  for (const isLost of [true, false]) {
    const node = await startResuming(t)
    const traveller = await Traveller.arrive(t, node)
    const { client } = traveller
    await traveller.drop()
    node.app.wsAuth.all().send('missed')
    if (isLost) traveller.tamper = () => 'no position'
    client.send('queued')
    const [closed, resumed] = [client.close(), traveller.comeBack()]
    await closed
    traveller.tamper = (position) => position
    client.reconnect()
    t.strictSame([await resumed, (await traveller.news()).includes('missed')], [!isLost, !isLost])

    await traveller.drop()
    t.equal(await traveller.comeBack(), true, 'the app has been told, so the next link resumes')
  }
})

t.test('an object that is made after a call has returned gets a state from after that call', async (t) => {
  let text
  let [loading, saving] = []
  const edit = async (call, next) => {
    await saving?.wait()
    text = next
    call.others.send(next)
  }
  const onSubscribe = async () => {
    const state = text
    await loading?.wait()
    return state
  }
  const server = await startChannels(t, { doc: { onSubscribe, methods: { edit } }, other: { methods: { edit } } })
  const doc = await join(t, server, { sub: 'a' }, 'doc')
  const newState = async () => (await watch(doc.client, 'doc').subscribed.next()).state

  saving = gate()
  const edited = doc.call('edit', 'one')
  await newState()
  saving.release()
  await edited
  t.equal(await newState(), 'one', 'a state was fetched while the call ran')

  await watch(doc.client, 'other').call('edit', 'two')
  t.equal(await newState(), 'two', 'the call was on another channel')

  loading = gate()
  await doc.call('ping')
  const early = newState()
  await loading.reached
  await doc.call('edit', 'three')
  const late = newState()
  loading.release()
  t.strictSame([await early, await late], ['two', 'three'], 'a request from before the call was still under way')
})

t.test('an object that is made after new claims or a send gets a new state', async (t) => {
  let [role, version] = ['admin', 0]
  const transformClaims = (claims) => ({ role, ...claims })
  const server = await startChannels(
    t,
    { doc: { onSubscribe: ({ identity }) => `${identity.roles} ${version}` } },
    { transformClaims }
  )
  const { client } = await join(t, server, { sub: 'a' }, 'doc')
  const newState = async () => (await watch(client, 'doc').subscribed.next()).state

  role = 'member'
  await server.app.wsAuth.all().reauthorize()
  server.app.wsAuth.all().send('after that')
  await client.next()
  t.equal(await newState(), 'member 0')

  client.claims = { sub: 'a', role: 'guest' }
  await client.refresh()
  t.equal(await newState(), 'guest 0')

  connectionOf(server, 'a').socket.on('message', () => version++)
  client.send('a change')
  t.equal(await newState(), 'guest 1')
})

t.test('each object\'s first list has everybody as joined', async (t) => {
  const server = await startChannels(t, { doc: { presence: () => null } })
  await (await join(t, server, { sub: 'b' }, 'doc')).presence.next()
  const first = await join(t, server, { sub: 'a' }, 'doc')
  const joinedOf = async (channel) => (await channel.presence.next()).joined.map(({ user }) => user).sort()
  t.strictSame(await joinedOf(first), ['a', 'b'])
  t.strictSame(await joinedOf(watch(first.client, 'doc')), ['a', 'b'])
  server.app.wsAuth.channel('doc').send('any')
  await first.message.next()
  t.strictSame(await joinedOf(watch(first.client, 'doc')), ['a', 'b'])
  t.strictSame(await joinedOf(first), [])
})

t.test('a call on a refused channel settles, whatever other objects come and go', async (t) => {
  let isAllowed = false
  const client = clientOf(t, await startChannels(t, { doc: { policy: () => isAllowed } }), { sub: 'a' })
  const doc = watch(client, 'doc')
  await doc.unsubscribed.next()
  const NOT_SUBSCRIBED = { code: 'FST_WS_AUTH_NOT_SUBSCRIBED' }
  client.channel('doc').leave()
  await t.rejects(doc.call('ping'), NOT_SUBSCRIBED)
  await t.rejects(doc.call('ping'), NOT_SUBSCRIBED)

  const other = client.channel('doc')
  const between = doc.call('ping')
  other.leave()
  await t.rejects(between, NOT_SUBSCRIBED)

  isAllowed = true
  client.channel('doc').leave()
  await t.resolves(client.channel('doc').call('ping'))
})
