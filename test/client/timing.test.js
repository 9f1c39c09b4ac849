import t from 'tap'
import { codesOf, countingToken, startScripted } from './helpers.js'

const DAY = 86_400_000
const heartbeat = { interval: 25_000, timeout: 20_000 }

async function startWelcomed (t, welcome, options) {
  const scripted = await startScripted(t, { token: countingToken(), ...options })
  const [socket] = scripted.sockets
  socket.welcome(welcome)
  return { ...scripted, socket }
}

/** Lets time pass while no timer fires, as in a hidden tab. */
function holdTimers (t) {
  let held = 0
  const { now } = performance
  performance.now = () => now.call(performance) + held
  t.teardown(() => { performance.now = now })
  return (duration) => { held += duration }
}

t.test('refreshes at half of the time that the server gave, whatever the device clock does', async (t) => {
  const { socket, clock, seen } = await startWelcomed(t, { expiresIn: 60_000 })
  clock.setSystemTime(400 * DAY)
  await clock.tickAsync(29_999)
  t.strictSame(socket.refreshes, [])
  await clock.tickAsync(1)
  t.strictSame(socket.refreshes, [{ type: 'refresh', id: 1, token: 't2' }])

  socket.control({ type: 'refreshed', id: 1, expiresIn: 10_000 })
  await clock.tickAsync(5000)
  t.equal(socket.refreshes.length, 2)
  t.strictSame(seen.refresh.all, [{ expiresIn: 10_000 }])
})

t.test('a token of 30 days is refreshed two minutes before its end', async (t) => {
  const { socket, clock } = await startWelcomed(t, { expiresIn: 30 * DAY })
  await clock.tickAsync(30 * DAY - 120_001)
  t.equal(socket.refreshes.length, 0)
  await clock.tickAsync(1)
  t.equal(socket.refreshes.length, 1)
})

t.test('follows an expiry that the server has moved', async (t) => {
  const { socket, clock } = await startWelcomed(t, { expiresIn: 60_000 })
  socket.control({ type: 'expiry', expiresIn: null })
  t.equal(clock.countTimers(), 0)
  socket.control({ type: 'expiry', expiresIn: 4000 })
  await clock.tickAsync(2000)
  t.equal(socket.refreshes.length, 1)
})

t.test('a cached token is asked for a few times, and never sent again', async (t) => {
  let asked = 0
  const { socket, clock, seen } = await startWelcomed(t, { expiresIn: 3_600_000 }, { token: () => ++asked && 'cached' })
  await clock.tickAsync(DAY)
  t.ok(asked > 5 && asked < 15, `asked ${asked} times`)
  t.strictSame([socket.refreshes, seen.error.all], [[], []])
})

t.test('stays under 20 requests in 10 s, however short the tokens and eager the caller', async (t) => {
  const { client, socket, clock } = await startWelcomed(t, { expiresIn: 100 })
  for (let elapsed = 0; elapsed <= 10_000; elapsed += 25) {
    client.refresh()
    await clock.tickAsync(25)
    socket.control({ type: 'refreshed', id: socket.refreshes.at(-1).id, expiresIn: 100 })
  }
  t.ok(socket.refreshes.length > 10 && socket.refreshes.length < 20, `${socket.refreshes.length} requests`)
})

t.test('a refresh whose token() hangs, that is refused or that gets no answer is tried again in time', async (t) => {
  const counting = countingToken()
  const token = (request) => counting(request) === 't2' ? new Promise(() => {}) : `t${counting.reasons.length}`
  const { socket, clock, seen } = await startWelcomed(t, { expiresIn: 600_000 }, { token })
  await clock.tickAsync(550_000)
  socket.control({ type: 'refused', id: 2, status: 401, code: 'FST_WS_AUTH_TOKEN_INVALID' })
  await clock.tickAsync(46_000)
  t.strictSame(codesOf(seen.error), [
    'FST_WS_AUTH_TOKEN_UNAVAILABLE', 'FST_WS_AUTH_REFRESH_FAILED', 'FST_WS_AUTH_TIMEOUT'
  ])
  t.strictSame(socket.refreshes.map(({ token }) => token), ['t3', 't4', 't5'])
  t.strictSame(counting.reasons, ['connect', 'refresh', 'refresh', 'refused', 'refused'])
})

