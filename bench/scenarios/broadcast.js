import { BUN, BY_HAND, SOCKET_IO, withBun, withCorked } from '../harness/contenders.js'
import { cpuPerDelivery, pick, stallDuring } from '../harness/measure.js'
import { atMost, cheaperBy, figure } from '../report/rows.js'

const SHAPES = [
  {
    name: 'bursts of 20',
    plan: { count: 20 },
    targets: { [BY_HAND]: cheaperBy(15), [SOCKET_IO]: cheaperBy(15), [BUN]: atMost(1.3) }
  },
  { name: 'single messages', plan: { count: 1 }, targets: { [BY_HAND]: atMost(0.9) } }
]
const LARGE = { name: '64 kB messages', plan: { count: 1, size: 64_000 } }

export default async function broadcast (stage) {
  const { some, many } = stage.size
  const sides = await stage.sides(stage.withRelease(withCorked(withBun)), { sockets: some })
  const rows = []

  for (const { name, plan, targets } of [...SHAPES, LARGE]) {
    const work = `${name} to ${figure(some)}`
    rows.push({ work, unit: 'µs', samples: await stage.compare(work, sides, cpuPerDelivery(stage, plan)), targets })
  }

  for (const side of sides) await side.connect(many - some, some)

  // One pass gives CPU and stall, since a burst to so many takes the peers seconds.
  for (const { name, plan, targets } of SHAPES) {
    const work = `${name} to ${figure(many)}`
    const samples = await stage.compare(work, sides, async (side) => {
      const { result: cpu, stall } = await stallDuring(side.server, () => cpuPerDelivery(stage, plan)(side))
      return { cpu, stall }
    })
    rows.push({ work, unit: 'µs', samples: pick(samples, 'cpu'), targets }, {
      work: `longest stall, ${work}`,
      unit: 'ms',
      samples: pick(samples, 'stall')
    })
  }
  return rows
}
