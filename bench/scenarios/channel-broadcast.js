import { channels, ours, socketIo } from '../harness/contenders.js'
import { cpuPerDelivery } from '../harness/measure.js'
import { atMost, figure } from '../report/rows.js'

const RAW = 'raw selection'

export default async function channelBroadcast (stage) {
  const { many } = stage.size
  const contenders = stage.withRelease([channels, { ...ours, name: RAW, profiled: false }, socketIo])
  const sides = await stage.sides(contenders, { sockets: many })
  const rows = []
  for (const [name, count] of [['bursts of 20', 20], ['single messages', 1]]) {
    const work = `channel ${name} to ${figure(many)}`
    rows.push({
      work,
      unit: 'µs',
      samples: await stage.compare(work, sides, cpuPerDelivery(stage, { count })),
      targets: { [RAW]: atMost(1.2) }
    })
  }
  return rows
}
