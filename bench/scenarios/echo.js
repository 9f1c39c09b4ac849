import { BY_HAND, withBun } from '../harness/contenders.js'
import { cpuPerUnit } from '../harness/measure.js'
import { atMost } from '../report/rows.js'

export default async function echo (stage) {
  const { few: sockets, messages, duration } = stage.size
  const sides = await stage.sides(withBun, { sockets, onMessage: 'echo' })
  const samples = await stage.compare('echo', sides, ({ server, load }) =>
    cpuPerUnit(server, duration, () => load.call('echo', messages / sockets))
  )
  return [{ work: 'echo', unit: 'µs', samples, targets: { [BY_HAND]: atMost(1.1) } }]
}
