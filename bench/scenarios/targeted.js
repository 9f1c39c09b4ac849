import { ours } from '../harness/contenders.js'
import { cpuPerDelivery } from '../harness/measure.js'
import { atMost, figure } from '../report/rows.js'

/** "The same cost", with room for noise. A scan of all connections would come out near 10. */
const SAME = atMost(1.2)

export default async function targeted (stage) {
  const { few, some, many, messages } = stage.size
  const sides = []
  for (const sockets of [many, some]) {
    sides.push(...await stage.sides([{ ...ours, name: `${figure(sockets)} connected` }], { sockets }))
  }

  const rows = []
  for (const [work, to] of [['to one user', 'user'], ['to a role within a tenant', 'admins']]) {
    const plan = { to, among: few, count: messages / 4, perTurn: 1 }
    rows.push({
      work,
      unit: 'µs',
      samples: await stage.compare(work, sides, cpuPerDelivery(stage, plan)),
      targets: { [sides[1].name]: SAME }
    })
  }
  return rows
}
