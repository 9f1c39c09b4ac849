import { once } from 'node:events'
import fc from 'fast-check'
import t from 'tap'
import { ExpiryQueue } from '../../dist/lib/core/connections/expiry-queue.js'
import { nowInSeconds, requestOf, secret, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

const DAY = 86_400

t.test('a token that expires in two seconds closes its socket with 4401', async (t) => {
  const { connect } = await startApp(t)
  const exp = Date.now() / 1000 + 2
  const peer = await connect({ sub: 'alice', exp })
  t.strictSame(await peer.closed, { code: 4401, reason: 'token expired' })
  t.ok(Date.now() >= exp * 1000)
})

const lifetimes = {
  'exp plus the clock tolerance': [{ clockTolerance: 5000 }, 10, 15_000],
  'the end of maxAge, if that is sooner': [{ maxAge: '5s' }, 10, 5000],
  'an exp 30 days away, past the range of a timer': [{}, 30 * DAY, 30 * DAY * 1000]
}

for (const [name, [verify, seconds, lifetime]] of Object.entries(lifetimes)) {
  t.test(`a connection lasts until ${name}`, async (t) => {
    const { connect } = await startApp(t, { jwt: { secret, verify }, heartbeat: false })
    const clock = fakeClock(t)
    const peer = await connect({ sub: 'alice', exp: nowInSeconds() + seconds })
    clock.tick(lifetime - 1)
    peer.send('alive')
    t.equal(await peer.next(), 'alive')
    clock.tick(1)
    t.equal((await peer.closed).code, 4401)
  })
}

const traffic = {
  'a selection\'s send': ({ app }) => app.wsAuth.all().send('x'),
  'connection.send': ({ peer }) => peer.connection.send('x'),
  'socket.send': ({ peer }) => peer.connection.socket.send('x'),
  'an incoming message': ({ peer }) => peer.send('x')
}

for (const [name, act] of Object.entries(traffic)) {
  t.test(`${name} is not delivered after the expiry, however late the timer is`, async (t) => {
    const { app, connect } = await startApp(t)
    const clock = fakeClock(t, ['Date'])
    const peer = await connect({ sub: 'alice', exp: nowInSeconds() + 3600 })
    clock.tick(3_600_000)
    act({ app, peer })
    t.equal((await peer.closed).code, 4401)
    t.strictSame(await peer.drain(), [])
    t.matchStrict(app.wsAuth.stats(), { messagesReceived: 0, messagesSent: 0 })
  })
}

t.test('a peer that ignores a close is out of its groups at once, unheard, and destroyed within seconds', async (t) => {
  const { app, connect } = await startApp(t)
  const clock = fakeClock(t)
  const peer = await connect({ sub: 'alice', exp: nowInSeconds() + 1 })
  const { socket } = peer.connection
  peer.socket.pause()
  clock.tick(1000)
  t.equal(await app.wsAuth.to({ user: 'alice' }).count(), 0)

  peer.send('still talking')
  await once(requestOf(peer.connection).raw.socket, 'data')
  t.equal(app.wsAuth.stats().messagesReceived, 0)
  clock.tick(3000)
  await once(socket, 'close')
  peer.socket.terminate()
})

t.test('the queue expires each item at its own moment, with one timer', async (t) => {
  const clock = fakeClock(t)
  const plans = fc.array(
    fc.record({ lifetime: fc.integer({ min: 1, max: 200_000 }), deleted: fc.boolean() }),
    { maxLength: 60 }
  )
  fc.assert(fc.property(plans, (plans) => {
    const queue = new ExpiryQueue()
    const items = plans.map(({ lifetime, deleted }) => ({
      deleted,
      expiresAt: Date.now() + lifetime,
      queuePosition: -1,
      isLive (now) {
        if (now < this.expiresAt) return true
        this.expiredAt = now
        queue.delete(this)
        return false
      }
    }))
    for (const item of items) queue.add(item)
    for (const item of items) if (item.deleted) queue.delete(item)
    const timers = clock.countTimers()
    clock.runAll()
    return timers <= 1 && items.every((item) => item.expiredAt === (item.deleted ? undefined : item.expiresAt))
  }), { seed: 20261218 })
  t.equal(clock.countTimers(), 0)
})
