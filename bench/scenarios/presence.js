import { channels, socketIo } from '../harness/contenders.js'
import { cpuPerUnit, pick, stallDuring } from '../harness/measure.js'
import { figure, under } from '../report/rows.js'

export default async function presence (stage) {
  const { some } = stage.size
  const contenders = [{ ...channels, wire: 'ws-auth.v1', profiled: {} }, { ...socketIo, profiled: {} }]
  const samples = await stage.compare('presence', contenders, async (contender) => {
    // A new server each time: the last round's users would still be within their five seconds of grace.
    const [side] = await stage.sides([contender], {
      sockets: some, onMessage: 'join', load: new URL('../load/subscribers.js', import.meta.url)
    })
    let updates
    const { result: cpu, stall } = await stallDuring(side.server, () => cpuPerUnit(side.server, 0, async () => {
      updates = await side.load.call('enter', 900)
      return some
    }))
    await side.disconnect()
    return { cpu, stall, updates }
  }, () => {})
  return [
    {
      work: `longest stall as ${figure(some)} enter`,
      unit: 'ms',
      samples: pick(samples, 'stall'),
      targets: { [channels.name]: under(50) }
    },
    {
      work: 'most presence messages to one member',
      unit: '',
      samples: pick(samples, 'updates'),
      targets: { [channels.name]: under(some / 10) }
    },
    { work: 'server CPU per user who enters', unit: 'µs', samples: pick(samples, 'cpu') }
  ]
}
