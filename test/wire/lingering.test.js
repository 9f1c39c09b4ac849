// A closing socket whose peer may still be reading gets extra time. That time must be no way round a check.
import { once } from 'node:events'
import t from 'tap'
import { nowInSeconds, requestOf, startApp } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

async function start (t, limits) {
  const { app, connect } = await startApp(t, { heartbeat: false, limits })
  const clock = fakeClock(t)

  /** A peer that was sent enough to earn minutes, and does not read the close. */
  async function linger (claims) {
    const peer = await connect(claims)
    peer.transport = requestOf(peer.connection).raw.socket
    t.teardown(() => peer.socket.terminate())
    peer.connection.send(Buffer.alloc(200_000))
    await peer.next()
    peer.socket.pause()
    peer.connection.close()
    return peer
  }

  function areLeftAfter (time, peers) {
    clock.tick(time)
    return peers.map(({ transport }) => !transport.destroyed)
  }
  return { app, linger, areLeftAfter }
}

t.test('the extra time of a close ends when the token is revoked or expires', async (t) => {
  const { app, linger, areLeftAfter } = await start(t)
  const peers = [
    await linger({ sub: 'revoked' }),
    await linger({ sub: 'expired', exp: nowInSeconds() + 8 }),
    await linger({ sub: 'valid' })
  ]
  t.strictSame(areLeftAfter(3000, peers), [true, true, true])
  await app.wsAuth.revoke({ user: 'revoked' })
  t.strictSame(areLeftAfter(3000, peers), [false, true, true])
  t.strictSame(areLeftAfter(3000, peers), [false, false, true])
})

t.test('the extra time ends for a peer that goes over maxMessagesPerSecond', async (t) => {
  const { linger, areLeftAfter } = await start(t, { maxMessagesPerSecond: 10 })
  const peers = [await linger({ sub: 'calm' }), await linger({ sub: 'loud' })]
  for (const [nth, count] of [10, 11].entries()) {
    const { socket, transport } = peers[nth]
    const allRead = transport.bytesRead + count * 7
    for (let n = 0; n < count; n++) socket.send('x')
    while (transport.bytesRead < allRead) await once(transport, 'data')
  }
  t.strictSame(areLeftAfter(3000, peers), [true, false])
})

for (const [limit, left] of [
  ['maxConnectionsPerUser', [true, true, false, true]],
  ['maxConnections', [true, true, false, false]]
]) {
  t.test(`no more sockets get extra time than ${limit} allows, and one that ends makes room`, async (t) => {
    const { linger, areLeftAfter } = await start(t, { [limit]: 2 })
    const peers = []
    for (const sub of ['alice', 'alice', 'alice', 'bob']) peers.push(await linger({ sub }))
    t.strictSame(areLeftAfter(6000, peers), left)
    await once(peers[0].transport.destroy(), 'close')
    t.strictSame(areLeftAfter(6000, [await linger({ sub: 'alice' })]), [true])
  })
}
