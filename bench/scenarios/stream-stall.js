import { channels } from '../harness/contenders.js'
import { pick } from '../harness/measure.js'
import { CHUNK_BYTES } from '../harness/workload.js'
import { under } from '../report/rows.js'

const ROWS = {
  serverPeak: ['peak growth of the server', 'MB', 100],
  clientPeak: ['peak growth of the client', 'MB', 100],
  serverHeld: ['held by the server in the stall', 'MB', 2],
  clientHeld: ['held by the client in the stall', 'MB', 2],
  ahead: ['the producer\'s lead in the stall', 'MB', 1],
  slowestCall: ['slowest other call in the stall', 'ms', 100]
}

export default async function streamStall (stage) {
  const count = Math.ceil(stage.size.streamedBytes / CHUNK_BYTES)

  // In new processes, since a used one already has the memory that it needs.
  async function sample () {
    const [{ server, load }] =
      await stage.sides([channels], { sockets: 1, load: new URL('../load/reader.js', import.meta.url) })
    const megabytes = (meter) => Promise.all([server, load].map(async (child) => await child.call(meter) / 1e6))
    const before = await megabytes('retained')
    for (const child of [server, load]) await child.call('watchMemory')
    await load.call('open', count)
    await load.call('read', 1)
    const { ahead, slowestCall } = await load.call('stall', 5 * stage.size.trial)
    const [serverHeld, clientHeld] = (await megabytes('retained')).map((held, nth) => held - before[nth])
    await load.call('read', count - 1)
    const [serverPeak, clientPeak] = await megabytes('peakGrowth')
    return { serverPeak, clientPeak, serverHeld, clientHeld, ahead: ahead * CHUNK_BYTES / 1e6, slowestCall }
  }

  const samples = await stage.compare('stream stall', [{ name: channels.name }], sample, () => {})
  return Object.entries(ROWS).map(([key, [work, unit, bound]]) =>
    ({ work, unit, samples: pick(samples, key), targets: { [channels.name]: under(bound) } })
  )
}
