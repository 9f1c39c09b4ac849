import t from 'tap'
import { nowInSeconds, sign, startApp } from '../../helpers/app.js'
import { brokerOn, joinAsSender, joinStore } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { testOnStores } from '../../helpers/stores.js'

/** Runs `work` as a machine would whose clock is off by `offset`. */
function withClockOff (offset, work) {
  const { now } = Date
  Date.now = () => now() + offset
  try {
    return work()
  } finally {
    Date.now = now
  }
}

testOnStores(t, 'clocks that disagree', async (t, store) => {
  t.beforeEach(() => store.flush())
  const start = (t) => startApp(t, { broker: brokerOn(store) })

  const revokers = {
    node: async (t, { app }) => () => app.wsAuth.revoke({ user: 'alice' }, { until: new Date(Date.now() + 60_000) }),
    sender: async (t) => {
      const sender = await joinAsSender(t, brokerOn(store))
      return () => sender.revoke({ kind: 'user', value: 'alice', at: Date.now() })
    }
  }
  for (const [name, prepare] of Object.entries(revokers)) {
    t.test(`a ${name} whose clock is slow revokes a token of a moment ago, everywhere`, async (t) => {
      const [here, there] = await Promise.all([start(t), start(t)])
      const revoke = await prepare(t, here)
      const claims = { sub: 'alice', iat: nowInSeconds() - 1 }
      const peer = await there.connect(claims)
      await withClockOff(-3_600_000, revoke)
      t.equal((await peer.closed).code, 4401)
      for (const node of [here, there, await start(t)]) {
        t.equal((await node.upgrade('/ws', { token: sign(claims) })).status, 401)
      }
      t.equal(
        (await there.upgrade('/ws', { token: sign({ sub: 'alice', iat: nowInSeconds() + 1 }) })).status,
        101,
        'and no later one'
      )
    })
  }

  t.test('a revocation from before the store was first reached gets its date then', async (t) => {
    const via = await startProxy(t, store)
    via.cut()
    const [here, there] = await Promise.all([startApp(t, { broker: brokerOn(store, { via, timeout: 500 }) }), start(t)])
    const token = sign({ sub: 'alice', iat: nowInSeconds() - 1 })
    await t.rejects(withClockOff(-60_000, () => here.app.wsAuth.revoke({ user: 'alice' })), {
      code: 'FST_WS_AUTH_BROKER_UNAVAILABLE'
    })
    via.restore()
    await until(() => there.app.wsAuth.stats().revocations > 0)
    for (const node of [here, there]) t.equal((await node.upgrade('/ws', { token })).status, 401)
  })

  t.test('a date from a clock that is right, such as a logout\'s, is not moved into the future', async (t) => {
    const [node, sender] = [await joinStore(t, store), await joinAsSender(t, brokerOn(store))]
    const at = Date.now()
    await withClockOff(-50_000, () => sender.revoke({ kind: 'user', value: 'alice', at }))
    const [stored] = node.revocations()
    t.ok(stored.at >= at && stored.at <= Date.now(), `${stored.at - at} ms later`)
  })

  t.test('a node warns of it once', async (t) => {
    const node = await joinStore(t, store, { grace: 100 })
    t.strictSame(node.logs, [])
    const { now } = Date
    t.capture(Date, 'now', () => now() - 5000)
    await until(() => node.logs.length > 0)
    await node.link.close()
    t.matchStrict(node.logs, [/"behind":(49|50)\d\d.*clocks/])
    t.equal(node.logs.length, 1)
  })
})
