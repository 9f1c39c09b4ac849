import { setImmediate as turn } from 'node:timers/promises'
import t from 'tap'
import { join, speak, startChannels } from '../channels/helpers.js'
import { startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

const alice = { sub: 'alice' }

t.test('past maxBytesPerSecond a socket is read more slowly, and nothing is lost', async (t) => {
  const { connect } = await startApp(t, { limits: { maxBytesPerSecond: 1000 } })
  const [peer, other] = [await connect(alice), await connect(alice)]
  const { socket } = peer.connection
  const clock = fakeClock(t, ['setTimeout', 'clearTimeout', 'performance'])
  peer.send('x'.repeat(1000))
  await peer.next()
  t.notOk(socket.isPaused, 'a second\'s worth is free')
  peer.send('x'.repeat(2000))
  await peer.next()
  peer.send('later')

  socket.resume()
  clock.tick(1990)
  other.send('meanwhile')
  t.equal(await other.next(), 'meanwhile')
  t.ok(socket.isPaused, 'the app\'s resume() does not lift the limit')
  socket.pause()
  clock.tick(20)
  await turn()
  t.ok(socket.isPaused, 'nor does the limit lift the app\'s pause()')
  socket.resume()
  t.equal(await peer.next(), 'later')
})

t.test('a socket that is held back still closes at once', async (t) => {
  const { app, connect } = await startApp(t, { limits: { maxBytesPerSecond: 1 } })
  const peer = await connect(alice)
  peer.send('x'.repeat(100_000))
  await peer.next()
  const closed = new Promise((resolve) => peer.connection.socket.on('close', resolve))
  await app.wsAuth.revoke({ user: 'alice' })
  t.equal(await closed, 4401)
})

t.test('with no maxBytesPerSecond a raw route is read at full speed', async (t) => {
  const peer = await (await startApp(t)).connect(alice)
  for (let sent = 0; sent < 3; sent++) {
    peer.send(Buffer.alloc(1_000_000))
    await peer.next()
  }
  t.notOk(peer.connection.socket.isPaused)
})

t.test('calls on channels are read at 1 MiB a second, unless the route has a rate of its own', async (t) => {
  for (const [limits, isPaused] of [[{}, true], [{ maxBytesPerSecond: Infinity }, false]]) {
    const server = await startChannels(
      t,
      { doc: { methods: { isPaused: (call) => call.connection.socket.isPaused } } },
      { limits }
    )
    const doc = await join(t, server, alice, 'doc')
    const text = 'x'.repeat(1_000_000)
    const clock = fakeClock(t, ['performance'])
    t.strictSame([await doc.call('isPaused', text), await doc.call('isPaused', text)], [false, isPaused])
    clock.uninstall()
  }
})

t.test('requests on channels that are refused or ignored count towards that rate too', async (t) => {
  const server = await startChannels(t, { doc: { methods: { isPaused: (call) => call.connection.socket.isPaused } } })
  const call = { type: 'call', id: 2, channel: 'doc', method: 'isPaused', args: [], junk: 'x'.repeat(700_000) }
  for (const change of [
    { channel: 'other' },
    { method: 7 },
    { type: 'subscribe', channel: '' },
    { type: 'unsubscribe', channel: '' }
  ]) {
    const peer = await speak(server, alice)
    await peer.ask({ type: 'subscribe', id: 1, channel: 'doc' })
    const clock = fakeClock(t, ['performance'])
    peer.control({ ...call, ...change })
    await peer.drain()
    t.equal((await peer.ask(call)).value, true, JSON.stringify(change))
    clock.uninstall()
  }
})

t.test('a call that has broadcast too much makes the next one wait until that is paid for', async (t) => {
  const started = []
  const shout = (call, nth) => {
    started.push(nth)
    call.others.send('x'.repeat(1.5 * 1024 * 1024))
  }
  const server = await startChannels(t, { doc: { methods: { shout } } })
  const doc = await join(t, server, alice, 'doc')
  const [{ socket }] = server.app.wsAuth.all().local()
  const clock = fakeClock(t, ['performance', 'setTimeout', 'clearTimeout'])

  const calls = [1, 2, 3].map((nth) => doc.call('shout', nth))
  await calls[0]
  clock.tick(499)
  t.strictSame([started, socket.isPaused], [[1], true], 'a second\'s worth is free')
  clock.tick(2)
  await calls[1]
  t.strictSame([started, socket.isPaused], [[1, 2], true])
  clock.tick(1501)
  await calls[2]
  clock.tick(1501)
  t.strictSame([started, socket.isPaused], [[1, 2, 3], false])
  clock.uninstall()
})
