import { BUN, BY_HAND, OURS, plainOnes } from '../harness/contenders.js'
import { cpuPerDelivery, pick } from '../harness/measure.js'
import { QUOTES } from '../harness/workload.js'
import { below, cheaperBy, figure, under } from '../report/rows.js'

const PLAN = { count: 1, size: QUOTES }
const MESSAGES = 5

export default async function compression (stage) {
  const { some } = stage.size
  const contenders = plainOnes('deflate')
  const options = { sockets: some, perMessageDeflate: true }
  const work = `3.7 kB of JSON to ${figure(some)}, compressed`
  const cpu = await stage.compare(work, await stage.sides(contenders, options), cpuPerDelivery(stage, PLAN))

  // Each sample has a new process, since a process keeps the resident memory that it once had.
  async function sample (contender) {
    const [side] = await stage.sides([contender], options)
    for (let nth = 0; nth < MESSAGES; nth++) await side.deliver(PLAN)
    const memoryBefore = await side.server.call('memory')
    await side.connect(2 * some, some)
    const bytesBefore = await side.load.call('bytesRead')
    let deliveries = 0
    for (let nth = 0; nth < MESSAGES; nth++) deliveries += await side.deliver(PLAN)
    const bytes = (await side.load.call('bytesRead') - bytesBefore) / deliveries
    const memory = (await side.server.call('memory') - memoryBefore) / (2 * some) / 1000
    await side.disconnect()
    await side.server.stop()
    return { bytes, memory }
  }

  const sizes = await stage.compare('compression sizes', contenders, sample, () => {})
  return [
    { work, unit: 'µs', samples: cpu, targets: { [BY_HAND]: cheaperBy(15), [BUN]: below(1) } },
    { work: 'bytes on the wire per message', unit: 'B', samples: pick(sizes, 'bytes') },
    {
      work: 'memory per listening connection',
      unit: 'kB',
      samples: pick(sizes, 'memory'),
      targets: { [OURS]: under(50) }
    }
  ]
}
