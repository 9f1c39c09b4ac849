import { OURS, ours } from '../harness/contenders.js'
import { cpuPerUnit } from '../harness/measure.js'
import { CYCLE } from '../harness/sequence.js'
import { atMost } from '../report/rows.js'

const { length: count } = CYCLE
const LIBRARIES = { client: `${OURS} client`, ws: 'ws', partysocket: 'partysocket' }

export default async function client (stage) {
  const sides = await stage.sides(Object.entries(LIBRARIES).map(([wire, name]) => ({ file: ours.file, name, wire })), {
    sockets: 1,
    load: new URL('../load/client-library.js', import.meta.url),
    onMessage: 'check',
    limits: { maxMessagesPerSecond: Number.MAX_SAFE_INTEGER }
  })
  sides[0].profiled.load = sides[0].load

  const steps = {
    'receive a message': ({ server, load }) => [server.call('send', { first: 0, count }), load.call('received', count)],
    'send a message': ({ server, load }) => [load.call('sendCycle'), server.call('received', count)]
  }
  const rows = []
  for (const [work, step] of Object.entries(steps)) {
    const samples = await stage.compare(work, sides, (side) =>
      cpuPerUnit(side.load, stage.size.duration, () => Promise.all(step(side)).then(() => count))
    )
    rows.push({ work, unit: 'µs', samples, targets: { ws: atMost(1.2) } })
  }
  return rows
}