t.test('refresh() during a round waits for a round of its own, which callers share', async (t) => {
  const { client, socket, clock } = await startWelcomed(t)
  const first = client.refresh()
  await clock.tickAsync(0)
  const later = [client.refresh(), client.refresh()]
  socket.control({ type: 'refreshed', id: 1, expiresIn: null })
  await first
  await clock.tickAsync(1000)
  t.strictSame(socket.refreshes.map(({ token }) => token), ['t2', 't3'])
  socket.end()
  for (const call of later) await t.rejects(call, { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
  await t.rejects(client.refresh(), { code: 'FST_WS_AUTH_REFRESH_FAILED' })
})

t.test('a background tab whose timers fire once a minute stays up on 60-second tokens', async (t) => {
  const { client, socket, clock, seen } = await startWelcomed(t, { expiresIn: 60_000, heartbeat })
  const pass = holdTimers(t)
  let expiresAt = 60
  let answered = 0
  let leastLeft = Infinity
  for (let second = 1; second <= 1200; second++) {
    pass(1000)
    if (second % 25 === 0) socket.control({ type: 'heartbeat' })
    if (second % 60 === 0) {
      // Every pending timer is overdue, and fires once.
      const before = clock.now
      clock.runToLast()
      pass(before - clock.now)
    }
    await clock.tickAsync(0)
    leastLeft = Math.min(leastLeft, expiresAt - second)
    if (socket.refreshes.length > answered) {
      socket.control({ type: 'refreshed', id: socket.refreshes[answered++].id, expiresIn: 60_000 })
      expiresAt = second + 60
    }
  }
  t.ok(leastLeft >= 10, `never less than ${leastLeft} s left`)
  t.equal(client.state, 'open')
  t.strictSame(seen.close.all, [])
})

t.test('reconnects once the heartbeats have stopped for their interval plus timeout', async (t) => {
  const { client, socket, sockets, clock, seen } = await startWelcomed(t, { heartbeat })
  for (let beat = 0; beat < 10; beat++) {
    await clock.tickAsync(44_999)
    socket.control({ type: 'heartbeat' })
  }
  t.equal(client.state, 'open')
  await clock.tickAsync(45_000 * 1.25 + 1000)
  t.matchStrict(seen.close.all, [{ code: 1006, reason: 'FST_WS_AUTH_IDLE', byClient: true, willReconnect: true }])
  sockets[1].welcome()
  t.equal(seen.open.all[1].reason, 'idle')
})

t.test('a timer that fires late, ahead of the messages that came meanwhile, is no silence', async (t) => {
  const { client, socket, clock } = await startWelcomed(t, {}, { idleTimeout: 4000 })
  await clock.tickAsync(4500)
  holdTimers(t)(60_000)
  await clock.tickAsync(500)
  socket.receive('held up')
  await clock.tickAsync(4000)
  t.equal(client.state, 'open')
  await clock.tickAsync(1000)
  t.equal(client.state, 'waiting')
})

t.test('a plain link may be silent for ever, and keeps no timer', async (t) => {
  const { client, sockets, clock } = await startScripted(t)
  sockets[0].accept()
  t.equal(clock.countTimers(), 0)
  t.equal(client.state, 'open')
})

t.test('a message sets no timer', async (t) => {
  const { client, socket, clock } = await startWelcomed(t, { heartbeat, expiresIn: 60_000 })
  const timers = t.capture(globalThis, 'setTimeout', clock.setTimeout)
  socket.receive('in')
  client.send('out')
  t.strictSame(timers(), [])
  timers.restore()
  t.equal(await client.next(), 'in')
})
