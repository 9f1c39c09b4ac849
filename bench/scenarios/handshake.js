import { BY_HAND, onNode, SOCKET_IO } from '../harness/contenders.js'
import { compareHandshakes } from '../harness/measure.js'
import { atMost, below } from '../report/rows.js'

export default async function handshake (stage) {
  const samples = await compareHandshakes(stage, 'handshake', await stage.sides(stage.withRelease(onNode)))
  return [{ work: 'handshake', unit: 'µs', samples, targets: { [BY_HAND]: atMost(1.1), [SOCKET_IO]: below(1) } }]
}
