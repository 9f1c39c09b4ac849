import { once } from 'node:events'
import t from 'tap'
import { nowInSeconds, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

async function start (t, heartbeat) {
  const server = await startApp(t, { heartbeat })
  const clock = fakeClock(t)
  /** Moves the clock in steps, and lets the `peers` answer between them. */
  async function pass (duration, peers = []) {
    for (let passed = 0; passed < duration; passed += 1000) {
      clock.tick(1000)
      await new Promise(setImmediate)
      for (const peer of [...peers, ...peers]) await peer.drain()
    }
  }
  return { ...server, clock, pass }
}

t.test('a dead peer is gone within interval plus timeout, and a live one stays', async (t) => {
  const { app, connect, pass } = await start(t)
  const [dead, live] = [await connect({ sub: 'dead' }, '/ws', { autoPong: false }), await connect({ sub: 'live' })]
  await pass(44_000, [live])
  t.equal(await app.wsAuth.all().count(), 2)
  await pass(1000, [live])
  t.equal((await dead.closed).code, 1006)
  t.matchStrict(await app.wsAuth.all().list(), [{ user: 'live' }])
})

t.test('a pong alone keeps a connection up', async (t) => {
  const { app, connect, clock } = await start(t, { interval: 640, timeout: 500 })
  const { connection } = await connect({ sub: 'quiet' })
  for (let round = 0; round < 5; round++) {
    clock.tick(640)
    await once(connection.socket, 'pong')
    await new Promise(setImmediate)
  }
  t.equal(await app.wsAuth.all().count(), 1)
})

t.test('a timeout longer than the interval still drops a dead peer', async (t) => {
  const { connect, pass } = await start(t, { interval: 1000, timeout: 5000 })
  const dead = await connect({ sub: 'dead' }, '/ws', { autoPong: false })
  await pass(6000)
  t.equal((await dead.closed).code, 1006)
})

t.test('a socket that the app has paused is not taken for dead', async (t) => {
  const { app, connect, pass } = await start(t)
  const { connection } = await connect({ sub: 'uploader' })
  connection.socket.pause()
  await pass(100_000)
  t.equal(await app.wsAuth.all().count(), 1)
})

t.test('pings are spread over the interval, and connections add no timers', async (t) => {
  const { connect, clock } = await start(t, { interval: 6400, timeout: 60_000 })
  const pingedAt = []
  const timers = []
  for (let sub = 0; sub < 32; sub++) {
    const { connection } = await connect({ sub, exp: nowInSeconds() + 600 + sub })
    connection.socket.ping = () => pingedAt.push(clock.now)
    timers.push(clock.countTimers())
  }
  clock.tick(6400)
  t.equal(pingedAt.length, 32)
  t.equal(new Set(pingedAt).size, 32)
  t.equal(timers.at(-1), timers[0])
})

t.test('heartbeat: false sends no ping', async (t) => {
  const { app, connect, pass } = await start(t, false)
  const peer = await connect({ sub: 'alice' }, '/ws', { autoPong: false })
  peer.socket.on('ping', () => t.fail('pinged'))
  await pass(100_000)
  await peer.drain()
  t.equal(await app.wsAuth.all().count(), 1)
})
