import { channels, socketIo } from '../harness/contenders.js'
import { pick } from '../harness/measure.js'
import { under } from '../report/rows.js'

const ten = (name) => Array.from({ length: 10 }, (_, nth) => name + nth)

/** Each step's channels; `*` is the client's number. */
const STEPS = {
  'heap for a connection\'s first subscription': ['news'],
  'heap per further subscription, shared channels': ten('doc/shared-'),
  'heap per further subscription, a channel each': ten('doc/*-')
}

export default async function channelHeap (stage) {
  const sockets = 3 * stage.size.some
  const sides = await stage.sides([{ ...channels, wire: 'ws-auth.v1' }, socketIo], {
    onMessage: 'join', load: new URL('../load/subscribers.js', import.meta.url)
  })
  const samples = await stage.compare('channel heap', sides, async (side) => {
    const sample = {}
    await side.connect(sockets)
    for (const [work, names] of Object.entries(STEPS)) {
      const before = await side.server.call('heap')
      await side.load.call('subscribe', names)
      sample[work] = (await side.server.call('heap') - before) / sockets / names.length / 1000
    }
    await side.disconnect()
    return sample
  })
  return Object.keys(STEPS)
    .map((work) => ({ work, unit: 'kB', samples: pick(samples, work), targets: { [channels.name]: under(0.5) } }))
}
