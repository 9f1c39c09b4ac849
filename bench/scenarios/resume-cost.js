import { ours } from '../harness/contenders.js'
import { cpuPerDelivery } from '../harness/measure.js'
import { atMost, figure } from '../report/rows.js'

const on = { ...ours, name: 'resume on', wire: 'resuming', options: { resume: true } }
const off = { ...ours, name: 'resume off', wire: 'ws-auth.v1', profiled: false }

export default async function resumeCost (stage) {
  const { some } = stage.size
  const sides = await stage.sides([on, off], { sockets: some })
  const targets = { [off.name]: atMost(1.25) }
  const rows = []
  for (const [work, plan, goal] of [
    [`bursts of 20 to ${figure(some)}`, { count: 20 }, targets],
    [`single messages to ${figure(some)}`, { count: 1 }, targets],
    ['one user each', { count: some, to: 'user', among: some }]
  ]) {
    rows.push({
      work,
      unit: 'µs',
      samples: await stage.compare(work, sides, cpuPerDelivery(stage, plan)),
      targets: goal
    })
  }
  return rows
}
