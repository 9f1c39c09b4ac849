import { channels, SOCKET_IO, socketIo } from '../harness/contenders.js'
import { cpuPerUnit } from '../harness/measure.js'
import { atMost } from '../report/rows.js'

export default async function channelCalls (stage) {
  const { few: sockets, messages } = stage.size
  const sides = await stage.sides(stage.withRelease([channels, socketIo]), {
    sockets, onMessage: 'reply', load: new URL('../load/subscribers.js', import.meta.url)
  })
  const samples = await stage.compare('channel calls', sides, ({ server, load }) =>
    cpuPerUnit(server, 0, () => load.call('call', 2 * messages / sockets))
  )
  return [{ work: 'server CPU per channel call', unit: 'µs', samples, targets: { [SOCKET_IO]: atMost(1) } }]
}
