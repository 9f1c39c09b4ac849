import { fork } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { kill } from '../helpers/redis.js'
import { testOnStores } from '../helpers/stores.js'
import { join, queueOf, speak } from './helpers.js'
import { lists, startOnStore } from './stores.js'

t.setTimeout(120_000)
const options = { timeout: 60_000 }

testOnStores(t, 'a killed node\'s users leave within 15 s, but not the one who came back elsewhere', async (t, store) => {
  const survivor = await startOnStore(t, store)
  const child = fork(new URL('./node-main.js', import.meta.url), [store.url], { execArgv: [] })
  t.teardown(() => kill(child))
  const [port] = await once(child, 'message')
  const doomed = { url: `ws://127.0.0.1:${port}` }
  const alice = await join(t, survivor, { sub: 'alice' }, 'room')
  const bob = await join(t, doomed, { sub: 'bob' }, 'room')
  const ghost = await join(t, doomed, { sub: 'ghost' }, 'room')
  await lists(alice, ['alice', 'bob', 'ghost'])
  const changes = queueOf(alice, 'presence')

  await kill(child)
  const killedAt = performance.now()
  ghost.client.abort()
  bob.client.url = `${survivor.url}/ws`
  await lists(alice, ['alice', 'bob'])
  t.ok(performance.now() - killedAt < 15_000)
  t.matchStrict(changes.unread, { length: 1, 0: { joined: { length: 0 }, left: [{ user: 'ghost' }] } })
  await lists(bob, ['alice', 'bob'])
}, options)

testOnStores(t, 'presence is right again after the store has restarted empty', async (t, store) => {
  const [one, two] = [await startOnStore(t, store), await startOnStore(t, store)]
  const [alice, bob] = [await join(t, one, { sub: 'alice' }, 'room'), await join(t, two, { sub: 'bob' }, 'room')]
  await lists(alice, ['alice', 'bob'])
  await store.kill()
  bob.leave()
  await store.start({ empty: true })
  await join(t, two, { sub: 'carol' }, 'room')
  await lists(alice, ['alice', 'carol'])
  t.strictSame((await one.app.wsAuth.channel('room').members()).map(({ user }) => user), ['alice', 'carol'])
}, options)

for (const [method, size] of [['say', 10], ['say', 60_000], ['say', 1_000_000], ['shout', 10]]) {
  testOnStores(t, `one client that calls ${method} as fast as it can, with ${size} bytes a call, gets nobody closed on any node`, async (t, store) => {
    const nodes = [await startOnStore(t, store), await startOnStore(t, store)]
    const readers = await Promise.all(nodes.map((node) => speak(node, { sub: 'reader' })))
    const caller = await speak(nodes[0], { sub: 'caller' })
    for (const peer of [...readers, caller]) await peer.ask({ type: 'subscribe', id: 1, channel: 'room' })
    // Readers who stall for a while are the ones whom a flood would push over maxBufferedBytes.
    for (const { socket } of readers) socket.pause()
    const args = ['x'.repeat(size)]
    const calls = Math.min(40_000, 40_000_000 / size)
    for (let id = 2; id < calls; id++) caller.control({ type: 'call', id, channel: 'room', method, args })
    await sleep(2500)
    for (const { socket } of readers) socket.resume()
    for (const reader of readers) t.ok((await reader.drain()).some((text) => text.endsWith(args[0])))
    t.strictSame(nodes.map(({ app }) => app.wsAuth.stats().closed), [{}, {}])
    t.notMatch(nodes[0].app.logs.join(), 'a method failed')
    caller.socket.terminate()
  }, options)
}
