import { setTimeout as sleep } from 'node:timers/promises'
import { upgrade } from '../../test/helpers/peer.js'
import { redisServer, startRedis } from '../../test/helpers/redis.js'
import { now } from '../harness/clock.js'
import { OURS, ours } from '../harness/contenders.js'
import { logins } from '../harness/tokens.js'
import { under } from '../report/rows.js'

/** Milliseconds between one node's handshakes. */
const PAUSE = 100

const key = (name) => `ws-auth:{default}:${name}`

const SEED = 'for i = 1, ARGV[1] do redis.call("ZADD", KEYS[1], 1, \'{"v":1,"kind":"jti","value":"\' .. ' +
  'redis.sha1hex(i) .. \'"}\') end'

export const skip = redisServer.skip

export default async function redisRestore (stage) {
  const { nodes, revocations } = stage.size
  // At full size it is longer than the broker's grace, which would hide a node that never caught up.
  const watchFor = 17 * stage.size.trial
  const store = await startRedis(stage)
  const admin = store.client()
  await admin.eval(SEED, 1, key('revocations'), revocations)
  // In pairs, since eight that load at once on two cores could outlast Fastify's pluginTimeout.
  const ports = []
  const startNode = async () => ports.push((await stage.server(ours, { store: store.url })).port)
  while (ports.length < nodes) await Promise.all([startNode(), startNode()])
  const [{ token }] = await logins(1)

  async function admits (port) {
    const { status, peer } = await upgrade(`ws://127.0.0.1:${port}/`, { token })
    peer?.socket.terminate()
    return status === 101
  }

  async function until (check, what) {
    const deadline = now() + 60_000
    while (!await check()) {
      if (now() > deadline) throw new Error(`${what} within a minute`)
      await sleep(20)
    }
  }

  async function sample () {
    for (const port of ports) await until(() => admits(port), 'a node did not admit')
    await store.kill()
    await store.start({ empty: true })
    const start = now()
    const watch = { until: Infinity, refusals: 0 }
    const probes = Promise.all(ports.map(async (port) => {
      for (; now() < watch.until; await sleep(PAUSE)) if (!await admits(port)) watch.refusals++
    }))
    const isRestored = async () =>
      await admin.zcard(key('nodes')) === nodes && await admin.zcard(key('restoring')) === 0
    const elapsed = await until(isRestored, 'the nodes did not write back').then(() => now() - start).finally(() => {
      watch.until = start + watchFor
    })
    await probes
    if (await admin.zcard(key('revocations')) !== revocations) throw new Error('revocations were lost')

    let written = 0
    for (const [, fields] of await admin.xrange(key('log'), '-', '+')) {
      written += fields.at(-1).split('{"revocation":').length - 1
    }
    if (written < revocations) throw new Error('the stream no longer shows every write')
    const peak = Number(/used_memory_peak:(\d+)/.exec(await admin.info('memory'))[1])
    return {
      refusals: watch.refusals, copies: written / revocations, seconds: elapsed / 1000, mebibytes: peak / 2 ** 20
    }
  }

  const samples = []
  for (let round = 0; round < stage.rounds; round++) samples.push(await sample())
  const figures = (name) => ({ [OURS]: samples.map((taken) => taken[name]) })
  return [
    { work: 'handshakes refused', unit: '', samples: figures('refusals'), targets: { [OURS]: under(1) } },
    { work: 'writes per revocation', unit: '', samples: figures('copies'), targets: { [OURS]: under(1.1) } },
    { work: 'until every node is done', unit: 's', samples: figures('seconds') },
    { work: 'peak memory of Redis', unit: 'MiB', samples: figures('mebibytes') }
  ]
}
