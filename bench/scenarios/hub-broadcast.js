import { hub, ours, packingHub } from '../harness/contenders.js'
import { cpuPerDelivery } from '../harness/measure.js'
import { atMost, figure } from '../report/rows.js'

export default async function hubBroadcast (stage) {
  const { some: sockets } = stage.size
  const sides = await stage.sides([hub, packingHub, { ...ours, name: 'raw route' }], { sockets })
  const rows = []
  for (const [name, count] of [['bursts of 20', 20], ['single messages', 1]]) {
    const work = `hub ${name} to ${figure(sockets)}`
    const { 'raw route': raw, ...hubs } = await stage.compare(work, sides, cpuPerDelivery(stage, { count }))
    for (const [contender, samples] of Object.entries(hubs)) {
      rows.push({
        work,
        unit: 'µs',
        samples: { [contender]: samples, 'raw route': raw },
        targets: { 'raw route': atMost(1.2) }
      })
    }
  }
  return rows
}
