import { redisServer } from '../../test/helpers/redis.js'
import { fallback, polling, webSocket } from '../harness/contenders.js'
import { cpuPerDelivery, cpuPerUnit } from '../harness/measure.js'
import { atMost, cheaperBy, figure } from '../report/rows.js'
import { withRedis } from '../stores/stores.js'

const CONTENDERS = [fallback, webSocket, polling]
const SHAPES = { 'single messages': { count: 1 }, 'bursts of 20': { count: 20 } }
const targets = { [webSocket.name]: atMost(2), [polling.name]: cheaperBy(3) }

/** Code that runs once per request takes thousands of them to be optimised. */
const warmUp = (sample) => async (side) => {
  for (let pass = 0; pass < 5; pass++) await sample(side)
}

/** Its streams are on one node, and all its POSTs reach another. Its `meter` sums the CPU of the two. */
async function relayed (stage) {
  const options = { store: (await withRedis(stage)).url, onMessage: 'echo' }
  const { server: other, port } = await stage.server(fallback, options)
  const [side] = await stage.sides([{ ...fallback, name: 'fallback, through Redis' }], options)
  side.uploadPort = port
  side.meter = { call: async (method) => await side.server.call(method) + await other.call(method) }
  await side.connect(stage.size.few)
  return side
}

export default async function fallbackCpu (stage) {
  const { few, some, duration } = stage.size
  const listeners = await stage.sides(CONTENDERS, { sockets: some })
  const rows = []
  for (const [name, plan] of Object.entries(SHAPES)) {
    const work = `${name} to ${figure(some)} over HTTP`
    const sample = cpuPerDelivery(stage, plan)
    rows.push({ work, unit: 'µs', samples: await stage.compare(work, listeners, sample, warmUp(sample)), targets })
  }

  const senders = await stage.sides(CONTENDERS, { sockets: few, onMessage: 'echo' })
  if (!redisServer.skip) senders.push(await relayed(stage))
  const work = 'a client\'s message and its echo'
  const echo = ({ server, meter = server, load }) => cpuPerUnit(meter, duration, () => load.call('echo', 10))
  return [...rows, { work, unit: 'µs', samples: await stage.compare(work, senders, echo, warmUp(echo)) }]
}
