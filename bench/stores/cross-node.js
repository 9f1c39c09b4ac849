import { OURS, SOCKET_IO } from '../harness/contenders.js'
import { limitsOf, percentile, pick, timed } from '../harness/measure.js'
import { logins } from '../harness/tokens.js'
import { person } from '../harness/workload.js'
import { under } from '../report/rows.js'

/** Milliseconds between messages at light load. */
const PAUSE = 3

/** Two nodes for each `[contender, startStore]`. The targets `rate`, `p50` and `p99` are against Socket.IO. */
export async function acrossNodes (stage, contenders, { rate, p50, p99 }) {
  const { few: among, messages, probes } = stage.size
  const sides = []
  for (const [contender, startStore] of contenders) {
    const store = await startStore(stage)
    const { server: sender } = await stage.server(contender, { store: store.url })
    const [side] = await stage.sides([contender], { store: store.url, sockets: among })
    sides.push(Object.assign(side, { sender, store, anyOrder: contender.anyOrder }))
  }
  const [plugin] = sides
  plugin.profiled.sender = plugin.sender

  /** Gives the function that sends the messages and waits for them. */
  async function prepare ({ sender, load, anyOrder }, shape) {
    const plan = { to: 'user', among, anyOrder, ...shape }
    const { first } = await load.call('expect', plan)
    return async () => {
      const sentAt = await sender.call('send', { ...plan, first })
      await load.call('settled')
      return sentAt
    }
  }

  const flood = await stage.compare('cross-node', sides, async (side) => {
    const { sender, server, store, load } = side
    const send = await prepare(side, { count: messages, perTurn: 100 })
    const { elapsed, busy } = await timed({ sender, [store.name]: store.meter, receiver: server, load }, send)
    return { perSecond: messages / elapsed * 1000, busy }
  })

  // A contender that batches made few trips to its store in the flood, too few for V8 to optimise that code.
  for (const side of sides) {
    for (let trip = 0; trip < messages / 4; trip++) {
      const send = await prepare(side, { count: 1 })
      await send()
    }
  }

  const light = await stage.compare('cross-node latency', sides, async (side) => {
    const send = await prepare(side, { count: probes, perTurn: 1, pause: PAUSE })
    const sentAt = await send()
    const latencies = (await side.load.call('times')).map((time, nth) => time - sentAt[nth])
    return { p50: percentile(latencies, 0.5), p99: percentile(latencies, 0.99) }
  })

  let revoked = 0
  const revocation = await stage.compare('revocation', [plugin], async (side) => {
    const victims = await logins(probes, revoked)
    const users = victims.map(({ index }) => person(index).user)
    revoked += probes
    await side.disconnect()
    await side.connect(victims)
    await side.load.call('expectCloses', 4401)
    const revokedAt = await side.sender.call('revoke', users, PAUSE)
    await side.load.call('settled')
    const closedAt = await side.load.call('times')
    return percentile(users.map((user, nth) => closedAt[user] - revokedAt[nth]), 0.99)
  })

  return [
    {
      work: 'cross-node messages',
      unit: '/s',
      samples: pick(flood, 'perSecond'),
      limits: limitsOf(flood),
      targets: { [SOCKET_IO]: rate }
    },
    { work: 'p50 latency, light load', unit: 'ms', samples: pick(light, 'p50'), targets: { [SOCKET_IO]: p50 } },
    { work: 'p99 latency, light load', unit: 'ms', samples: pick(light, 'p99'), targets: { [SOCKET_IO]: p99 } },
    { work: 'p99, revocation to close', unit: 'ms', samples: revocation, targets: { [OURS]: under(50) } }
  ]
}
