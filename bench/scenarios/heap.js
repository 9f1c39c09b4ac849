import { BY_HAND, onNode, SOCKET_IO } from '../harness/contenders.js'
import { atMost, below, figure } from '../report/rows.js'

export default async function heap (stage) {
  const { some, many } = stage.size
  const sample = (sockets) => async (side) => {
    const before = await side.server.call('heap')
    await side.connect(sockets)
    const after = await side.server.call('heap')
    await side.disconnect()
    return (after - before) / sockets / 1000
  }
  const sides = await stage.sides(stage.withRelease(onNode))
  const samples = await stage.compare('heap', sides, sample(many), sample(some))
  return [
    {
      work: `heap per connection at ${figure(many)}`,
      unit: 'kB',
      samples,
      targets: { [BY_HAND]: atMost(1.25), [SOCKET_IO]: below(1) }
    }
  ]
}
