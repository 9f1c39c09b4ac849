import { BY_HAND, byHand, ours } from '../harness/contenders.js'
import { cpuPerUnit } from '../harness/measure.js'
import { atMost } from '../report/rows.js'

export default async function coldHandshake (stage) {
  const { some: sockets } = stage.size
  const contenders = stage.withRelease([ours, byHand]).map((contender) => ({ ...contender, profiled: false }))
  const sides = await stage.sides(contenders)
  const samples = await stage.compare('cold handshake', sides, async (side) => {
    await side.server.stop()
    Object.assign(side, await stage.server(contenders[sides.indexOf(side)]))
    const cost = await cpuPerUnit(side.server, 0, () => side.connect(sockets).then(() => sockets))
    await side.disconnect()
    return cost
  })
  return [{ work: 'handshake in a new process', unit: 'µs', samples, targets: { [BY_HAND]: atMost(1.25) } }]
}
