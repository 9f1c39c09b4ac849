// With the default options, so these take real seconds.
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { brokerOn, joinAsSender, joinStore } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'
import { releases, startReleasedNode } from '../../helpers/released.js'

const { skip } = redisServer

t.setTimeout(300_000)

/**
 * Records each command that a client sends from now on: its time by Redis's clock, and those that it runs as a script.
 */
async function recordCommands (t, redis) {
  const monitor = await redis.client().monitor()
  t.teardown(() => monitor.disconnect())
  const commands = []
  monitor.on('monitor', (time, [name], source) => {
    if (source === 'lua') commands.at(-1)?.inner.push(name)
    else commands.push({ name, at: time * 1000, inner: [] })
  })
  return (name) => commands.filter((command) => command.name === name)
}

const shortestGap = (commands) => Math.min(...commands.slice(1).map(({ at }, i) => at - commands[i].at))

const JOINERS = { node: joinStore, sender: (t, redis) => joinAsSender(t, brokerOn(redis)) }

for (const [kind, join] of Object.entries(JOINERS)) {
  // A slow machine can only widen the gaps.
  t.test(`an idle ${kind} sends less than one command a second`, { skip }, async (t) => {
    const redis = await startRedis(t)
    await join(t, redis)
    const sent = await recordCommands(t, redis)
    await until(() => sent('evalsha').length > 4 && sent('xread').length > 2)
    const pulses = sent('evalsha').slice(1, 4)
    const perSecond = 1000 / shortestGap(pulses) + 1000 / shortestGap(sent('xread'))
    t.ok(perSecond < 1, `${perSecond} a second`)
    t.strictSame(pulses.map(({ inner }) => inner.length), Array(3).fill(kind === 'node' ? 10 : 8))
  })
}

for (const role of ['reader', 'writer']) {
  t.test(`an idle node gives up a silent ${role} connection within timeout`, { skip }, async (t) => {
    const redis = await startRedis(t)
    const proxy = await startProxy(t, redis)
    const node = await joinStore(t, redis, { via: proxy })
    const sent = await recordCommands(t, redis)
    // The worst moment is just after a reply.
    await until(() => sent(role === 'reader' ? 'xread' : 'evalsha').length > 1)
    proxy.silence(role)
    // The watchdog looks four times a second. On a slow machine, this timer is late too.
    await sleep(5000 + 450)
    t.equal(node.logged(/silent for 5000 ms/).length, 1)
  })
}

t.test('a stall of the node itself is no silence of Redis', { skip }, async (t) => {
  const node = await joinStore(t, await startRedis(t), { timeout: 1000 })
  await node.link.ask('count')
  await new Promise((resolve) =>
    setImmediate(() => resolve(Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500)))
  )
  await node.link.ask('count')
  t.strictSame(node.logs, [])
})

for (const release of Object.values(releases)) {
  t.test(`an idle node and one of ${release.version} never count each other as dead`, { skip: release.skip || skip }, async (t) => {
    const redis = await startRedis(t)
    const old = await startReleasedNode(t, { release, redis })
    const node = await joinStore(t, redis)
    const oldStats = () => old.run((app) => app.wsAuth.stats().broker)
    await until(async () => (await oldStats()).otherNodes === 1)
    const seen = new Set()
    const end = performance.now() + 7000
    await until(async () => {
      for (const { otherNodes, skipped } of [await oldStats(), node.stats()]) {
        seen.add(`${otherNodes} other, ${skipped} skipped`)
      }
      return performance.now() > end
    })
    t.strictSame([...seen], ['1 other, 0 skipped'])
  })
}
