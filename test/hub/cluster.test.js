import t from 'tap'
import { memoryBroker } from 'fastify-ws-auth'
import WebSocket from 'ws'
import { sign } from '../helpers/app.js'
import { brokerOn } from '../helpers/broker-link.js'
import { startProxy } from '../helpers/store-proxy.js'
import { testOnStores } from '../helpers/stores.js'
import { alice, bob, packing, startHub } from './helpers.js'

/** Negotiates and refreshes on `front`, with its socket on `back`. Gives the secrets that it used, too. */
async function exercise (t, newBroker) {
  const front = await startHub(t, { policy: { has: ['team'] } }, { broker: newBroker(), claims: { team: 'team' } })
  const back = await startHub(t, { policy: { has: ['team'] } }, { broker: newBroker(), claims: { team: 'team' } })
  const secrets = []
  class Rerouted extends WebSocket {
    constructor (url, ...rest) {
      secrets.push(new URL(url).searchParams.get('id'))
      super(url.replace(front.url, back.url), ...rest)
    }
  }
  const accessTokenFactory = () => secrets[secrets.push(sign(claims)) - 1]
  let claims = { ...alice, team: 'a' }
  const roaming = await front.join(undefined, { signalr: packing, WebSocket: Rerouted, accessTokenFactory })
  const local = await front.join({ ...bob, team: 'b' })
  t.strictSame([...back.hub.all().local()].map(({ id }) => id), [roaming.connectionId])
  t.equal(
    (await front.upgrade(`/hub?id=${secrets.find((secret) => !secret.includes('.'))}`, { token: sign(claims) })).status,
    404,
    'the token is spent on every node'
  )

  claims = { ...alice, team: 'b' }
  await roaming.refreshAuthentication()
  front.hub.to({ team: 'a' }).send('Event', 'a')
  front.hub.to({ team: 'b' }).send('Event', 'b')
  front.hub.all().except({ user: 'bob' }).send('Event', 'not bob')
  front.app.wsAuth.all().send('raw')
  t.equal(await front.hub.all().count(), 2)
  t.strictSame([await roaming.drain(), await local.drain()], [['b', 'not bob'], ['b']])

  roaming.on('Double', (n) => n * 2)
  t.equal(await front.hub.client(roaming.connectionId).invoke('Double', 21), 42)
  await t.rejects(front.hub.client(roaming.connectionId).invoke('Missing'), { code: 'FST_WS_AUTH_HUB_CLIENT_FAILED' })
  await t.rejects(front.hub.client('nobody').invoke('Double', 1), { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })

  const typed = { at: new Date(1e12), bytes: Buffer.of(0, 255), list: ['d', 1] }
  front.hub.all().send('Event', typed)
  await front.hub.all().count()
  const [[packed], [plain]] = [await roaming.drain(), await local.drain()]
  t.strictSame({ ...packed, bytes: Buffer.from(packed.bytes) }, typed)
  t.strictSame(plain, JSON.parse(JSON.stringify(typed)))
  roaming.on('Same', (value) => value)
  t.strictSame(
    await front.hub.client(roaming.connectionId).invoke('Same', typed),
    typed,
    'types survive the way there and back'
  )

  claims = { ...bob, team: 'b' }
  await t.rejects(roaming.refreshAuthentication(), /'404'/)
  claims = alice
  await t.rejects(roaming.refreshAuthentication(), /'403'/)
  t.matchStrict(await roaming.closed, { message: /FST_WS_AUTH_FORBIDDEN/ })
  return secrets
}

t.test('negotiate, upgrade and refresh need no sticky routing', async (t) => {
  const broker = memoryBroker()
  await exercise(t, () => broker)
})

testOnStores(t, 'the same holds on a store, which sees no token of either kind', async (t, store) => {
  const via = await startProxy(t, store, { records: true })
  const secrets = await exercise(t, () => brokerOn(store, { via }))
  const traffic = via.traffic()
  t.matchStrict(traffic, 'credential')
  for (const secret of secrets) t.notOk(traffic.includes(secret.split('.').at(-1)))
})
