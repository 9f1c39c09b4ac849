import { channels, SOCKET_IO, socketIo } from '../harness/contenders.js'
import { cpuPerUnit } from '../harness/measure.js'
import { atMost } from '../report/rows.js'

export default async function streamItems (stage) {
  const { few: sockets, some } = stage.size
  const sides = await stage.sides(stage.mirrored([channels, socketIo]), {
    sockets, onMessage: 'stream', load: new URL('../load/subscribers.js', import.meta.url)
  })
  const rows = []
  for (const [work, count, pause] of [['items in a burst', some, 0], ['items one at a time', 0.3 * some, 2]]) {
    const samples = await stage.compare(work, sides, ({ server, load }) =>
      cpuPerUnit(server, 0, () => load.call('stream', count, pause))
    )
    rows.push({ work, unit: 'µs', samples, targets: { [SOCKET_IO]: atMost(1) } })
  }
  return rows
}
